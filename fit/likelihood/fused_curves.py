"""The fused kernel's curves as a function that JAX can differentiate, for a sampler on a CPU.

Each key's derivative is a lane in forward mode. For a few dozen keys that is several times faster
than XLA's reverse mode, whose loops dispatch each small operation by itself.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .predictor import Predictor

MOST_KEYS = 64
# A shorter run is over before a call back to Python would have begun.
FEWEST_DAYS = 50


def fused_curves(predictor: Predictor) -> Callable[[Array], Any] | None:
    """From one run's values to its series and its status; or None if XLA is the better choice."""
    size = len(predictor.problem.varied)
    route = predictor.kernel.route(predictor.shared, (np.zeros((1, size)), np.zeros(1, np.int32)))
    is_short = predictor.problem.request.days < FEWEST_DAYS
    if route.obstacle or predictor.layout.least or size > MOST_KEYS or is_short:
        return None
    curves = route.traced.results[0]

    # Numbers travel as pairs of words: the thread that calls back may not have float64 switched on.
    def on_host(words: Any) -> Any:
        values = np.array(words).view(float).reshape(-1, size)
        lanes = np.repeat(values, size, 0), np.tile(np.arange(size, dtype=np.int32), len(values))
        found, changes, status, _ = route.on_cpu(predictor.shared, lanes, values.size)
        batch = words.shape[:-2]

        def as_words(x: np.ndarray, *lead: int) -> np.ndarray:
            return np.ascontiguousarray(x).view(np.uint32).reshape(*batch, *lead, *x.shape[1:], 2)

        first = [as_words(x[::size]) for x in found]
        return first, [as_words(x, size) for x in changes], status[::size].reshape(batch)

    def called(values: Array) -> Any:
        shapes = [
            [jax.ShapeDtypeStruct((*lead, *x.shape, 2), np.uint32) for x in curves]
            for lead in ((), (size,))
        ]
        results = *shapes, jax.ShapeDtypeStruct((), np.int8)
        words = lax.bitcast_convert_type(values, np.uint32)
        *both, status = jax.pure_callback(on_host, results, words, vmap_method="expand_dims")
        found, changes = jax.tree.map(lambda x: lax.bitcast_convert_type(x, float), both)
        return (found, status), changes

    def pulled_back(changes: Any, pulls: Any) -> tuple[Array]:
        pairs = zip(changes, pulls[0], strict=True)
        return (jnp.sum(jnp.stack([(x * pull).reshape(size, -1).sum(1) for x, pull in pairs]), 0),)

    function = jax.custom_vjp(lambda values: called(values)[0])
    function.defvjp(called, pulled_back)
    return function
