"""Batching: many runs of one function, a cache-sized tile at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import tree_map

from .loops import RUNS


def over_tiles(
    one_run: Callable[[Any, Any], Any],
    shared: Any,
    columns: Any,
    shape: tuple[int, int],
    used: Array,
) -> Any:
    """Apply `one_run` to `shared` and each entry of `columns`, of `shape` (tiles, runs per tile).

    Only the first `used` tiles are computed, so one compiled shape serves any number of runs,
    and a run meets the same machine code whichever batch it is in.
    """
    tiles, width = shape
    one_tile = jax.jit(jax.vmap(one_run, (None, 0), axis_name=RUNS, axis_size=width))

    def tile_at(index: Array | int) -> Any:
        return tree_map(lambda column: column[index], columns)

    def fill(index: Array, results: Any) -> Any:
        tile = one_tile(shared, tile_at(index))
        return tree_map(
            lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, index, 0),
            results,
            tile,
        )

    if tiles == 1:
        return tree_map(lambda x: x[None], one_tile(shared, tile_at(0)))
    layout = one_tile.eval_shape(shared, tile_at(0))
    empty = tree_map(lambda leaf: jnp.zeros((tiles, *leaf.shape), leaf.dtype), layout)
    return lax.fori_loop(0, used, fill, empty)
