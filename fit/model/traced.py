"""What a posterior's model expects, inside compiled code that takes gradients in reverse mode."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.simulators.batching import tiled
from ...engine.simulators.fusing import Route
from ...engine.simulators.single_run import SolverSpec
from ...kernels.compartmental.system import Mode
from .forward_mode import ForwardMode, Lane, run_lane
from .likelihood import Likelihood
from .simulator import Simulator

# Up to so many keys, a lane for each in the fused kernel is quicker than XLA's reverse mode, whose
# loops dispatch each small operation by itself.
MOST_FUSED_KEYS = 64


class FusedCurves(NamedTuple):
    """The fused kernel of forward mode on a CPU, as a function that JAX can reverse."""

    route: Route
    keys: int

    @classmethod
    def of(cls, forward: ForwardMode) -> "FusedCurves | None":
        """None where XLA is the better choice."""
        keys = len(forward.solver.keys)
        if forward.shape.least or keys > MOST_FUSED_KEYS:
            return None
        narrow = forward.shape._replace(vectors=min(forward.shape.vectors, 1 + (keys > 4)))
        kernel = tiled(_without_error_estimate, narrow, forward.solver)
        route = kernel.route(forward.shared, (np.zeros((1, keys)), np.zeros(1, np.int32)))
        return None if route.obstacle else cls(route, keys)

    @property
    def _lanes(self) -> int:
        width = self.route.native.width
        return -(-self.keys // width) * width

    def arguments(self, forward: ForwardMode) -> Any:
        """What a call must be given at run time."""
        from ...kernels.fused import from_xla

        return from_xla.header(self.route.native, self._lanes), forward.shared

    def __call__(self, arguments: Any, values: Array) -> tuple[list[Array], Array]:
        """One run's series, and its status."""
        from ...kernels.fused import from_xla

        def forward(arguments: Any, values: Array) -> Any:
            header, shared = arguments
            lanes = jnp.tile(values, (self._lanes, 1)), np.arange(self._lanes)
            leaves = jax.tree.leaves((shared, lanes))
            route = self.route
            curves, slopes, status = from_xla.call(
                route.native, route.traced, header, leaves, self._lanes
            )
            result = [curve[0] for curve in curves], status[0]
            return result, [slope[: self.keys] for slope in slopes]

        def backward(slopes: list[Array], cotangents: Any) -> tuple[None, Array]:
            gradient = jnp.zeros(self.keys)
            for slope, cotangent in zip(slopes, cotangents[0], strict=True):
                gradient += (slope * cotangent).reshape(self.keys, -1).sum(1)
            return None, gradient

        function = jax.custom_vjp(lambda arguments, values: forward(arguments, values)[0])
        function.defvjp(forward, backward)
        return function(arguments, values)


def _without_error_estimate(solver: SolverSpec, shared: Any, own: Any) -> Any:
    """A sampler checks its steps now and then, so the coarse solve is not compiled."""
    result = run_lane(solver, None, shared, Lane(*own, own_numbers={}))
    return result.curves, result.slopes, result.status


class RunReport(NamedTuple):
    # Whether the values are possible, and their run ended well.
    ok: Array
    error_estimate: Array


class TracedSimulator(NamedTuple):
    """All of a `Simulator` that is compiled in."""

    solver: SolverSpec
    substeps: int
    fused: FusedCurves | None

    @classmethod
    def of(cls, simulator: Simulator, may_fuse: bool) -> "TracedSimulator":
        """A fused one has no error estimate."""
        forward = simulator.forward_mode
        fused = FusedCurves.of(forward) if may_fuse else None
        return cls(forward.solver.in_mode(Mode.REVERSE), forward.substeps, fused)

    def expected(
        self, likelihood: Likelihood, fixed: Any, values: Array, fused_arguments: Any = None
    ) -> tuple[Array, RunReport]:
        """By observation, for one vector of `values`."""
        if self.fused:
            curves, status = self.fused(fused_arguments, values)
            error_estimate = jnp.zeros(())
        else:
            outputs, status, error_estimate = self.solver.solve(fixed, values, self.substeps)
            curves = [outputs[name] for name in likelihood.model.names]
        ok = self.solver.is_ok(fixed, values, status)
        return expected_of_run(likelihood, curves, values), RunReport(ok, error_estimate)


def expected_of_run(likelihood: Likelihood, curves: list[Array], values: Array) -> Array:
    """By observation, from one run's series."""
    reported = likelihood.model.report(curves, values)
    return likelihood.observations.expected_from([curve[None] for curve in reported])[0]
