"""One run as a pure JAX function."""

import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from ...kernels.compartmental.steppers import Daily, Stepper
from ...kernels.compartmental.system import Request, Solution, Status, cast
from ...kernels.compartmental.time_loop import integrate
from ..common.errors import EpibatchWarning, InputError, located
from ..problem import feasibility
from ..problem.compartmental import Problem
from ..problem.dynamics import Dynamics
from ..problem.equations import Equations
from ..problem.numbers import Numbers
from ..scenario.scenario import Scenario, as_scenario
from .ode import adaptive_steppers


def simulate(
    scenario: Scenario | str | Path, values: Mapping[str, Any] | None = None
) -> dict[str, Array]:
    """Compute one run of the `ode` or `discrete` engine, as a pure JAX function.

    `jit`, `vmap` and `grad` all apply to `values`. It computes in the precision that JAX is set
    to, and warns if that is float32 while the scenario asks for float64. Under a transformation
    it cannot change solvers by itself, so give a stiff model `solver = "kvaerno5"`.

    Args:
        scenario: A scenario, or the path of its file. Its sweep is not used.
        values: Numbers under a parameter's name or a dotted key.

    Returns:
        The outputs by name. A run that fails gives NaN, in its gradient too; and so do traced
        values that `run` would refuse.

    Examples:
        >>> scenario = Scenario(model="sir", days=300, output={"peak": ["I"]})
        >>> with jax.enable_x64():
        ...     slope = jax.grad(lambda beta: simulate(scenario, {"beta": beta})["peak_I"])(0.3)
        >>> round(float(slope), 2)
        0.89
    """
    scenario, values = as_scenario(scenario), dict(values or {})
    spec, dtype = scenario.spec, jnp.result_type(float)
    if spec.precision != dtype.name == "float32":
        warnings.warn(
            "simulate follows JAX's precision, which is float32. For float64 call "
            "jax.config.update('jax_enable_x64', True); or set precision = 'float32'.",
            EpibatchWarning,
            stacklevel=2,
        )
    with located(scenario.origin):
        if spec.traits.is_random:
            raise InputError(
                f"simulate is for the ode and discrete engines; for {spec.engine} use run"
            )
        problem = Problem(scenario, values)
        if not any(isinstance(value, Tracer) for value in values.values()):
            feasibility.check(problem, {key: np.reshape(x, 1) for key, x in values.items()})
    given = {key: jnp.asarray(value, dtype) for key, value in values.items()}
    numbers = problem.fixed | problem.by_full_key(given)
    if spec.triggers:
        numbers |= _without_gradient(problem.by_full_key(given))
    numbers = cast(numbers, dtype)

    first, *others = [Daily()] if spec.traits.is_daily else adaptive_steppers(problem)

    def attempt(stepper: Stepper) -> Solution:
        return differentiable_run(
            numbers, problem.dynamics, problem.request, spec.tolerance, stepper, 1
        )

    solution = attempt(first)
    for stepper in others:
        # A traced status cannot choose a solver without compiling both for everybody.
        if not isinstance(solution.status, Tracer) and solution.status == Status.SOLVER_FAILED:
            solution = attempt(stepper)
    return solution.values


NO_GRADIENT = (
    "a run with triggers has no gradient here: a small change can add or remove a whole switch. "
    "Sweep its numbers instead, or put the switch days in a schedule, which can be fitted."
)


@jax.custom_jvp
def _without_gradient(values: dict[str, Array]) -> dict[str, Array]:
    return values


@_without_gradient.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise InputError(NO_GRADIENT)


@partial(jax.jit, static_argnums=(1, 2, 3, 4, 5))
def differentiable_run(
    values: Numbers,
    dynamics: Dynamics,
    request: Request,
    tolerance: float,
    stepper: Stepper,
    substeps: int,
) -> Solution:
    """One run, whose results are NaN if it fails or if its numbers are not feasible."""
    dtype = jnp.result_type(float)
    solution = integrate(
        Equations(dynamics, values).system(), stepper, request, tolerance, substeps
    )
    good = (solution.status == Status.GOOD) & feasibility.holds(dynamics, values)
    # The numbers' sum spoils the gradient too, and no NaN has to pass back through the solver.
    spoiler = jnp.where(good, 0, jnp.nan).astype(dtype) * sum(map(jnp.sum, jax.tree.leaves(values)))
    results = {name: jnp.where(good, x, 0) + spoiler for name, x in solution.values.items()}
    return solution._replace(values=results)
