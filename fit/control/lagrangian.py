"""One round of the method of multipliers (Hestenes 1969, Powell 1969, Rockafellar 1973).

With g the excess of each limited output on each day, λ its multiplier and ρ the penalty, optax's
L-BFGS descends within the bounds on

    cost + Σ (max(0, λ + ρ g)² − λ²) / (2 ρ)
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...engine.distributions.arrays import array_namespace
from ...engine.gradients.reverse_mode import OneRun, ReverseMode
from ...engine.problem.values.numbers import Numbers
from ...kernels.compartmental.system import Status
from ..optimisers.coordinates import Box
from ..optimisers.first_order import lbfgs
from .problem import FINAL_COST, RUNNING_COST


class Shared(NamedTuple):
    """What all the plans have in common."""

    fixed: Numbers
    box: Box
    # The solver's steps in a day, and the optimiser's in a round.
    substeps: Any
    steps: Any


class Task(NamedTuple):
    """One plan's numbers for one round, over the draws that it attends to."""

    # By number of the controls.
    coordinates: Any
    # By draw: the swept and fitted values; and its weight in the cost, which makes that about 1.
    varied: dict[str, Any]
    weights: Any
    # By limit.
    limits: Any
    scales: Any
    # By draw, limit and day. The excess is that at `coordinates` by an accurate solve, or NaN where
    # no limit applies.
    excess: Any
    multipliers: Any
    penalty: Any


def excess_of(curves: Any, limits: Any, scales: Any) -> Any:
    """How far `curves` pass their limits, as a share. Above them it is a logarithm, which makes a
    line of an epidemic's growth."""
    xp = array_namespace(curves)
    share = (curves - limits[..., None]) / scales[..., None]
    return xp.where(share > 0, xp.log1p(xp.where(share > 0, share, 0)), share)


def _one_run(reverse_mode: ReverseMode, fixed: Numbers, run: OneRun) -> tuple[Array, Array]:
    """The cost, which is NaN if the run fails; and the limited outputs by day."""
    request = reverse_mode.solver.request
    outputs, status, _ = reverse_mode(fixed, run)
    cost = outputs[f"final_{RUNNING_COST}"] + outputs[f"final_{FINAL_COST}"]
    curves = jnp.array([outputs[name] for name in request.series])
    return jnp.where(status == Status.GOOD, cost, jnp.nan), curves.reshape(-1, request.days + 1)


def one_round(reverse_mode: ReverseMode, shared: Shared, tasks: Task) -> Array:
    """For a batch of tasks: the coordinates that the round's steps lead to."""
    return jax.vmap(partial(_round, reverse_mode, shared))(tasks)


def _round(reverse_mode: ReverseMode, shared: Shared, task: Task) -> Array:
    fixed, box, substeps, steps = shared
    applies = ~jnp.isnan(task.excess)
    optimiser = lbfgs(box)

    def objective(coordinates: Array, offset: Array, is_first: Array) -> tuple[Array, Array]:
        values = box.lower + (box.upper - box.lower) * coordinates / box.width
        # The weights are mapped too, since `varied` may be empty.
        runs = jax.vmap(lambda own, _: _one_run(reverse_mode, fixed, OneRun(values, own, substeps)))
        costs, curves = runs(task.varied, task.weights)
        excess = excess_of(jnp.where(applies, curves, 0), task.limits, task.scales)
        # The steps here are long. Their error at the first point is taken off at all the others.
        offset = jnp.where(is_first, lax.stop_gradient(task.excess - excess), offset)
        pushes = jnp.where(applies, task.multipliers + task.penalty * (excess + offset), 0)
        of_limits = jnp.sum(jnp.maximum(pushes, 0) ** 2) / (2 * task.penalty)
        return task.weights @ costs + of_limits, offset

    def step(number: Array, carry: Any) -> Any:
        here, offset, state = carry
        with_gradient = jax.value_and_grad(objective, has_aux=True)
        (value, offset), gradient = with_gradient(here, offset, number == 0)
        value = jnp.where(jnp.isfinite(gradient).all(), value, jnp.nan)
        move, state = optimiser.update(gradient, state, here, value=value)
        return box.projected(here + move), offset, state

    first = task.coordinates, jnp.zeros_like(task.excess), optimiser.init(task.coordinates)
    return lax.fori_loop(0, steps, step, first)[2].anchor
