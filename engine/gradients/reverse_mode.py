"""A run whose gradient comes from its adjoint. The run and the adjoint are each a fused kernel."""

from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...kernels.compartmental import adjoint
from ...kernels.compartmental.outputs import summarised
from ...kernels.compartmental.steppers import Daily, PairedRK4, UncheckedRK4
from ...kernels.compartmental.system import Mode, Outputs, Request
from ...kernels.compartmental.tape import Tape
from ...kernels.primitives.loops import bounded_while
from ..compiling.layout import BatchShape
from ..compiling.lone_kernel import LoneKernel
from ..problem.values.numbers import Numbers
from ..simulators.ode import KINKED_MARGIN, TRUSTED
from .solver import SolverSpec

# A run that still misses its tolerance with so many steps a day has failed.
MOST_SUBSTEPS = 1024


class OneRun(NamedTuple):
    """What may differ between the runs of a batch."""

    # The gradient is by these.
    values: Any
    # By full key, further numbers.
    own_numbers: dict[str, Any]
    # The steps in a day.
    substeps: Any


class FusedAdjoint(NamedTuple):
    """Of a `solver` with fixed steps and without triggers. It holds all that is compiled in."""

    solver: SolverSpec
    layout: BatchShape

    @classmethod
    def of(cls, solver: SolverSpec, layout: BatchShape) -> Self:
        stepper = Daily() if solver.dynamics.discrete else UncheckedRK4()
        return cls(solver._replace(stepper=stepper), layout._replace(tiles=1, width=1))

    @property
    def backend(self) -> str:
        return "fused"

    def obstacle(self, fixed: Numbers, run: OneRun) -> str:
        """Why it is not fused, or nothing."""
        forward = self._kernel(_taped_run).route(fixed, run)
        if forward.obstacle:
            return forward.obstacle
        series, _, _, tape = forward.results
        return self._kernel(_gradient).route(fixed, (run, tape, series)).obstacle

    def __call__(self, fixed: Numbers, run: OneRun) -> tuple[Outputs, Array, Array]:
        """The outputs; the status; and whether that is good, and the values are possible."""

        def forward(fixed: Numbers, run: OneRun) -> Any:
            series, status, ok, tape = self._kernel(_taped_run)(fixed, run)
            return (series, status, ok), (fixed, run, tape)

        def backward(kept: Any, weights: Any) -> tuple[None, OneRun]:
            fixed, run, tape = kept
            gradient = self._kernel(_gradient)(fixed, (run, tape, weights[0]))
            return None, OneRun(gradient, dict.fromkeys(run.own_numbers), None)

        function = jax.custom_vjp(lambda fixed, run: forward(fixed, run)[0])
        function.defvjp(forward, backward)
        series, status, ok = function(fixed, run)
        return summarised(series, self.solver.request), status, ok

    def substeps_for(self, fixed: Numbers, values: Array, allowed_error: float) -> Array:
        """The fewest steps a day whose error estimate is allowed, or 0 if there are none."""
        if self.solver.dynamics.discrete:
            return jnp.int32(1)
        request = Request(self.solver.request.days, final=self.solver.request.names)
        solver = self.solver._replace(request=request, stepper=PairedRK4())
        kernel = LoneKernel(_fewest_substeps, self.layout, solver, allowed_error)
        return kernel(fixed, lax.stop_gradient(values))

    def _kernel(self, function: Any) -> LoneKernel:
        request = self.solver.request
        all_as_series = Request(request.days, series=request.names)
        return LoneKernel(function, self.layout, self.solver._replace(request=all_as_series))


class ReversedByXla(NamedTuple):
    """The same where no kernel can be fused: JAX reverses the time loop, or diffrax its solver."""

    solver: SolverSpec
    # Its loop must have a fixed length.
    substeps: int
    obstacle: str

    @property
    def backend(self) -> str:
        return f"xla, because {self.obstacle}"

    def __call__(self, fixed: Numbers, run: OneRun) -> tuple[Outputs, Array, Array]:
        fixed |= run.own_numbers
        outputs, status, _ = self.solver.solve(fixed, run.values, self.substeps)
        return outputs, status, self.solver.is_ok(fixed, run.values, status)


ReverseMode = FusedAdjoint | ReversedByXla


def build_reverse_mode(
    solver: SolverSpec, layout: BatchShape, fixed: Numbers, like: OneRun
) -> ReverseMode:
    """For runs `like` this one, at its resolution."""
    fused = FusedAdjoint.of(solver, layout)
    if obstacle := fused.obstacle(fixed, like):
        return ReversedByXla(solver.in_mode(Mode.REVERSE), int(like.substeps), obstacle)
    return fused


def _grid(solver: SolverSpec, run: OneRun) -> adjoint.Grid:
    return adjoint.Grid(solver.stepper, solver.request, solver.tolerance, run.substeps)


def _taped_run(solver: SolverSpec, fixed: Numbers, run: OneRun) -> tuple[Outputs, Any, Any, Tape]:
    fixed |= run.own_numbers
    solution, tape = adjoint.taped_run(solver.system(fixed, run.values), _grid(solver, run))
    return solution.values, solution.status, solver.is_ok(fixed, run.values, solution.status), tape


def _gradient(solver: SolverSpec, fixed: Numbers, own: tuple[OneRun, Tape, Outputs]) -> Array:
    run, tape, weights = own
    system_of = partial(solver.system, fixed | run.own_numbers)
    grid = _grid(solver, run)
    return adjoint.gradient(system_of, run.values, grid, tape, weights, solver.days_vary)


def _fewest_substeps(solver: SolverSpec, allowed: float, fixed: Numbers, values: Array) -> Array:
    """By the rule of the ODE engine."""
    dynamics = solver.dynamics

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        substeps, is_vouched_for, _ = carry
        solution = solver.solve(fixed, values, substeps)
        is_trusted = jnp.any(solution.status == np.flatnonzero(TRUSTED).astype(np.int8))
        is_settled = is_trusted & is_vouched_for & (solution.error_estimate <= allowed)
        is_vouched_for = dynamics.smooth | (solution.error_estimate <= KINKED_MARGIN * allowed)
        return jnp.where(is_settled, substeps, 2 * substeps), is_vouched_for, is_settled

    coarsest = jnp.int32(2 if dynamics.timeline.period == 1 else 1)
    # Impossible values fail at any resolution.
    first = coarsest, jnp.array(dynamics.smooth), ~solver.is_possible(fixed, values)
    attempts = MOST_SUBSTEPS.bit_length() - (coarsest - 1)
    substeps, _, is_settled = bounded_while(lambda carry: ~carry[2], attempt, first, attempts)
    return jnp.where(is_settled, substeps, 0)
