"""Bounded minimisation from many starts at once: Adam, then L-BFGS."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from .objective import Numbers, Objective

ADAM_RATE = 0.02
MAX_LBFGS_STEPS = 600
# L-BFGS has converged after this many steps in a row that each gain less than this share.
PATIENCE = 8
NEGLIGIBLE = 1e-10


class Optimum(NamedTuple):
    position: Any
    loss: Any  # infinite for a start that failed
    converged: Any


@partial(jax.jit, static_argnums=0)
def minimise(objective: Objective, starts: Array, numbers: Numbers, adam_steps: Array) -> Optimum:
    # Positions are sin²(angle): bounds are reached at a finite angle, where a logistic map would
    # only creep towards them. The logarithm puts good and hopeless starts on one scale.
    def log_loss(angle: Array, numbers: Numbers) -> Array:
        return jnp.log(objective.loss(jnp.sin(angle) ** 2, numbers) + 1e-20)

    def with_slope(angle: Array) -> tuple[Array, Array]:
        value, slope = jax.value_and_grad(log_loss)(angle, numbers)
        usable = jnp.isfinite(value) & jnp.all(jnp.isfinite(slope))
        return jnp.where(usable, value, jnp.inf), jnp.where(usable, slope, 0)

    def from_start(position: Array) -> Optimum:
        angle = _adam(with_slope, jnp.arcsin(jnp.sqrt(position)), adam_steps)
        angle, value, converged = _lbfgs(with_slope, angle)
        return Optimum(jnp.sin(angle) ** 2, jnp.exp(value), converged & jnp.isfinite(value))

    return jax.vmap(from_start)(starts)


Function = Callable[[Array], tuple[Array, Array]]


def _adam(with_slope: Function, start: Array, steps: Array) -> Array:
    """The best point met on the way."""
    adam = optax.adam(ADAM_RATE)

    def step(_: Array, carry: Any) -> Any:
        point, state, best, lowest = carry
        value, slope = with_slope(point)
        best, lowest = jnp.where(value < lowest, point, best), jnp.minimum(value, lowest)
        move, state = adam.update(slope, state)
        # From a point that fails, go halfway back to the best one.
        return jnp.where(jnp.isfinite(value), point + move, (point + best) / 2), state, best, lowest

    return lax.fori_loop(0, steps, step, (start, adam.init(start), start, jnp.inf))[2]


def _lbfgs(with_slope: Function, start: Array) -> tuple[Array, Array, Array]:
    """L-BFGS with backtracking, at one evaluation per turn of a single loop.

    A line search nested in each step would make every start wait for the slowest one's search.
    """
    directions = optax.scale_by_lbfgs(memory_size=max(10, min(2 * start.size, 40)))

    def turn(carry: Any) -> Any:
        count, idle, point, value, descent, direction, length, memory = carry
        trial = point - length * direction
        new_value, slope = with_slope(trial)
        accepted = new_value <= value - 1e-4 * length * descent
        new_direction, new_memory = directions.update(slope, memory, trial)
        new_descent = jnp.vdot(slope, jnp.asarray(new_direction))
        # Where the loss curves downwards, the estimate can point uphill. Then go the other way.
        new_direction = jnp.sign(new_descent) * jnp.asarray(new_direction)
        reach = jnp.minimum(1, 0.5 / jnp.max(jnp.abs(new_direction)))
        stalled = jnp.where(accepted, ~(value - new_value > NEGLIGIBLE), length < 1e-6)
        idle = jnp.where(stalled, idle + 1, jnp.where(accepted, 0, idle))
        return (
            count + 1,
            idle,
            *jax.tree.map(
                partial(jnp.where, accepted),
                (trial, new_value, jnp.abs(new_descent), new_direction, reach, new_memory),
                (point, value, descent, direction, length / 4, memory),
            ),
        )

    def unfinished(carry: Any) -> Array:
        return (carry[0] < MAX_LBFGS_STEPS * (1 + start.size // 8)) & (carry[1] < PATIENCE)

    zero = jnp.zeros(())
    first = (0, 0, start, zero + jnp.inf, zero, 0 * start, zero, directions.init(start))
    _, idle, point, value, *_ = lax.while_loop(unfinished, turn, first)
    return point, value, idle >= PATIENCE
