"""The one driver of every descent: many starts or data sets at once, by any optax transformation.

Starts go in groups. A group's state stays on its device, and the host only asks after each step
whether all its starts have finished.
"""

import threading
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax.tree_util import tree_map

from ...engine.common import hardware
from ...engine.simulators.layout import Layout, Room, gpu_layout
from ...kernels.compartmental.steppers import Adaptive
from ..likelihood.objective import Objective, Targets
from ..optimisers.choice import GAUSS_NEWTON, Optimiser
from ..optimisers.coordinates import Box
from .descent_step import Descent, Point, Program, Shared, Start, by_lane, step

# In units of log-likelihood, where 0.5 is one standard deviation. A first-order descent creeps
# near its end, and a result at which a Gauss–Newton step promises less than ARRIVED has converged.
CLOSE, FIRST_ORDER, ROUGH, ARRIVED = 1e-9, 1e-8, 1e-4, 0.01
# Data that the curve meets to this share of their range leave nothing to gain.
EXACT = 1e-4
# On a CPU, the starts times the cells of a group that takes gradients in reverse mode.
CPU_REVERSE_CELLS = 16


class Optima(NamedTuple):
    values: np.ndarray
    # Infinite for a start that failed.
    objective: np.ndarray
    fitted: np.ndarray
    noise: np.ndarray
    gap: np.ndarray
    converged: np.ndarray

    def take(self, which: np.ndarray | list[int]) -> Self:
        return self._make(part[which] for part in self)


def minimise(
    objective: Objective,
    starts: np.ndarray,
    targets: Targets | None = None,
    held: np.ndarray | None = None,
    tolerance: float = CLOSE,
    optimiser: Optimiser = GAUSS_NEWTON,
) -> Optima:
    """Descend from each row of `starts`. Where `held` is true, a key stays at its start."""
    aims = targets or objective.own_targets(len(starts))
    held = np.zeros(starts.shape, bool) if held is None else held
    own = Start(starts, aims, held, objective.predictor.numbers(len(starts)))
    return _minimised(objective, own, tolerance, optimiser)


def minimise_each(
    objectives: Sequence[Objective], starts: Sequence[np.ndarray], optimiser: Optimiser
) -> list[Optima]:
    """Descend on many objectives, each from its starts. Those that share code go as one batch."""
    found, batches = {}, {}
    for number, (predictor, _, loss) in enumerate(objectives):
        if predictor.own is None:
            found[number] = minimise(objectives[number], starts[number], optimiser=optimiser)
        else:
            code = predictor.kernel, predictor.substeps, jax.tree.structure(loss)
            batches.setdefault(code, []).append(number)
    for numbers in batches.values():
        size, parts = objectives[numbers[0]].predictor.most_points, []
        padded = [objectives[n]._replace(loss=objectives[n].loss.of_size(size)) for n in numbers]
        for one, values in zip(padded, (starts[n] for n in numbers), strict=True):
            count = len(values)
            loss = tree_map(lambda x, count=count: np.repeat(x[None], count, 0), one.loss)
            own = one.own_targets(count), np.zeros(values.shape, bool), one.predictor.numbers(count)
            parts.append(Start(values, *own, loss))
        together = tree_map(lambda *pieces: np.concatenate(pieces), *parts)
        optima, first = _minimised(padded[0], together, CLOSE, optimiser), 0
        for number in numbers:
            own = optima.take(np.arange(first, first := first + len(starts[number])))
            found[number] = own._replace(fitted=own.fitted[:, : len(objectives[number].loss.scale)])
    return [found[number] for number in range(len(objectives))]


def _minimised(objective: Objective, own: Start, tolerance: float, optimiser: Optimiser) -> Optima:
    aims = own.targets
    if optimiser.takes_curvature:
        best, finished, _ = _descend(objective, own, optimiser, tolerance)
        return Optima(*best, finished & np.isfinite(best.objective))
    best = _descend(objective, own, optimiser, max(tolerance, FIRST_ORDER))[0]
    # To have stopped is not to have arrived. This asks what a step would gain, and takes none.
    looking = GAUSS_NEWTON._replace(most_steps=1)
    remaining = _descend(objective, own._replace(values=best.values), looking, tolerance)[2]
    exact = np.abs(best.fitted - aims.observed).max(1) <= EXACT * np.ptp(aims.observed, axis=1)
    return Optima(*best, ((remaining < ARRIVED) | exact) & np.isfinite(best.objective))


def _descend(
    objective: Objective, starts: Start, optimiser: Optimiser, tolerance: float
) -> tuple[Point, np.ndarray, np.ndarray]:
    """Each start's best point, whether it finished in time, and what it could still gain."""
    (predictor, unknowns, loss), count = objective, len(starts.values)
    points, room = len(loss.scale), Room(_largest_group(objective, optimiser))
    size = max(points, predictor.most_points)
    posterior = objective.posterior._replace(loss=loss.of_size(size))
    shared = Shared(predictor.problem.fixed, posterior, unknowns.box, np.float64(tolerance))

    def attempt(rows: np.ndarray, group: Layout) -> Any:
        own = tree_map(lambda x: x[group.filled(rows, 0, min(len(rows), group.width))[0]], starts)
        aims = own.targets._replace(observed=loss.padded(own.targets.observed, size))
        last = _to_the_end(objective, optimiser, shared, own._replace(targets=aims), room, group)
        remaining = getattr(last.optimiser, "remaining", last.mark)
        found = tree_map(lambda x: np.array(x)[: len(rows)], (last.best, last.finished, remaining))
        return found[0]._replace(fitted=found[0].fitted[:, :points]), *found[1:]

    def of_rows(rows: np.ndarray) -> list[Any]:
        parts = []
        while len(rows):
            parts.append(room.fitting(partial(attempt, rows), len(rows)))
            rows = rows[len(parts[-1][1]) :]
        return parts

    width = room.largest.holding(-(-count // hardware.device_count())).width
    groups = np.split(np.arange(count), range(width, count, width))
    parts = [part for some in hardware.in_threads(of_rows, groups) for part in some]
    return tree_map(lambda *pieces: np.concatenate(pieces), *parts)


def _largest_group(objective: Objective, optimiser: Optimiser) -> Layout:
    """Its width counts starts."""
    predictor, size = objective.predictor, len(objective.unknowns.keys)
    problem, lanes = predictor.problem, predictor.layout
    cells = problem.strata.residents.size
    if not lanes.least:
        forward, reverse = lanes.runs // size, max(1, CPU_REVERSE_CELLS // cells)
        if isinstance(predictor.stepper, Adaptive):
            reverse = min(reverse, lanes.width)
        return Layout(1, forward if optimiser.takes_curvature else reverse)
    if optimiser.takes_curvature:
        return gpu_layout(size * (4 * problem.bytes_per_run + 64 * size), size * cells)
    state = cells * len(problem.dynamics.scheme.compartments)
    return gpu_layout(64 * state * problem.request.days * predictor.substeps, size * cells)


def _to_the_end(
    objective: Objective,
    optimiser: Optimiser,
    shared: Shared,
    starts: Start,
    room: Room,
    group: Layout,
) -> Descent:
    predictor, (count, size) = objective.predictor, starts.values.shape
    steps, optimiser = optimiser.most_steps, optimiser._replace(most_steps=0)
    if not optimiser.takes_curvature:
        program = Program(optimiser, predictor.solve.in_reverse(), predictor.substeps, None)
        model, values = lambda values: None, None
    else:
        lanes = predictor.layout
        lanes = lanes._replace(width=count * size) if lanes.least else lanes
        # Without its stepper the program is the same at every resolution.
        program = Program(optimiser, predictor.solve._replace(stepper=None), 0, lanes)  # pyright: ignore[reportArgumentType]
        directions = lanes.filled(np.arange(count * size, dtype=np.int32) % size, 0, count * size)
        values, kernel = by_lane(lanes, starts.values), predictor.kernel
        numbers = {
            key: by_lane(lanes, np.repeat(x[:, None], size, 1))[..., 0]
            for key, x in starts.numbers.items()
        }
        arguments = predictor.shared, (values, directions, numbers)
        room.check(group, kernel.program, (lanes, *arguments, np.int32(lanes.tiles)))
        derivatives = kernel.on_tiles(lanes, *arguments)

        def model(values: Any) -> Any:
            return derivatives((values, directions, numbers))

    advance, now = _compiled(program), _first(optimiser, shared, starts)
    shared, starts = jax.device_put((shared, starts))
    for number in range(steps):
        hardware.check_abandoned()
        arguments = shared, starts, now, model(values)
        if not number:
            room.check(group, advance, arguments)
        now, values, finished = advance(*arguments)
        if finished:
            break
    return now


def _first(optimiser: Optimiser, shared: Shared, starts: Start) -> Descent:
    """The optimiser's own state is only room so far: the first step fills it."""
    (count, size), loss = starts.values.shape, shared.posterior.loss

    def room_for(leaf: Any) -> Any:
        is_key = jax.numpy.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return (jax.numpy if is_key else np).zeros((count, *leaf.shape), leaf.dtype)

    state = tree_map(room_for, _state_of(optimiser, size))
    zeros, worst = np.zeros(count, np.int32), np.full(count, np.inf)
    fitted, noise = (np.full((count, n), np.nan) for n in (len(loss.scale), loss.noises))
    best = Point(starts.values, worst, fitted, noise, np.full(count, np.nan))
    trial = shared.box.coordinates(starts.values)
    return Descent(zeros, trial, starts.values, best, worst, zeros, zeros != 0, state)


@lru_cache(maxsize=64)
def _state_of(optimiser: Optimiser, size: int) -> Any:
    box = Box.between(np.zeros(size), np.ones(size))
    return jax.eval_shape(optimiser.build(box).init, np.zeros(size))


# Threads that start together must find the same jitted function, or each would compile its own.
_lookup = threading.Lock()


def _compiled(program: Program) -> Any:
    with _lookup:
        return _jitted(program)


@lru_cache(maxsize=64)
def _jitted(program: Program) -> Any:
    return jax.jit(partial(step, program), compiler_options=hardware.compiler_options(plain=True))
