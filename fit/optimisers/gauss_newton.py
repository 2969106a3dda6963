"""Levenberg–Marquardt steps within bounds, as an optax transformation.

A step is (JᵀJ + λ I)⁻¹ g, with the damping λ by the rule of Nielsen 1999. It is tried by taking
it: the next update sees the value there, and goes on from it or from the point before.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from ...kernels.primitives.linalg import solve
from .coordinates import Box

GOOD_SHARE = 0.75
# The longest step in any coordinate.
REACH = 2.0
UNDAMPED = 1e-13
# How often the other keys adjust to those that a step takes to a bound.
ADJUSTMENTS = 4


class GaussNewtonState(NamedTuple):
    # The best point so far, and the objective's value and derivatives there.
    anchor: Array
    value: Array
    gradient: Array
    curvature: Array
    # The gain that the quadratic model foretold for the step being tried.
    promised: Array
    # Relative to the steepest curvature, since estimating the noise keeps changing the scale.
    damping: Array
    growth: Array
    # Whether steps go straight in the values, and not in the coordinates.
    straight: Array
    # What an undamped step from the anchor would still gain.
    remaining: Array


def gauss_newton(box: Box) -> optax.GradientTransformationExtraArgs:
    """`update` takes the objective's `value`, and JᵀJ as `curvature`, beside its gradient."""

    def init(params: Any) -> GaussNewtonState:
        zero = jnp.zeros((), params.dtype)
        size = len(params)
        return GaussNewtonState(
            anchor=params,
            value=zero + jnp.inf,
            gradient=jnp.zeros_like(params),
            curvature=jnp.zeros((size, size), params.dtype),
            promised=zero,
            damping=zero + 1e-4,
            growth=zero + 2,
            straight=jnp.array(False),
            remaining=zero + jnp.inf,
        )

    def update(
        gradient: Any, state: Any, params: Any = None, *, value: Array, curvature: Array, **_: Any
    ) -> tuple[Any, Any]:
        gain = state.value - value
        is_better = gain > 0
        here = params, value, gradient, curvature
        there = state.anchor, state.value, state.gradient, state.curvature
        anchor, value, gradient, curvature = optax.tree.where(is_better, here, there)

        # Trust the model more the better it foretold the gain.
        gain_ratio = jnp.minimum(gain / jnp.abs(state.promised), 1)
        easing = jnp.maximum(0.1, 1 - (2 * gain_ratio - 1) ** 3)
        factor = jnp.where(is_better, easing, state.growth)
        is_first = state.value == jnp.inf
        damping = jnp.clip(state.damping * jnp.where(is_first, 1, factor), 1e-15, 1e9)
        # A valley along a product of keys is straight in their logarithms, and one along a sum
        # is straight in their values. After a poor step, try the other way.
        straight = state.straight ^ (gain < GOOD_SHARE * state.promised)

        dampings = jnp.stack([damping, jnp.full_like(damping, UNDAMPED)])
        step, undamped_step = jax.vmap(partial(_step, box, anchor, gradient, curvature))(dampings)
        step = jnp.nan_to_num(step)
        target = jnp.where(straight, box.along_tangent(anchor, step), anchor + step)
        return target - params, GaussNewtonState(
            anchor=anchor,
            value=value,
            gradient=gradient,
            curvature=curvature,
            promised=-step @ (gradient + curvature @ step / 2),
            damping=damping,
            growth=jnp.where(is_better, 2, 2 * state.growth),
            straight=straight,
            remaining=jnp.abs(undamped_step @ gradient) / 2,
        )

    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]


def _step(box: Box, here: Array, gradient: Array, curvature: Array, damping: Array) -> Array:
    """A damped Newton step. A key that would leave its bounds stops there; the rest adjust."""
    eye = jnp.eye(len(here))
    matrix = curvature + (damping * curvature.diagonal().max() + 1e-200) * eye

    def adjust(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        step, stopped = carry
        free = ~stopped
        fixed = jnp.where(stopped, step, 0)
        system = jnp.where(free[:, None] & free, matrix, eye)
        wanted = solve(system, jnp.where(free, -gradient - matrix @ fixed, fixed))
        wanted *= jnp.minimum(1, REACH / jnp.abs(wanted).max())
        step = jnp.clip(wanted, -here, box.width - here)
        return step, stopped | (step != wanted)

    first = jnp.zeros_like(here), box.blocked(here, gradient)
    return lax.fori_loop(0, ADJUSTMENTS, adjust, first)[0]
