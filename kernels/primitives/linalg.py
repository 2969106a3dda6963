"""Linear systems, dominant eigenvalues and steady states, batched and differentiable."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Float

from .indexing import with_runs

SQUARINGS = 40
# jaxlib spreads a larger batch of LAPACK calls over its threads, and waits for them on one of those
# threads. If every worker does so at once, they all wait for ever.
MOST_LAPACK_WORK = 50_000


def lapack_batch(size: int, columns: int = 1) -> int:
    """How many linear systems a CPU may solve in one call."""
    return max(1, MOST_LAPACK_WORK // (size**2 * (size + columns)))


def solve(matrix: Float[Array, "n n"], right: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """matrix⁻¹ right, for a vector or a matrix `right`. It is safe under vmap on all workers."""
    columns, fixed = right.reshape(len(right), -1), lax.stop_gradient(matrix)
    solution = lax.custom_linear_solve(
        lambda x: jnp.matmul(matrix, x, precision="highest"),
        columns,
        solve=lambda _, b: _solve_each(fixed, b),
        transpose_solve=lambda _, b: _solve_each(fixed.T, b),
    )
    return solution.reshape(right.shape)


@custom_vmap
def _solve_each(matrices: Array, columns: Array) -> Array:
    """Over any leading axes."""
    flat = tuple(x.reshape(-1, *x.shape[-2:]) for x in (matrices, columns))
    most = lapack_batch(*columns.shape[-2:])
    if len(flat[0]) <= most:
        return jnp.linalg.solve(matrices, columns)

    def in_pieces(*pairs: Array) -> Array:
        return lax.map(lambda pair: jnp.linalg.solve(*pair), pairs, batch_size=most)

    solved = lax.platform_dependent(*flat, cpu=in_pieces, default=jnp.linalg.solve)
    return solved.reshape(columns.shape)


@_solve_each.def_vmap
def _(runs: int, batched: Any, *arrays: Array) -> tuple[Array, bool]:
    return _solve_each(*with_runs(runs, batched, arrays)), True


def perron_root(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """The spectral radius of a matrix without negative entries.

    A high power of the matrix projects onto its dominant part. Unlike an eigendecomposition, that
    has a finite gradient when other eigenvalues repeat, as they do for identical zones.
    """
    if len(matrix) == 1:
        return matrix[0, 0]
    fixed = lax.stop_gradient(matrix)
    scale = jnp.where(fixed.max() > 0, fixed.max(), 1)

    def square(_: Array, power: Array) -> Array:
        squared = jnp.matmul(power, power, precision="highest")
        return squared / squared.max()

    # The shift makes the root the only eigenvalue of its size, even if infection goes in a cycle.
    power = lax.fori_loop(0, SQUARINGS, square, fixed / scale + 0.1 * jnp.eye(len(matrix)))
    return jnp.sum(matrix * power.T) / jnp.trace(power)


def settle(slopes: Callable[[Array], Array], start: Array) -> Array:
    """Where `start` comes to rest, by implicit steps that grow from a day to ten thousand years.

    Newton's method would fail wherever a total is conserved; these steps keep every such total.
    """

    def step(number: Array, state: Array) -> Array:
        jacobian = jax.jacfwd(slopes)(state).reshape(state.size, state.size)
        length = 3.0 ** jnp.minimum(number, 14)
        move = solve(jnp.eye(state.size) / length - jacobian, slopes(state).ravel())
        return state + move.reshape(state.shape)

    return lax.fori_loop(0, 22, step, start)
