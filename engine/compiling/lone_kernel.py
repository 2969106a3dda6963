"""A fused kernel of one run, as a function that JAX can trace and map."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jax.tree_util import tree_leaves, tree_map

from ...kernels.primitives.indexing import with_runs
from ...kernels.primitives.loops import IS_FUSED
from .batching import tiled
from .fusing import Route
from .layout import BatchShape


class LoneKernel:
    """`one_run(*static, shared, own)`. Under `vmap`, all the runs are one call or one launch.

    Where it cannot be fused, or is part of a larger kernel, the function itself is traced.
    """

    def __init__(self, one_run: Callable[..., Any], layout: BatchShape, *static: Hashable) -> None:
        self._one_run = partial(one_run, *static)
        lone = layout._replace(tiles=1, width=1, vectors=1, is_lone=True)
        self._kernel = tiled(one_run, lone, *static)

    def route(self, shared: Any, own: Any) -> Route:
        return self._kernel.route(shared, own, axes=0)

    def __call__(self, shared: Any, own: Any) -> Any:
        if IS_FUSED.get():
            return self._one_run(shared, own)
        route = self.route(shared, own)
        if route.obstacle:
            return self._one_run(shared, own)
        rows = [jax.numpy.expand_dims(x, 0) for x in tree_leaves(own)]
        return tree_map(lambda x: x[0], _for_many(route)(tree_leaves(shared), rows))


def _for_many(route: Route) -> Callable[[list[Any], list[Any]], Any]:
    """A function of the shared leaves, and of the others by run."""

    @custom_vmap
    def for_many(shared: list[Any], own: list[Any]) -> Any:
        return route.within_jit([*shared, *own], len(own[0]))

    @for_many.def_vmap
    def _(count: int, is_mapped: Any, shared: list[Any], own: list[Any]) -> tuple[Any, Any]:
        own = with_runs(count, is_mapped[1], own)
        if any(is_mapped[0]):
            shared = with_runs(count, is_mapped[0], shared)
            results = lax.map(lambda pair: for_many(*pair), (shared, own))
        else:
            runs = count * own[0].shape[1]
            results = for_many(shared, [x.reshape(runs, *x.shape[2:]) for x in own])
            results = tree_map(lambda x: x.reshape(count, runs // count, *x.shape[1:]), results)
        return results, tree_map(lambda _: True, results)

    return for_many
