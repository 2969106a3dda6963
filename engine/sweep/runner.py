"""A sweep as a job: its blocks are computed where runs are missing, and written to its store."""

from collections.abc import Callable, Iterable
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...kernels.compartmental.system import Status
from ..common import hardware
from ..common.errors import InputError
from ..common.formatting import size_text
from ..common.printing import raise_warnings
from ..common.progress import listening
from ..jobs.job import Job, checked_shard, run_job
from ..jobs.runner import Runner
from ..scenario.scenario import Scenario, as_scenario
from ..store import publish
from ..store.attributes import StoreMetadata
from . import writer
from .blocks import blocks_of, is_shard_done
from .filling import SweepStore, stored_status
from .from_fit import Edition
from .resuming import require_same_sweep
from .sweep import Sweep

if TYPE_CHECKING:
    import xarray as xr


def run(
    scenario: Scenario | str | Path,
    out: str | Path | None = None,
    *,
    shard: tuple[int, int] | None = None,
    runs: Iterable[int] | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], object] | bool | None = None,
) -> "xr.Dataset":
    """Run a scenario's sweep. Any `EpibatchWarning` also goes into the attributes.

    Args:
        scenario: A scenario, or the path of its file.
        out: A Zarr store for the results to stream into. Only the runs that it lacks are computed.
            Without it, the results stay in memory.
        shard: `(i, n)` takes the i-th of n shares of the work, counting from 0.
        runs: Only these run numbers.
        overwrite: Whether to replace an earlier store at `out`.
        progress: `True` shows a bar. A function is called with the runs done so far, and all that
            this call will compute.

    Returns:
        The results over the dimension `run`, with each run's `status`. With `out` they are lazy.

    Examples:
        >>> sweep, output = {"values": {"beta": [0.1, 0.3]}}, {"peak": ["I"]}
        >>> results = run(Scenario(model="sir", days=300, sweep=sweep, output=output))
        >>> results["peak_I"].values.round(2)
        array([0.15, 0.53])
    """
    from ..store.read import open_location, open_results

    path = None if out is None else Path(out)
    checked_shard(shard, overwrite)
    job = SweepJob(as_scenario(scenario), path, overwrite, runs)
    with listening(progress, in_counts=True) as listener:
        filled = run_job(job, listener, shard)
    raise_warnings(filled.warnings)
    if not path:
        return open_location(filled.location).load()
    results = open_results(path)
    publish.require_scenario(path, job.fingerprint)
    return results


class Filled(NamedTuple):
    location: Path | dict[str, Any]
    # The runs that this call has computed.
    new_runs: int
    # Those of the scenario, and any that the store has gained as it was resumed.
    warnings: list[str]


class SweepJob(Job[Filled]):
    """Its units are runs. Its store keeps them as they are done, so it has no parts."""

    def __init__(
        self,
        scenario: Scenario,
        out: Path | None,
        overwrite: bool,
        runs: Iterable[int] | None = None,
    ) -> None:
        """With `runs`, it does only those."""
        self.sweep = checked_sweep(scenario, out, overwrite)
        self.command = ["run"]
        self.fingerprint = self.sweep.attrs["fingerprint"]
        self.out = out
        self.overwrite = overwrite
        self.files = self.sweep.inputs.paths | scenario.own_files
        for problem in self.sweep.problems:
            self.files |= problem.scenario.own_files
        self._chosen = None if runs is None else _chosen_runs(runs, self.sweep.design.size)
        self._has_store = bool(out) and publish.can_reuse(out, self.fingerprint, overwrite)

    def prepare(self, shards: int, memory: int | None) -> None:
        prepare_store(self.sweep, self.out, self.overwrite, shards, memory)
        self._has_store = True

    def unfinished(self, shards: int) -> list[int]:
        runs = self.sweep.design.size
        if not (self.out and self._has_store):
            blocks = -(-runs // self.sweep.block_size(shards))
            return list(range(min(shards, blocks)))
        status, size = stored_status(self.out)
        return [index for index in range(shards) if not is_shard_done(status, size, index, shards)]

    def run(self, runner: Runner) -> Filled:
        sweep = self.sweep
        index, shards = runner.shard
        location = prepare_store(sweep, self.out, self.overwrite, shards)
        with closing(SweepStore(location, sweep)) as store:

            def fill(block: range) -> None:
                # Another process may have done some since they were counted.
                runs = self._missing(store, block)
                if len(runs):
                    store.write(runs, sweep.compute(runs))

            sizes = {}
            for block in blocks_of(sweep.design.size, store.block_size, index, shards):
                if count := len(self._missing(store, block)):
                    sizes[block] = count
            if sizes:
                store.sign()
            precision = sweep.problem.dtype.name
            runner.work_off("runs", list(sizes), list(sizes.values()), fill, precision=precision)
            store.require_in_place()
            warnings = [*StoreMetadata(sweep).warnings, *StoreMetadata(store).warnings]
        return Filled(location, sum(sizes.values()), list(dict.fromkeys(warnings)))

    def _missing(self, store: SweepStore, block: range) -> np.ndarray:
        runs = np.arange(block.start, block.stop)
        status = store.status(block)
        if status.any():
            runs = runs[status == Status.NOT_RUN]
        if self._chosen is None:
            return runs
        return np.intersect1d(runs, self._chosen, assume_unique=True)


def _chosen_runs(runs: Iterable[int], size: int) -> np.ndarray:
    chosen = set()
    for number in runs:
        if not 0 <= number < size:
            raise InputError(f"there is no run {number}: this sweep has runs 0 to {size - 1}")
        chosen.add(number)
    return np.array(sorted(chosen), int)


def checked_sweep(scenario: Scenario, out: Path | None, overwrite: bool) -> Sweep:
    """Room is checked first, since going through the runs of a huge sweep takes a while."""
    stored = {} if out is None or overwrite else publish.stored_attributes(out) or {}
    sweep = Sweep(scenario, Edition.of(stored))
    if out and publish.can_reuse(out, sweep.attrs["fingerprint"], overwrite):
        # Another task may have made the store since the first look.
        stored = stored or publish.stored_attributes(out) or {}
        require_same_sweep(out, stored, sweep)
        publish.clear_staging_dirs(out)
    else:
        # In memory the results exist twice for a moment.
        free = hardware.free_memory() // 2 if out is None else publish.free_bytes(out)
        if sweep.bytes > free:
            where = "there is memory for" if out is None else f"the disk of {out} has room for"
            raise InputError(
                f"the results need {size_text(sweep.bytes)}, and {where} {size_text(free)}. "
                f"Ask in [output] for fewer series, or for peaks{'' if out else '; or give `out`'}."
            )
    sweep.check_runs()
    return sweep


def prepare_store(
    sweep: Sweep, out: Path | None, overwrite: bool, shards: int, memory: int | None = None
) -> Any:
    """The location of a store for `sweep`, created if need be."""
    fingerprint, block_size = sweep.attrs["fingerprint"], sweep.block_size(shards, memory)
    if out is None:
        writer.create(location := {}, sweep, block_size)
        return location
    if not publish.can_reuse(out, fingerprint, overwrite):
        publish.publish(
            out, lambda new: writer.create(new, sweep, block_size), fingerprint, overwrite
        )
    return out
