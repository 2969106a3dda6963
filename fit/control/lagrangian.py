"""One round of the method of multipliers (Hestenes 1969, Powell 1969, Rockafellar 1973).

With g the excess of each limited output on each day, λ its multiplier and ρ the penalty, optax's
L-BFGS descends within the bounds on

    cost + Σ (max(0, λ + ρ g)² − λ²) / (2 ρ)
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...engine.common import hardware
from ...engine.distributions.arrays import array_namespace
from ...engine.problem.dynamics import Dynamics
from ...engine.problem.equations import Equations
from ...engine.problem.numbers import Numbers
from ...kernels.compartmental.steppers import Daily, PairedRK4
from ...kernels.compartmental.system import Request, Status
from ...kernels.compartmental.time_loop import integrate
from ..optimisers.coordinates import Box
from ..optimisers.first_order import lbfgs
from .problem import FINAL_COST, RUNNING_COST


class ControlProgram(NamedTuple):
    """All that is compiled in."""

    dynamics: Dynamics
    request: Request
    substeps: int
    # For each control: its key, where it begins in the vector, and its shape.
    parts: tuple[tuple[str, int, int, tuple[int, ...]], ...]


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


def one_run(
    program: ControlProgram, fixed: Numbers, values: Array, varied: dict[str, Array]
) -> tuple[Array, Array, Array]:
    """The cost, the limited outputs by day, and the error estimate. NaN if the run fails."""
    controls = {key: values[low:high].reshape(shape) for key, low, high, shape in program.parts}
    system = Equations(program.dynamics, fixed | varied | controls).system()
    stepper = Daily() if program.dynamics.discrete else PairedRK4()
    solution = integrate(system, stepper, program.request, 1e-3, program.substeps)
    outputs = solution.values
    ok = solution.status == Status.GOOD
    cost = outputs[f"final_{RUNNING_COST}"] + outputs[f"final_{FINAL_COST}"]
    curves = jnp.array([outputs[name] for name in program.request.series])
    return (
        jnp.where(ok, cost, jnp.nan),
        curves.reshape(-1, program.request.days + 1),
        jnp.where(ok, solution.error_estimate, jnp.nan),
    )


def _round(program: ControlProgram, fixed: Numbers, box: Box, steps: Array, task: Task) -> Array:
    applies = ~jnp.isnan(task.excess)
    optimiser = lbfgs(box)

    def objective(coordinates: Array, offset: Array, is_first: Array) -> tuple[Array, Array]:
        values = box.lower + (box.upper - box.lower) * coordinates / box.width
        # The weights are mapped too, since `varied` may be empty.
        runs = jax.vmap(lambda varied, _: one_run(program, fixed, values, varied))
        costs, curves, _ = runs(task.varied, task.weights)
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


@lru_cache(maxsize=16)
def compiled_round(program: ControlProgram) -> Callable[[Numbers, Box, int, Task], Array]:
    """For a batch of tasks: the coordinates that so many steps lead to."""
    batch = jax.vmap(partial(_round, program), (None, None, None, 0))
    return jax.jit(batch, compiler_options=hardware.compiler_options(plain=True))


@lru_cache(maxsize=16)
def compiled_error_estimates(program: ControlProgram) -> Callable[[Numbers, Any, Any], Array]:
    return jax.jit(jax.vmap(lambda *given: one_run(program, *given)[2], (None, 0, 0)))
