"""Writing one row of an array inside a time loop."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap


def put(rows: Array, row: Array, index: Array, fenced: bool) -> Array:
    """`rows` with `row` at `index`.

    When each run of a batch has its own index, vmap makes this a scatter, which a native routine
    cannot hold. So there it is a loop over the runs.
    """
    return (_put_run_by_run if fenced else _put)(rows, row, index)


def _put(rows: Array, row: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)


_put_run_by_run = custom_vmap(_put)


@_put_run_by_run.def_vmap
def _(runs: int, batched: Any, rows: Array, row: Array, index: Array) -> tuple[Array, bool]:
    rows, row = (
        x if has_runs else jnp.broadcast_to(x, (runs, *x.shape))
        for x, has_runs in zip((rows, row), batched, strict=False)
    )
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
