"""Writing into arrays inside a loop, without the scatter that a native routine cannot hold."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

AT_ONCE = 16


def put(rows: Array, row: Array, index: Array, fenced: bool) -> Array:
    """`rows` with `row` at `index`.

    When each run of a batch has its own index, vmap would make this a scatter. If `fenced` it is a
    loop over the runs.
    """
    return (_put_fenced if fenced else _put)(rows, row, index)


def _put(rows: Array, row: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)


_put_run_by_run = custom_vmap(_put)


@_put_run_by_run.def_vmap
def _(runs: int, batched: Any, rows: Array, row: Array, index: Array) -> tuple[Array, bool]:
    rows, row = with_runs(runs, batched, (rows, row))
    if not batched[2]:
        return jax.vmap(_put, (0, 0, None))(rows, row, index), True

    def one(run: Array, rows: Array) -> Array:
        def of_run(x: Array) -> Array:
            return lax.dynamic_index_in_dim(x, run, allow_negative_indices=False)

        corner = (run, of_run(index)[0], *[jnp.int32(0)] * (row.ndim - 1))
        return lax.dynamic_update_slice(
            rows, of_run(row)[:, None], corner, allow_negative_indices=False
        )

    return lax.fori_loop(jnp.int32(0), jnp.int32(runs), one, rows), True


# JAX's own derivative of a custom vmap fails when the index is batched.
_put_fenced = jax.custom_jvp(_put_run_by_run.__call__)


@_put_fenced.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _put_fenced(*primals), _put_fenced(tangents[0], tangents[1], primals[2])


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
        return _put(array, value, index)

    # XLA keeps the counter in memory, which would cost more than each write.
    return lax.fori_loop(np.int32(0), np.int32(len(indices)), one, array, unroll=AT_ONCE)


@_put_one_by_one.def_vmap
def _(runs: int, batched: Any, *arrays: Array) -> tuple[Array, bool]:
    array, indices, values = with_runs(runs, batched, arrays)
    indices = indices + array.shape[1] * jnp.arange(runs, dtype=indices.dtype)[:, None]
    return _put_one_by_one(array.ravel(), indices.ravel(), values.ravel()).reshape(
        array.shape
    ), True
