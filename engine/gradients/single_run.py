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
from jax.tree_util import tree_map

from ...kernels.compartmental.steppers import Adaptive, Daily
from ...kernels.compartmental.system import Mode, Outputs, Status, cast
from ...kernels.primitives.either_mode import Run, in_either_mode, with_derivative
from ...kernels.primitives.jax_internals import is_traced
from ..common.errors import EpibatchWarning, InputError, located
from ..compiling.layout import layout_for
from ..io.inputs import Inputs
from ..population.by_place import keyed_by_place
from ..population.strata import Strata
from ..problem import feasibility
from ..problem.compartmental import Problem
from ..problem.values.numbers import Numbers
from ..scenario.scenario import Scenario, as_scenario
from ..simulators.ode import adaptive_steppers
from ..simulators.resolutions import allowed_error_estimate
from .reverse_mode import FusedAdjoint, OneRun
from .solver import SolverSpec

# Fixed steps meet no tighter tolerances than these in good time: without kinks, and with them.
TIGHTEST_SMOOTH, TIGHTEST_KINKED = 1e-9, 1e-5
# Up to so many values, a run in forward mode for each is quicker than one that can be reversed.
MOST_FOR_FORWARD_MODE = 16
NO_GRADIENT = (
    "a run with triggers has no gradient here: a small change can add or remove a whole switch. "
    "Sweep its numbers instead, or put the switch days in a schedule."
)


def simulate(
    scenario: Scenario | str | Path, values: Mapping[str, Any] | None = None
) -> dict[str, Array]:
    """Compute one run of the `ode` or `discrete` engine, as a pure JAX function.

    `jit`, `vmap`, `grad`, `jacfwd` and `hessian` all apply to `values`. It computes in the
    precision that JAX is set to, and warns if that is float32 while the scenario asks for float64.
    Under a transformation it cannot change solvers by itself, so give a stiff model
    `solver = "kvaerno5"`.

    Args:
        scenario: A scenario, or the path of its file. Its sweep is not used.
        values: Numbers under a parameter's name or a dotted key. Values by zone or age are an
            array in the order of the places, or a table by their names: a dictionary, a Series or
            a DataFrame with a row for each zone. A place that a table leaves out keeps its value.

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
        inputs = Inputs(scenario.find, spec.files)
        keys, pieces = keyed_by_place(values, Strata(scenario, inputs).axes)
        problem = Problem(scenario, keys, inputs=inputs)
        if not any(map(is_traced, pieces)):
            columns = np.concatenate([np.zeros(0), *pieces])[:, None]
            feasibility.check(problem, dict(zip(keys, columns, strict=True)))
    vector = jnp.concatenate([jnp.zeros(0, dtype), *pieces], dtype=dtype)
    fixed = cast(problem.fixed, dtype)
    return differentiable_outputs(problem, fixed, vector)


def differentiable_outputs(problem: Problem, fixed: Numbers, values: Array) -> Outputs:
    """One run, to the tolerance, for any transformation of JAX. `values` are by varied key."""
    steppers = [Daily()] if problem.spec.traits.is_daily else adaptive_steppers(problem)
    first, *others = (SolverSpec.of(problem, stepper) for stepper in steppers)
    if _suits_the_adjoint(problem, values):
        reverse = FusedAdjoint.of(first, layout_for(problem))
        allowed = allowed_error_estimate(problem)
        outputs, status = _run_with_adjoint(reverse, allowed, first, fixed, values)
        others = [first, *others]
    else:
        outputs, status = _differentiable_run(first, fixed, values)
    for solver in others:
        # A traced status cannot choose a solver without compiling both for everybody.
        if not is_traced(status) and status == Status.SOLVER_FAILED:
            outputs, status = _differentiable_run(solver, fixed, values)
    return outputs


def _suits_the_adjoint(problem: Problem, values: Array) -> bool:
    """Otherwise diffrax integrates, and gives the gradient too."""
    spec = problem.spec
    tightest = TIGHTEST_SMOOTH if problem.dynamics.smooth else TIGHTEST_KINKED
    has_fixed_steps = spec.solver == "auto" and spec.tolerance >= tightest
    if spec.triggers or problem.dynamics.courses or not has_fixed_steps:
        return False
    return len(values) > 0 and values.dtype == np.float64 and not layout_for(problem).obstacle


@partial(jax.jit, static_argnums=(0, 1, 2))
def _run_with_adjoint(
    reverse: FusedAdjoint, allowed_error: float, solver: SolverSpec, fixed: Numbers, values: Array
) -> tuple[Outputs, Array]:
    """`solver` serves forward mode, and derivatives of higher order."""

    def by_fixed_steps(fixed: Numbers, values: Array) -> tuple[Outputs, Array]:
        substeps = reverse.substeps_for(fixed, values, allowed_error)
        outputs, status, ok = reverse(fixed, OneRun(values, {}, jnp.maximum(substeps, 1)))
        status = jnp.where(substeps > 0, status, jnp.int8(Status.SOLVER_FAILED))
        return _nan_unless(ok & (substeps > 0), outputs, values), status

    return in_either_mode(by_fixed_steps, partial(_differentiable_run, solver))(fixed, values)


def _nan_unless(ok: Array, outputs: Outputs, values: Array) -> Outputs:
    # Through the sine it reaches derivatives of every order, and no NaN passes the solver.
    nan_if_failed = jnp.where(ok, 0, jnp.nan).astype(values.dtype) * jnp.sin(values.sum())
    return {name: jnp.where(ok, x, 0) + nan_if_failed for name, x in outputs.items()}


def _outputs_or_nan(solver: SolverSpec, fixed: Numbers, values: Array) -> tuple[Outputs, Array]:
    """The outputs, which are NaN if the run fails or is infeasible; and the status."""
    solution = solver.solve(fixed, values)
    ok = solver.is_ok(fixed, values, solution.status)
    return _nan_unless(ok, solution.values, values), solution.status


@partial(jax.jit, static_argnums=0)
def _differentiable_run(solver: SolverSpec, fixed: Numbers, values: Array) -> tuple[Outputs, Array]:
    """diffrax's quick loops serve one mode each, and which is wanted shows only after tracing."""
    forward = partial(_outputs_or_nan, solver.in_mode(Mode.FORWARD))
    if solver.dynamics.timeline.measures:
        return with_derivative(forward, _refuse_derivative)(fixed, values)
    if not isinstance(solver.stepper, Adaptive):
        return forward(fixed, values)
    if len(values) <= MOST_FOR_FORWARD_MODE:
        return _by_its_jacobian(forward)(fixed, values)

    def derivative(fixed: Numbers, values: Array, direction: Array) -> tuple[Any, Any, Array]:
        either_way = partial(_outputs_or_nan, solver.in_mode(Mode.BOTH), fixed)
        return jax.jvp(either_way, (values,), (direction,), has_aux=True)

    return with_derivative(forward, derivative)(fixed, values)


def _by_its_jacobian(run: Run) -> Run:
    """`run`, which has only a forward mode, for either mode and to any order.

    Its derivative is a product with its Jacobian, which JAX can reverse.
    """

    def with_jacobian(fixed: Numbers, values: Array) -> tuple[Any, Array]:
        def results_twice(values: Array) -> Any:
            results, status = run(fixed, values)
            return results, (results, status)

        jacobian, (results, status) = jax.jacfwd(results_twice, has_aux=True)(values)
        return (results, jacobian), status

    def derivative(fixed: Numbers, values: Array, direction: Array) -> tuple[Any, Any, Array]:
        (results, jacobian), status = _by_its_jacobian(with_jacobian)(fixed, values)
        return results, tree_map(lambda x: (x * direction).sum(-1), jacobian), status

    return with_derivative(run, derivative)


def _refuse_derivative(*arguments: Any) -> tuple[Any, Any, Array]:
    raise InputError(NO_GRADIENT)
