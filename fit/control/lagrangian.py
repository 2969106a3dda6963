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
from jaxtyping import Float

from ...engine.common import hardware
from ...engine.problem.dynamics import Dynamics
from ...engine.problem.equations import Equations
from ...engine.problem.numbers import Numbers
from ...kernels.compartmental.steppers import Daily, PairedRK4
from ...kernels.compartmental.system import Request, Status
from ...kernels.compartmental.time_loop import integrate
from ..optimisers.coordinates import Box, library
from ..optimisers.first_order import lbfgs
from .goal import FINAL_COST, RUNNING_COST


class Program(NamedTuple):
    """All that is compiled in."""

    dynamics: Dynamics
    request: Request
    substeps: int
    # For each control: its key, where it begins in the vector, and its shape.
    parts: tuple[tuple[str, int, int, tuple[int, ...]], ...]


class Task(NamedTuple):
    """One plan's numbers for one round, over the draws that it attends to."""

    coordinates: Float[Array, " control"]
    varied: dict[str, Float[Array, " draw"]]
    # Each draw's weight in the cost, which also scales the cost to about 1.
    weights: Float[Array, " draw"]
    limits: Float[Array, " limit"]
    scales: Float[Array, " limit"]
    # The excess at `coordinates` by an accurate solve, or NaN where no limit applies.
    excess: Float[Array, "draw limit day"]
    multipliers: Float[Array, "draw limit day"]
    penalty: Float[Array, ""]


def excess_of(curves: Any, limits: Any, scales: Any) -> Any:
    """How far `curves` pass their limits, as a share. Above them it is a logarithm, which makes a
    line of an epidemic's growth."""
    xp, share = library(curves), (curves - limits[..., None]) / scales[..., None]
    return xp.where(share > 0, xp.log1p(xp.where(share > 0, share, 0)), share)


def one_run(
    program: Program, fixed: Numbers, values: Array, varied: dict[str, Array]
) -> tuple[Array, Array, Array]:
    """The cost, the limited outputs by day, and the gap to the twin. NaN if the run fails."""
    own = {key: values[low:high].reshape(shape) for key, low, high, shape in program.parts}
    system = Equations(program.dynamics, fixed | varied | own).system()
    stepper = Daily() if program.dynamics.discrete else PairedRK4()
    found, status, gap = integrate(system, stepper, program.request, 1e-3, program.substeps)
    spoiler = jnp.where(status == Status.GOOD, 0, jnp.nan)
    curves = jnp.array([found[name] for name in program.request.series])
    cost = found[f"final_{RUNNING_COST}"] + found[f"final_{FINAL_COST}"]
    return cost + spoiler, curves.reshape(-1, program.request.days + 1), gap + spoiler


def _round(program: Program, fixed: Numbers, box: Box, steps: Array, task: Task) -> Array:
    applies, optimiser = ~jnp.isnan(task.excess), lbfgs(box)

    def objective(coordinates: Array, offset: Array, is_first: Array) -> tuple[Array, Array]:
        values = box.lower + (box.upper - box.lower) * coordinates / box.width
        runs = jax.vmap(lambda varied, _: one_run(program, fixed, values, varied))
        costs, curves, _ = runs(task.varied, task.weights)
        excess = excess_of(jnp.where(applies, curves, 0), task.limits, task.scales)
        # The steps here are long. Their error at the first point is taken off at all the others.
        offset = jnp.where(is_first, lax.stop_gradient(task.excess - excess), offset)
        pushes = jnp.where(applies, task.multipliers + task.penalty * (excess + offset), 0)
        return task.weights @ costs + jnp.sum(jnp.maximum(pushes, 0) ** 2) / (
            2 * task.penalty
        ), offset

    def step(number: Array, carry: Any) -> Any:
        here, offset, state = carry
        (value, offset), gradient = jax.value_and_grad(objective, has_aux=True)(
            here, offset, number == 0
        )
        value = jnp.where(jnp.isfinite(gradient).all(), value, jnp.nan)
        move, state = optimiser.update(gradient, state, here, value=value)
        return box.projected(here + move), offset, state

    first = task.coordinates, jnp.zeros_like(task.excess), optimiser.init(task.coordinates)
    return lax.fori_loop(0, steps, step, first)[2].anchor


@lru_cache(maxsize=16)
def compiled_round(program: Program) -> Callable[[Numbers, Box, int, Task], Array]:
    """For a batch of tasks: the coordinates that so many steps lead to."""
    batch = jax.vmap(partial(_round, program), (None, None, None, 0))
    return jax.jit(batch, compiler_options=hardware.compiler_options(plain=True))


@lru_cache(maxsize=16)
def compiled_gaps(program: Program) -> Callable[[Numbers, Any, Any], Array]:
    return jax.jit(jax.vmap(lambda *given: one_run(program, *given)[2], (None, 0, 0)))
