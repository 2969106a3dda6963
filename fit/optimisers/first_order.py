"""The optax transformations that need only a gradient: L-BFGS, Adam, and a user's own."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from .coordinates import Box
from .gauss_newton import REACH

MEMORY = 24
# A step is taken if it gains this share of what its slope promised (Armijo's condition).
SUFFICIENT = 1e-4
# The least share of the assumed curvature that a step may leave (Powell's damping).
LEAST_CURVATURE = 0.2
# Adam's first steps in coordinates, and the steps without a gain after which they halve.
ADAM_RATE, ADAM_PATIENCE = 0.1, 50


class LineState(NamedTuple):
    # The last point that was taken, and the objective's value and gradient there.
    anchor: Array
    value: Array
    gradient: Array
    direction: Array
    length: Array
    memory: Any


def lbfgs(box: Box) -> optax.GradientTransformationExtraArgs:
    """optax's L-BFGS directions, among the keys that no bound blocks.

    Each update tries one point of the line search, so no start waits for another's search.
    """
    directions = optax.scale_by_lbfgs(MEMORY)

    def init(params: Any) -> LineState:
        return LineState(
            anchor=params,
            value=jnp.full((), jnp.inf, params.dtype),
            gradient=jnp.zeros_like(params),
            direction=jnp.zeros_like(params),
            length=jnp.ones((), params.dtype),
            memory=directions.init(params),
        )

    def update(
        gradient: Any, state: Any, params: Any = None, *, value: Array, **_: Any
    ) -> tuple[Any, Any]:
        step = params - state.anchor
        free = ~box.blocked(params, gradient)
        slope = state.gradient @ step
        change = _damped(
            free * (gradient - state.gradient), -state.length * state.gradient * free, step
        )
        before = state.memory._replace(updates=free * gradient - change)
        uphill, memory = directions.update(free * gradient, before, params)
        direction = -jnp.asarray(uphill) * (free & ~box.blocked(params, uphill))
        # If the bounds leave no way down in that direction, begin afresh.
        lost = ~(direction @ gradient < 0)
        steepest = -0.1 * free * gradient / (jnp.abs(free * gradient).max() + 1e-300)
        direction = jnp.where(lost, steepest, direction)
        memory = optax.tree.where(lost, directions.init(params), memory)
        length = jnp.minimum(1, REACH / jnp.abs(direction).max())
        onward = LineState(params, value, gradient, direction, length, memory)

        # The lowest point of a parabola through both values, within limits.
        shorter = jnp.nan_to_num(-slope / (2 * (value - state.value - slope)))
        back = state._replace(length=state.length * jnp.clip(shorter, 0.1, 0.5))
        taken = value <= state.value + SUFFICIENT * jnp.minimum(slope, 0)
        state = optax.tree.where(taken, onward, back)
        return state.anchor + state.length * state.direction - params, state

    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]


def _damped(change: Array, assumed: Array, step: Array) -> Array:
    """The gradient's `change` over a `step`. Where the objective curves the wrong way, the change
    that was `assumed` is mixed in."""
    seen = change @ step
    expected = jnp.abs(assumed @ step) + 1e-300
    share = (1 - LEAST_CURVATURE) * expected / (expected - seen)
    return change + jnp.where(seen < LEAST_CURVATURE * expected, 1 - share, 0) * (assumed - change)


def adam(box: Box) -> optax.GradientTransformationExtraArgs:
    """optax's Adam, with steps that halve whenever the objective has stopped falling."""
    slowing = optax.contrib.reduce_on_plateau(factor=0.5, patience=ADAM_PATIENCE, rtol=1e-12)
    # Much momentum carries it along a fit's narrow valleys. A short memory of the gradient's size
    # lets it keep its pace as that falls by orders of magnitude.
    return guarded(optax.chain(optax.adam(ADAM_RATE, b1=0.95, b2=0.99, eps=1e-30), slowing), box)


class GuardState(NamedTuple):
    # The last point at which the model could be run.
    anchor: Array
    # What makes the first gradient's largest entry 1. It is 0 until then.
    scale: Array
    inner: Any


def guarded(inner: Any, box: Box) -> optax.GradientTransformationExtraArgs:
    """Any transformation, on an objective of a fixed scale and within the bounds.

    From a point where the model fails, it goes halfway back, and `inner` never sees that point.
    """
    inner = optax.with_extra_args_support(inner)

    def init(params: Any) -> GuardState:
        return GuardState(params, jnp.zeros((), params.dtype), inner.init(params))

    def update(
        gradient: Any, state: Any, params: Any = None, *, value: Array, value_fn: Any, **_: Any
    ) -> tuple[Any, Any]:
        gradient = jnp.where(box.blocked(params, gradient), 0, gradient)
        scale = jnp.where(state.scale > 0, state.scale, 1 / (jnp.abs(gradient).max() + 1e-100))
        step, memory = inner.update(
            scale * gradient,
            state.inner,
            params,
            value=scale * value,
            grad=scale * gradient,
            value_fn=lambda there: scale * value_fn(there),
        )
        onward = step, GuardState(params, scale, memory)
        back = (state.anchor - params) / 2, state
        return optax.tree.where(jnp.isfinite(value), onward, back)

    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]


def with_rounded_values(inner: Any) -> optax.GradientTransformationExtraArgs:
    """`inner`, with the objective's values rounded before a line search compares them.

    XLA copies such a comparison into several loops, and fuses a product into the difference in only
    some. At a tie, optax's search is then neither done nor failed, and it never ends.
    """
    inner = optax.with_extra_args_support(inner)

    def rounded(value: Array) -> Array:
        # No multiply-add reaches across a selection.
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def update(
        gradient: Any, state: Any, params: Any = None, *, value: Array, value_fn: Any, **extras: Any
    ) -> tuple[Any, Any]:
        extras |= {"value": rounded(value), "value_fn": lambda there: rounded(value_fn(there))}
        return inner.update(gradient, state, params, **extras)

    return optax.GradientTransformationExtraArgs(inner.init, update)  # pyright: ignore[reportArgumentType]
