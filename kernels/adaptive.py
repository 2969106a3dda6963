"""One stride by diffrax's adaptive solvers."""

from typing import Any

import diffrax
import jax.numpy as jnp
from jax import Array

from .system import State, System


class _FromOneDay(diffrax.PIDController):
    """Tries a whole day first. Given as `dt0`, that would be checked by a call back to the host."""

    def init(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Any,
        dt0: Any,
        args: Any,
        func: Any,
        error_order: Any,
    ) -> Any:
        return super().init(terms, t0, t1, y0, jnp.ones_like(t0), args, func, error_order)


def solve(
    system: System,
    t0: Array,
    t1: Array,
    state: State,
    args: Any,
    tolerance: float,
    stiff: bool,
    forward: bool,
) -> tuple[State, Array]:
    # Local errors add up and grow, hence the margin. The control is relative even for tiny
    # values, since a trough of one in a trillion sets the time of the next wave.
    rtol = max(tolerance * 1e-3, 8 * float(jnp.finfo(t0.dtype).eps))
    controller = _FromOneDay(rtol=rtol, atol=1e-20 * system.population)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(system.field),
        diffrax.Kvaerno5() if stiff else diffrax.Tsit5(),
        t0,
        t1,
        None,
        state,
        args,
        stepsize_controller=controller,
        max_steps=4096 if stiff else 512,
        adjoint=diffrax.ForwardMode() if forward else diffrax.RecursiveCheckpointAdjoint(),
        throw=False,
    )
    ends: Any = solution.ys
    solved = jnp.asarray(solution.result == diffrax.RESULTS.successful)
    return tuple(y[0] for y in ends), solved
