"""One step of a descent for a group of starts, as it runs on the device."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.tree_util import tree_map

from ...engine.compiling.layout import BatchShape
from ...engine.gradients.reverse_mode import OneRun, ReverseMode
from ...engine.gradients.solver import SolverSpec
from ..model.forward_mode import LaneResult
from ..model.likelihood import Likelihood
from ..model.posterior import Objective, Targets
from ..model.traced import expected_in_reverse_mode
from ..optimisers.choice import Optimiser
from ..optimisers.coordinates import Box

# A step has gained something if it lowers the objective by so many tolerances.
GAIN = 100


class Shared(NamedTuple):
    """What all the starts have in common."""

    fixed: Any
    objective: Objective
    box: Box
    # In units of log-likelihood.
    tolerance: Any
    # The solver's steps in a day.
    substeps: Any


class Start(NamedTuple):
    values: Any
    targets: Targets
    # The keys that stay as they are.
    held: Any
    # In a batch of different fits: its own fixed numbers, and its own likelihood.
    own_numbers: dict[str, Any]
    likelihood: Likelihood | None = None


class Point(NamedTuple):
    values: Any
    # Infinite where the model fails.
    objective: Any
    expected: Any
    scales: Any
    error_estimate: Any


class DescentState(NamedTuple):
    """Of one start."""

    steps: Any
    # The coordinates to look at next, and their values.
    trial: Any
    values: Any
    best: Point
    # The objective when it last gained something, and the steps since.
    last_gain: Any
    idle_steps: Any
    finished: Any
    optimiser: Any


class DescentProgram(NamedTuple):
    """All that is compiled in."""

    optimiser: Optimiser
    reverse_mode: ReverseMode | None = None
    # Without that: the solver of the kernel of forward mode, and its lanes.
    solver: SolverSpec | None = None
    lanes: BatchShape | None = None


class _Evaluation(NamedTuple):
    point: Point
    # By coordinate.
    gradient: Array
    # For the optimiser's `update`.
    extra_arguments: dict[str, Any]


def step(
    program: DescentProgram,
    shared: Shared,
    starts: Start,
    state: DescentState,
    lanes: LaneResult | None,
) -> tuple[DescentState, Any, Array]:
    """The next state; its values by tile and lane; and whether all the starts have finished.

    `lanes` are the results of forward mode at `state.values`, by tile and lane.
    """
    count, keys = state.values.shape

    def by_start_and_key(result: Array) -> Array:
        rest = result.shape[2:]
        return result.reshape(-1, *rest)[: count * keys].reshape(count, keys, *rest)

    def step_one(start: Start, state: DescentState, lanes: LaneResult | None) -> DescentState:
        return _step_one(program, shared, start, state, lanes)

    state = jax.vmap(step_one)(starts, state, tree_map(by_start_and_key, lanes))
    next_values = by_lane(program.lanes, state.values) if program.lanes else None
    return state, next_values, state.finished.all()


def by_lane(lanes: BatchShape, by_start: Any, keys: int | None = None) -> Any:
    """Each start's row once for each key, in whole tiles."""
    used = len(by_start) * (keys or by_start.shape[1])
    start_of_lane = np.arange(used) // (used // len(by_start))
    return by_start[lanes.filled(start_of_lane, 0, used)]


def _step_one(
    program: DescentProgram,
    shared: Shared,
    start: Start,
    state: DescentState,
    lanes: LaneResult | None,
) -> DescentState:
    box = shared.box
    objective = shared.objective
    if start.likelihood:
        objective = objective._replace(likelihood=start.likelihood)
    shared = shared._replace(objective=objective)
    if lanes:
        point, gradient, extra_arguments = _in_forward_mode(program, shared, start, state, lanes)
    else:
        point, gradient, extra_arguments = _in_reverse_mode(program, shared, start, state)
    is_usable = jnp.isfinite(point.objective) & jnp.isfinite(gradient).all()
    point = point._replace(objective=jnp.where(is_usable, point.objective, jnp.inf))

    optimiser = program.optimiser.build(box)
    memory = optax.tree.where(state.steps == 0, optimiser.init(state.trial), state.optimiser)
    update, memory = optimiser.update(
        gradient, memory, state.trial, value=point.objective, **extra_arguments
    )
    stays = start.held | (update == 0)
    trial = jnp.where(stays, state.trial, box.projected(jnp.asarray(state.trial + update)))

    best = optax.tree.where(point.objective < state.best.objective, point, state.best)
    has_gained = best.objective < state.last_gain - GAIN * shared.tolerance
    idle_steps = jnp.where(has_gained, 0, state.idle_steps + 1)
    finished = (idle_steps >= program.optimiser.patience) | (best.objective == jnp.inf)
    if program.optimiser.takes_curvature:
        finished |= (idle_steps > 0) & (memory.remaining < shared.tolerance)
    moved = DescentState(
        steps=state.steps + 1,
        trial=trial,
        values=jnp.where(stays, state.values, box.values(trial)),
        best=best,
        last_gain=jnp.where(has_gained, best.objective, state.last_gain),
        idle_steps=idle_steps,
        finished=finished,
        optimiser=memory,
    )

    def unless_finished(old: Array, new: Array) -> Array:
        return jnp.where(state.finished, old, new).astype(old.dtype)

    return tree_map(unless_finished, state, moved)


def _point(
    shared: Shared, start: Start, values: Array, expected: Array, scales: Array, ok: Array
) -> Point:
    """`scales` are the best so far, from which fitted ones go on. It has no error estimate yet."""
    expected = jnp.where(ok, expected, jnp.nan)
    scales, objective = shared.objective.value(values, expected, scales, start.targets)
    return Point(values, objective, expected, scales, error_estimate=jnp.nan * objective)


def _in_forward_mode(
    program: DescentProgram, shared: Shared, start: Start, state: DescentState, lanes: LaneResult
) -> _Evaluation:
    """With the Gauss–Newton curvature JᵀJ. All of a start's lanes have the same curves."""
    values = state.values
    likelihood = shared.objective.likelihood
    curves = [curve[0] for curve in lanes.curves]
    curves, slopes = likelihood.model.report_with_slopes(curves, lanes.slopes, values)
    expected = likelihood.expected_from([curve[None] for curve in curves], values)[0]
    assert program.solver
    ok = program.solver.is_ok(shared.fixed | start.own_numbers, values, lanes.status[0])
    point = _point(shared, start, values, expected, state.best.scales, ok)
    point = point._replace(error_estimate=jnp.where(ok, lanes.error_estimate[0], jnp.nan))

    slopes = likelihood.truncated_slopes(
        likelihood.observations.changes_in(slopes), expected, values
    )
    residuals, jacobian = shared.objective.linearised(
        values, point.expected, slopes, point.scales, start.targets
    )
    jacobian = jacobian * shared.box.jacobian_diagonal(values)[:, None]
    jacobian = jnp.where(start.held[:, None], 0, jacobian)
    return _Evaluation(point, jacobian @ residuals, {"curvature": jacobian @ jacobian.T})


def _in_reverse_mode(
    program: DescentProgram, shared: Shared, start: Start, state: DescentState
) -> _Evaluation:
    box = shared.box

    def expected_at(values: Array) -> tuple[Array, Array]:
        assert program.reverse_mode
        likelihood = shared.objective.likelihood
        run = OneRun(values, start.own_numbers, shared.substeps)
        return expected_in_reverse_mode(program.reverse_mode, likelihood, shared.fixed, run)

    def evaluate(values: Array) -> tuple[Point, Array]:
        expected, pull_back, ok = jax.vjp(expected_at, values, has_aux=True)
        point = _point(shared, start, values, expected, state.best.scales, ok)
        by_expected, by_key = shared.objective.gradients(
            values, point.expected, point.scales, start.targets
        )
        gradient = (pull_back(by_expected)[0] + by_key) * box.jacobian_diagonal(values)
        return point, jnp.where(start.held, 0, gradient)

    def value_fn(coordinates: Array) -> Array:
        """For an optimiser with a line search of its own. Beyond a bound, nothing changes."""
        inside = box.projected(coordinates)
        point, gradient = evaluate(box.values(lax.stop_gradient(inside)))
        gradient = jnp.where(box.blocked(inside, gradient), 0, gradient)
        # This is 0, and gives the result its derivative.
        moved = coordinates - lax.stop_gradient(coordinates)
        return point.objective + gradient @ moved

    point, gradient = evaluate(state.values)
    return _Evaluation(point, gradient, {"value_fn": value_fn})
