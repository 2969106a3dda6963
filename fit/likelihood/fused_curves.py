"""The fused kernel's curves as a function that JAX can differentiate, for a sampler on a CPU.

Each key's derivative is a lane in forward mode. For a few dozen keys that is several times faster
than XLA's reverse mode, whose loops dispatch each small operation by itself.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.simulators.batching import tiled
from ...engine.simulators.fusing import Route
from .predictor import Predictor, Solve, with_slope
from .reporting import Reporting

MOST_KEYS = 64


def _without_twin(solve: Solve, shared: Any, lane: Any) -> Any:
    return with_slope(solve, None, shared, (*lane, {}))[:3]


class FusedCurves(NamedTuple):
    route: Route
    keys: int

    @classmethod
    def of(cls, predictor: Predictor) -> "FusedCurves | None":
        """None where XLA is the better choice."""
        layout, keys = predictor.layout, len(predictor.problem.varied)
        if layout.least or keys > MOST_KEYS:
            return None
        narrow = layout._replace(vectors=min(layout.vectors, 1 + (keys > 4)))
        kernel = tiled(_without_twin, narrow, predictor.solve._replace(reporting=Reporting()))
        route = kernel.route(predictor.shared, (np.zeros((1, keys)), np.zeros(1, np.int32)))
        return None if route.obstacle else cls(route, keys)

    @property
    def _lanes(self) -> int:
        return -(-self.keys // self.route.native.width) * self.route.native.width

    def arguments(self, predictor: Predictor) -> Any:
        """What a call must be given at run time."""
        from ...kernels.fused import from_xla

        return from_xla.header(self.route.native, self._lanes), predictor.shared

    def __call__(self, arguments: Any, values: Array) -> tuple[list[Array], Array]:
        """One run's series, and its status."""
        from ...kernels.fused import from_xla

        route, keys = self

        def forward(arguments: Any, values: Array) -> Any:
            header, shared = arguments
            lanes = jnp.tile(values, (self._lanes, 1)), np.arange(self._lanes)
            given = jax.tree.leaves((shared, lanes))
            found, changes, status = from_xla.call(
                route.native, route.traced, header, given, self._lanes
            )
            return ([x[0] for x in found], status[0]), [x[:keys] for x in changes]

        def backward(changes: Any, pulls: Any) -> tuple[None, Array]:
            pairs = zip(changes, pulls[0], strict=True)
            return (
                None,
                jnp.stack([(x * pull).reshape(keys, -1).sum(1) for x, pull in pairs]).sum(0),
            )

        function = jax.custom_vjp(lambda *given: forward(*given)[0])
        function.defvjp(forward, backward)
        return function(arguments, values)
