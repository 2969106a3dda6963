"""The one driver of every descent: many starts or data sets at once, by any optax transformation.

Starts go in groups. A group's state stays on its device, and the host only asks after each step
whether all its starts have finished.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax.tree_util import tree_map

from ...engine.common import hardware
from ...engine.compiling.layout import BatchShape, MemoryBudget, gpu_layout
from ...engine.compiling.programs import program
from ...engine.jobs.runner import Stage
from ...kernels.compartmental.steppers import Adaptive
from ..model.forward_mode import Lane
from ..model.posterior import Posterior, Targets
from ..optimisers.choice import GAUSS_NEWTON, Optimiser
from ..optimisers.coordinates import Box
from .descent_step import DescentProgram, DescentState, Point, Shared, Start, by_lane, step

# Tolerances, in units of log-likelihood, where 0.5 is one standard deviation.
CLOSE = 1e-9
ROUGH = 1e-4
# A first-order descent creeps near its end.
FIRST_ORDER = 1e-8
# It has converged where a Gauss–Newton step promises less than this.
ARRIVED = 0.01
# Data that the curve meets to this share of their range leave nothing to gain.
EXACT = 1e-4
# On a CPU, the starts times the cells of a group that takes gradients in reverse mode.
CPU_REVERSE_CELLS = 16
# With at most so many numbers in all the starts' Jacobians, a descent is brief.
BRIEF_JACOBIANS = 50_000


class Optima(NamedTuple):
    """Where descents have ended. Arrays are by start."""

    values: np.ndarray
    # Infinite for a start that failed.
    objective: np.ndarray
    expected: np.ndarray
    scales: np.ndarray
    error_estimate: np.ndarray
    converged: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Optima"]) -> Self:
        return cls._make(np.concatenate(columns) for columns in zip(*parts, strict=True))

    def take(self, which: np.ndarray | list[int] | slice) -> Self:
        return self._make(column[which] for column in self)

    def best_first(self) -> Self:
        return self.take(np.argsort(self.objective))


def minimise(
    posterior: Posterior,
    starts: np.ndarray,
    targets: Targets | None = None,
    held: np.ndarray | None = None,
    tolerance: float = CLOSE,
    optimiser: Optimiser = GAUSS_NEWTON,
    stage: Stage | None = None,
) -> Optima:
    """Descend from each row of `starts`. A spread stays at its start, as any `held` key does."""
    count = len(starts)
    observations = posterior.observations.size
    targets = targets or posterior.targets(count)
    size = max(observations, posterior.padded_size)
    batch = Start(
        values=starts,
        targets=targets._replace(observed=posterior.likelihood.padded(targets.observed, size)),
        held=np.broadcast_to(posterior.space.is_spread, starts.shape)
        | (False if held is None else held),
        own_numbers=posterior.simulator.own_columns(count),
    )
    optima = _minimise(_padded(posterior), batch, tolerance, optimiser, stage or Stage())
    return optima._replace(expected=optima.expected[:, :observations])


def minimise_each(
    posteriors: Sequence[Posterior], starts: Sequence[np.ndarray], optimiser: Optimiser
) -> list[Optima]:
    """Descend on many posteriors, each from its starts. Those that share code go as one batch."""
    numbers_by_code: dict[Any, list[int]] = {}
    for number, posterior in enumerate(posteriors):
        forward = posterior.simulator.forward_mode
        code = forward.kernel, forward.substeps, jax.tree.structure(posterior.likelihood)
        numbers_by_code.setdefault(code, []).append(number)

    optima = {}
    for numbers in numbers_by_code.values():
        members = [_padded(posteriors[number]) for number in numbers]
        parts = map(_with_own_likelihood, members, (starts[number] for number in numbers))
        batch = tree_map(lambda *pieces: np.concatenate(pieces), *parts)
        together = _minimise(members[0], batch, CLOSE, optimiser, Stage())
        first = 0
        for number in numbers:
            own = together.take(slice(first, first + len(starts[number])))
            first += len(starts[number])
            observations = posteriors[number].observations.size
            optima[number] = own._replace(expected=own.expected[:, :observations])
    return [optima[number] for number in range(len(posteriors))]


def _padded(posterior: Posterior) -> Posterior:
    size = max(posterior.observations.size, posterior.padded_size)
    return replace(posterior, likelihood=posterior.likelihood.of_size(size))


def _with_own_likelihood(posterior: Posterior, values: np.ndarray) -> Start:
    count = len(values)
    return Start(
        values=values,
        targets=posterior.targets(count),
        held=np.broadcast_to(posterior.space.is_spread, values.shape),
        own_numbers=posterior.simulator.own_columns(count),
        likelihood=tree_map(lambda x: np.repeat(x[None], count, 0), posterior.likelihood),
    )


def _minimise(
    posterior: Posterior, starts: Start, tolerance: float, optimiser: Optimiser, stage: Stage
) -> Optima:
    if not optimiser.takes_curvature:
        tolerance = max(tolerance, FIRST_ORDER)
    count = len(starts.values)
    descent = _Descent(posterior, optimiser, tolerance, count)
    # This asks what a step would gain, and takes none.
    looking = _Descent(posterior, GAUSS_NEWTON._replace(most_steps=1), tolerance, count)

    def compute(rows: np.ndarray) -> dict[str, np.ndarray]:
        own = tree_map(lambda x: x[rows], starts)
        best, converged, _ = descent.run(own)
        if not optimiser.takes_curvature:
            # To have stopped is not to have arrived.
            look = looking.run(own._replace(values=best.values))
            remaining = look.remaining
            best = best._replace(error_estimate=look.best.error_estimate)
            observed = own.targets.observed
            is_exact = np.abs(best.expected - observed).max(1) <= EXACT * np.ptp(observed, axis=1)
            converged = (remaining < ARRIVED) | is_exact
        return best._asdict() | {"converged": converged & np.isfinite(best.objective)}

    return Optima(**stage.map(count, descent.group_size(count), compute, whole_batches=True))


class _Ends(NamedTuple):
    """By start."""

    best: Point
    # Whether it finished in time, and what a Gauss–Newton step would still gain.
    finished: np.ndarray
    remaining: np.ndarray


class _Descent:
    """One optimiser on one posterior."""

    def __init__(
        self, posterior: Posterior, optimiser: Optimiser, tolerance: float, starts: int
    ) -> None:
        # Delays make a Gauss–Newton step long to compile, and a few starts take only a hundred.
        size = starts * len(posterior.space.keys) * posterior.observations.size
        self._is_brief = size <= BRIEF_JACOBIANS and not posterior.model.observation.is_direct
        self._simulator = posterior.simulator
        self._optimiser = optimiser
        self._memory = MemoryBudget(_largest_group(posterior, optimiser))
        self._shared = Shared(
            fixed=posterior.simulator.problem.fixed,
            objective=posterior.objective,
            box=posterior.space.box,
            tolerance=np.float64(tolerance),
            substeps=np.int32(posterior.simulator.forward_mode.substeps),
        )

    def group_size(self, starts: int) -> int:
        for_each_device = -(-starts // hardware.device_count())
        return self._memory.largest.holding(for_each_device).width

    def run(self, starts: Start) -> _Ends:
        """In one group, or in several if the device's memory asks for that."""
        rows = np.arange(len(starts.values))
        parts = []
        while len(rows):
            parts.append(self._memory.fitting(partial(self._attempt, starts, rows), len(rows)))
            rows = rows[len(parts[-1].finished) :]
        return tree_map(lambda *pieces: np.concatenate(pieces), *parts)

    def _attempt(self, starts: Start, rows: np.ndarray, group: BatchShape) -> _Ends:
        used = min(len(rows), group.width)
        lanes = group.filled(rows, 0, used)[0]
        last = self._to_the_end(tree_map(lambda x: x[lanes], starts), group)
        remaining = getattr(last.optimiser, "remaining", np.full(group.width, np.nan))
        return tree_map(lambda x: np.array(x)[:used], _Ends(last.best, last.finished, remaining))

    def _to_the_end(self, starts: Start, group: BatchShape) -> DescentState:
        # The number of steps is not compiled in.
        optimiser = self._optimiser._replace(most_steps=0)
        forward_mode = None
        lane_values = None
        if optimiser.takes_curvature:
            lanes, forward_mode = self._forward_mode(starts, group)
            lane_values = by_lane(lanes, starts.values)
            # Without its stepper the program is the same at every resolution.
            solver = self._simulator.forward_mode.solver._replace(stepper=None)  # pyright: ignore[reportArgumentType]
            compiled_in = DescentProgram(optimiser, solver=solver, lanes=lanes)
            advance = program(step, compiled_in, is_brief=self._is_brief)
        else:
            advance = program(step, DescentProgram(optimiser, self._simulator.reverse_mode))

        state = _first_state(optimiser, self._shared, starts.values)
        shared, starts = jax.device_put((self._shared, starts))
        compiled = None
        for _ in range(self._optimiser.most_steps):
            hardware.check_abandoned()
            arguments = shared, starts, state, forward_mode(lane_values) if forward_mode else None
            if compiled is None:
                self._memory.check(group, advance, arguments)
                compiled = advance.for_arguments(*arguments)
            state, lane_values, all_finished = compiled(*arguments)
            if all_finished:
                break
        return state

    def _forward_mode(
        self, starts: Start, group: BatchShape
    ) -> tuple[BatchShape, Callable[[Any], Any]]:
        """The shape of the kernel's lanes, and the kernel as a function of their values."""
        forward = self._simulator.forward_mode
        count, keys = starts.values.shape
        shape = forward.shape
        if shape.least:
            shape = shape._replace(width=count * keys)
        directions = np.tile(np.arange(keys, dtype=np.int32), count)
        lanes = Lane(
            values=by_lane(shape, starts.values),
            direction=shape.filled(directions, 0, len(directions)),
            own_numbers={key: by_lane(shape, x, keys) for key, x in starts.own_numbers.items()},
        )
        arguments = forward.shared, lanes, np.int32(shape.tiles)
        self._memory.check(group, forward.kernel.program(shape), arguments)
        kernel = forward.kernel.on_tiles(shape, forward.shared, lanes)
        return shape, lambda values: kernel(lanes._replace(values=values))


def _largest_group(posterior: Posterior, optimiser: Optimiser) -> BatchShape:
    """Its width counts starts."""
    forward = posterior.simulator.forward_mode
    problem = posterior.simulator.problem
    keys = len(posterior.space.keys)
    cells = problem.strata.residents.size
    is_on_gpu = bool(forward.shape.least)
    if is_on_gpu and optimiser.takes_curvature:
        return gpu_layout(keys * (4 * problem.bytes_per_run + 64 * keys), keys * cells)
    if is_on_gpu:
        state = cells * len(problem.dynamics.scheme.compartments)
        return gpu_layout(64 * state * problem.request.days * forward.substeps, keys * cells)
    if optimiser.takes_curvature:
        return BatchShape(1, forward.shape.runs // keys)
    width = max(1, CPU_REVERSE_CELLS // cells)
    if isinstance(forward.solver.stepper, Adaptive):
        width = min(width, forward.shape.width)
    return BatchShape(1, width)


def _first_state(optimiser: Optimiser, shared: Shared, values: np.ndarray) -> DescentState:
    """The optimiser's own state is only room so far: the first step fills it."""
    count, keys = values.shape
    likelihood = shared.objective.likelihood

    def room_for(leaf: Any) -> Any:
        is_random_key = jax.numpy.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        xp = jax.numpy if is_random_key else np
        return xp.zeros((count, *leaf.shape), leaf.dtype)

    unknown = Point(
        values=values,
        objective=np.full(count, np.inf),
        expected=np.full((count, likelihood.observations.size), np.nan),
        scales=np.full((count, len(likelihood.series_of)), np.nan),
        error_estimate=np.full(count, np.nan),
    )
    return DescentState(
        steps=np.zeros(count, np.int32),
        trial=shared.box.coordinates(values),
        values=values,
        best=unknown,
        last_gain=unknown.objective,
        idle_steps=np.zeros(count, np.int32),
        finished=np.full(count, False),
        optimiser=tree_map(room_for, _shape_of_state(optimiser, keys)),
    )


@lru_cache(maxsize=64)
def _shape_of_state(optimiser: Optimiser, keys: int) -> Any:
    box = Box.between(np.zeros(keys), np.ones(keys))
    return jax.eval_shape(optimiser.build(box).init, np.zeros(keys))
