"""Writing into arrays inside a loop, without the scatter that a native routine cannot hold."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

AT_ONCE = 16


def put(rows: Array, row: Array, index: Array) -> Array:
    """`rows` with `row` at `index`."""
    return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)


def at(rows: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, index, 0, False, allow_negative_indices=False)


def with_runs(runs: int, batched: Sequence[bool], arrays: Sequence[Array]) -> list[Array]:
    """In a rule for vmap: the arrays, each with a first axis of runs."""
    pairs = zip(arrays, batched, strict=False)
    return [x if has_runs else jnp.broadcast_to(x, (runs, *x.shape)) for x, has_runs in pairs]


def taken(values: Array, indices: Array) -> Array:
    """`values` at `indices`, which are known to be in range. A single value holds for all."""
    if values.ndim == 0:
        return values
    return values.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put_each(array: Array, indices: Array, values: Array, fenced: bool) -> Array:
    """`array` with `values` at `indices`, which are distinct.

    If `fenced`, their number should be a multiple of AT_ONCE, or XLA copies the whole array.
    """
    if fenced:
        return _put_one_by_one(array, indices, values)
    return array.at[indices].set(values, mode="promise_in_bounds", unique_indices=True)


@custom_vmap
def _put_one_by_one(array: Array, indices: Array, values: Array) -> Array:
    def one(number: Array, array: Array) -> Array:
        value, index = (
            lax.dynamic_index_in_dim(x, number, 0, False, allow_negative_indices=False)
            for x in (values, indices)
        )
        return put(array, value, index)

    # XLA keeps the counter in memory, which would cost more than each write.
    return lax.fori_loop(np.int32(0), np.int32(len(indices)), one, array, unroll=AT_ONCE)


@_put_one_by_one.def_vmap
def _(runs: int, batched: Any, *arrays: Array) -> tuple[Array, bool]:
    array, indices, values = with_runs(runs, batched, arrays)
    indices = indices + array.shape[1] * jnp.arange(runs, dtype=indices.dtype)[:, None]
    return _put_one_by_one(array.ravel(), indices.ravel(), values.ravel()).reshape(
        array.shape
    ), True
