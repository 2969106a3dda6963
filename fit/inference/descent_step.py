"""One step of a descent for a group of starts, as it runs on the device."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.tree_util import tree_map

from ...engine.simulators.layout import Layout
from ..likelihood.objective import Posterior, Targets
from ..likelihood.predictor import Solve
from ..optimisers.choice import Optimiser
from ..optimisers.coordinates import Box


class Shared(NamedTuple):
    """What all the starts have in common."""

    fixed: Any
    posterior: Posterior
    box: Box
    # In units of log-likelihood.
    tolerance: Any


class Start(NamedTuple):
    values: Any
    targets: Targets
    # The keys that stay as they are.
    held: Any
    # In a batch of different fits: its own fixed numbers, and its own loss.
    numbers: dict[str, Any]
    loss: Any = None


class Point(NamedTuple):
    values: Any
    # Infinite where the model fails.
    objective: Any
    fitted: Any
    noise: Any
    gap: Any


class Descent(NamedTuple):
    """The state of one start."""

    steps: Any
    # The coordinates to look at next, and their values.
    trial: Any
    values: Any
    best: Point
    # The objective when it last fell by a margin, and the steps since.
    mark: Any
    idle: Any
    finished: Any
    optimiser: Any


class Program(NamedTuple):
    """All that is compiled in."""

    optimiser: Optimiser
    solve: Solve
    substeps: int
    # That of the predictor's kernel, if it supplies derivatives in forward mode.
    lanes: Layout | None


def step(
    program: Program, shared: Shared, starts: Start, now: Descent, derivatives: Any
) -> tuple[Descent, Any, Array]:
    """The next state, the next values by lane of the predictor's kernel, and whether all have
    finished. `derivatives` are that kernel's results at `now.values`, or None."""
    count, size = now.values.shape
    by_start = tree_map(
        lambda x: x.reshape(-1, *x.shape[2:])[: count * size].reshape(count, size, *x.shape[2:]),
        derivatives,
    )
    now = jax.vmap(lambda *own: _advanced(program, shared, *own))(starts, now, by_start)
    return now, program.lanes and by_lane(program.lanes, now.values), now.finished.all()


def by_lane(lanes: Layout, values: Any) -> Any:
    """Each start's values once for each key, in whole tiles."""
    count, size = values.shape
    return values[lanes.filled(np.arange(count * size) // size, 0, count * size)]


def _advanced(
    program: Program, shared: Shared, start: Start, now: Descent, derivatives: Any
) -> Descent:
    box, optimiser = shared.box, program.optimiser.build(shared.box)
    posterior = shared.posterior._replace(loss=start.loss or shared.posterior.loss)
    shared = shared._replace(fixed=shared.fixed | start.numbers, posterior=posterior)
    look = _in_forward_mode if program.optimiser.takes_curvature else _in_reverse_mode
    point, gradient, extras = look(program, shared, start, now, derivatives)
    usable = jnp.isfinite(point.objective) & jnp.isfinite(gradient).all()
    point = point._replace(objective=jnp.where(usable, point.objective, jnp.inf))
    state = optax.tree.where(now.steps == 0, optimiser.init(now.trial), now.optimiser)
    update, state = optimiser.update(gradient, state, now.trial, value=point.objective, **extras)

    stays = start.held | (update == 0)
    trial = jnp.where(stays, now.trial, box.projected(jnp.asarray(now.trial + update)))
    best = optax.tree.where(point.objective < now.best.objective, point, now.best)
    gained = best.objective < now.mark - 100 * shared.tolerance
    idle = jnp.where(gained, 0, now.idle + 1)
    finished = (idle >= program.optimiser.patience) | (best.objective == jnp.inf)
    if program.optimiser.takes_curvature:
        finished |= (idle > 0) & (state.remaining < shared.tolerance)
    values = jnp.where(stays, now.values, box.values(trial))
    mark = jnp.where(gained, best.objective, now.mark)
    new = Descent(now.steps + 1, trial, values, best, mark, idle, finished, state)
    return tree_map(lambda old, new: jnp.where(now.finished, old, new).astype(old.dtype), now, new)


def _judged(
    program: Program, shared: Shared, start: Start, values: Array, noise: Array, run: Any
) -> Point:
    """`run` holds the changes in the series at the points, the status and the gap."""
    changes, status, gap = run
    spoiler = program.solve.spoiler(shared.fixed, values, status)
    fitted = changes + shared.posterior.loss.points.offset + spoiler
    noise, objective = shared.posterior.value(values, fitted, noise, start.targets)
    return Point(values, objective, fitted, noise, gap + spoiler)


def _in_forward_mode(
    program: Program, shared: Shared, start: Start, now: Descent, derivatives: Any
) -> tuple[Point, Array, dict[str, Any]]:
    (curves, changes, status, gap), points = derivatives, shared.posterior.loss.points
    curves, changes = program.solve.reporting.with_slopes(
        [x[0] for x in curves], changes, now.values
    )
    run = points.read_off([curve[None] for curve in curves])[0], status[0], gap[0]
    point = _judged(program, shared, start, now.values, now.best.noise, run)
    residuals, jacobian = shared.posterior.linearised(
        now.values, point.fitted, points.read_off(changes), point.noise, start.targets
    )
    jacobian = jnp.where(start.held[:, None], 0, jacobian * shared.box.stretch(now.values)[:, None])
    return point, jacobian @ residuals, {"curvature": jacobian @ jacobian.T}


def _in_reverse_mode(
    program: Program, shared: Shared, start: Start, now: Descent, derivatives: None
) -> tuple[Point, Array, dict[str, Any]]:
    box, posterior = shared.box, shared.posterior

    def at_points(values: Array) -> tuple[Array, Any]:
        curves, about = program.solve.curves(shared.fixed, values, program.substeps)
        return program.solve.at_points(curves, values, posterior.loss.points), about

    def look(values: Array) -> tuple[Point, Array]:
        changes, pull_back, about = jax.vjp(at_points, values, has_aux=True)
        point = _judged(program, shared, start, values, now.best.noise, (changes, *about))
        by_point, direct = posterior.pulls(values, point.fitted, point.noise, start.targets)
        gradient = (pull_back(by_point)[0] + direct) * box.stretch(values)
        return point, jnp.where(start.held, 0, gradient)

    def value_fn(coordinates: Array) -> Array:
        """For an optimiser with a line search of its own. Beyond a bound, nothing changes."""
        inside = box.projected(coordinates)
        point, gradient = look(box.values(lax.stop_gradient(inside)))
        moved = coordinates - lax.stop_gradient(coordinates)
        return point.objective + jnp.where(box.blocked(inside, gradient), 0, gradient) @ moved

    return *look(now.values), {"value_fn": value_fn}
