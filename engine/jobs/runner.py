"""The runner: it shares work out over shards and threads, keeps what is done, and reports.

A job is a deterministic program, whose costly steps are *stages* of numbered *units*. A job that
is begun again is simply run again, and its stages give back what they have kept. A unit's result
depends on its number alone, so neither shards nor interruptions change a bit.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..common import hardware
from ..common.progress import Listener, Progress
from .parts import Arrays, Parts, StageParts, share_of

# The name of the one stage of a job that is divided among its shards.
SHARED = "shared"
# A sequence's state is saved at most this often, and never for more than this share of the time.
CHECKPOINT_SECONDS = 2
CHECKPOINT_SHARE = 0.05


class ShareDone(Exception):
    """This shard has done its units, and others are missing. The last one goes on with the job."""


@dataclass(frozen=True)
class Runner:
    """By default it keeps nothing and reports nothing."""

    parts: Parts | None = None
    # Its index, and the number of shards.
    shard: tuple[int, int] = (0, 1)
    listener: Listener = field(default_factory=Listener)

    def announce(self, title: str) -> None:
        """For a step that is too quick, or too bulky, to keep."""
        self.listener(title)

    def stage(self, name: str, title: str) -> "Stage":
        """`name` is that of a folder, and no other stage of the job has it."""
        return Stage(self, name, title)

    def unkept_stage(self, title: str) -> "Stage":
        return Stage(Runner(listener=self.listener), "", title)

    def work_off(
        self,
        title: str,
        batches: Sequence[Any],
        sizes: Sequence[int],
        work: Callable[[Any], object],
        *,
        done_before: int = 0,
        precision: str = "float64",
    ) -> None:
        """Do `work` on each of the `batches`, on all the workers. `sizes` count their units."""
        total = done_before + sum(sizes)

        def report(finished: list[int]) -> None:
            done = done_before + sum(sizes[index] for index in finished)
            self.listener(Progress(title, done, total))

        hardware.in_threads(work, batches, precision, report)

    def released_order(self, units: int) -> np.ndarray:
        """Shards of an earlier release took a fit's starts in turn. In this order, each of their
        parts holds consecutive units."""
        released = self.parts.released() if self.parts else []
        shards = released[0].shards if released else 1
        return np.concatenate([np.arange(index, units, shards) for index in range(shards)])


@dataclass(frozen=True)
class Stage:
    runner: Runner = field(default_factory=Runner)
    name: str = ""
    title: str = ""

    def map(
        self,
        units: int,
        batch_size: int,
        compute: Callable[[np.ndarray], Arrays],
        *,
        whole_batches: bool = False,
        has_own_threads: bool = False,
    ) -> Arrays:
        """The results of all the units, as arrays by unit.

        Args:
            units: How many there are.
            batch_size: The most that are computed at once.
            compute: Gives arrays with a row for each of the units' numbers.
            whole_batches: For code whose rounding may depend on a unit's lane. Each unit then keeps
                its place in its batch, and the places of units that are not wanted hold copies.
            has_own_threads: Whether `compute` uses all the workers, so that batches go in turn.

        Raises:
            ShareDone: If this is the shared stage, and other shards have yet to finish.
        """
        parts = self._parts(units)
        kept: dict[range, Arrays] = {}

        def work(numbers: np.ndarray) -> None:
            if whole_batches:
                arrays = _in_own_lanes(compute, numbers, batch_size, units)
            else:
                arrays = compute(numbers)
            own = range(numbers[0], numbers[-1] + 1)
            kept[own] = arrays
            if parts:
                parts.save(own, arrays)

        def fill(wanted: np.ndarray, done_before: int) -> None:
            batches = _batches_of(wanted, batch_size)
            if has_own_threads or (len(batches) == 1 and not self.title):
                self._in_turn(batches, work, done_before)
            elif batches:
                sizes = [len(batch) for batch in batches]
                self.runner.work_off(self.title, batches, sizes, work, done_before=done_before)

        if parts and self.name == SHARED and self.runner.shard[1] > 1:
            share = share_of(units, *self.runner.shard)
            is_done = parts.is_done()[share]
            fill(share[~is_done], int(is_done.sum()))
            if not parts.is_done().all():
                raise ShareDone
        if parts:
            for own in parts.ranges():
                if own not in kept and (arrays := parts.load(own)) is not None:
                    kept[own] = arrays
        is_kept = np.full(units, False)
        for own in kept:
            is_kept[own.start : own.stop] = True
        fill(np.flatnonzero(~is_kept), int(is_kept.sum()))
        return _joined(kept, units)

    def iterate(
        self, steps: int, state: Arrays, advance: Callable[[int, Arrays], Arrays]
    ) -> Arrays:
        """The state after so many `steps` in sequence. `advance` takes the number of a step and
        the state, and gives a new state that depends on nothing else."""
        parts = self._parts(steps)
        done = 0
        if parts:
            for own in sorted(parts.ranges(), key=len, reverse=True):
                if (saved := parts.load(own)) is not None:
                    done = len(own)
                    state = saved
                    break
        # In one value, so that no interrupt can come between the two.
        reached = done, state
        next_save = time.monotonic() + CHECKPOINT_SECONDS
        try:
            for step in range(done, steps):
                self.runner.listener(Progress(self.title, step, steps))
                hardware.check_abandoned()
                reached = step + 1, advance(step, reached[1])
                if parts and (began := time.monotonic()) > next_save:
                    _checkpoint(parts, *reached)
                    done = reached[0]
                    pause = (time.monotonic() - began) / CHECKPOINT_SHARE
                    next_save = time.monotonic() + max(CHECKPOINT_SECONDS, pause)
        finally:
            if parts and reached[0] > done:
                _checkpoint(parts, *reached)
        return reached[1]

    def adopt_released(self, units: int, convert: Callable[..., Arrays]) -> None:
        """Take over what shards of an earlier release have finished. `convert` is given the arrays
        of one of their parts."""
        if not self.runner.parts:
            return
        parts = self.runner.parts.of_stage(self.name, units)
        for released in self.runner.parts.released():
            share = share_of(units, released.shard, released.shards)
            if not parts.is_done()[share].all():
                parts.save(range(share[0], share[-1] + 1), convert(*released.arrays()))

    def _parts(self, units: int) -> StageParts | None:
        if not self.runner.parts:
            return None
        parts = self.runner.parts.of_stage(self.name, units)
        parts.begin(self.title)
        return parts

    def _in_turn(
        self, batches: list[np.ndarray], work: Callable[[np.ndarray], None], done: int
    ) -> None:
        total = done + sum(map(len, batches))
        for batch in batches:
            self.runner.listener(Progress(self.title, done, total))
            work(batch)
            done += len(batch)


def _batches_of(units: np.ndarray, batch_size: int) -> list[np.ndarray]:
    """Stretches of consecutive units, none of which passes a multiple of `batch_size`."""
    if not len(units):
        return []
    begins_a_batch = (np.diff(units) > 1) | (units[1:] % batch_size == 0)
    return np.split(units, 1 + np.flatnonzero(begins_a_batch))


def _in_own_lanes(
    compute: Callable[[np.ndarray], Arrays], numbers: np.ndarray, batch_size: int, units: int
) -> Arrays:
    first = numbers[0] - numbers[0] % batch_size
    whole_batch = np.arange(first, min(first + batch_size, units))
    arrays = compute(np.clip(whole_batch, numbers[0], numbers[-1]))
    return {name: array[numbers - first] for name, array in arrays.items()}


def _joined(kept: dict[range, Arrays], units: int) -> Arrays:
    pieces = list(_without_overlaps(kept))
    assert sum(len(next(iter(piece.values()))) for piece in pieces) == units
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def _without_overlaps(kept: dict[range, Arrays]) -> Iterator[Arrays]:
    """In order. Shards of different sizes may have made some units twice."""
    reached = 0
    for own in sorted(kept, key=lambda own: own.start):
        if own.stop > reached:
            yield {name: array[reached - own.start :] for name, array in kept[own].items()}
            reached = own.stop


def _checkpoint(parts: StageParts, done: int, state: Arrays) -> None:
    parts.save(range(done), state)
    for own in parts.ranges():
        if len(own) < done:
            parts.remove(own)
