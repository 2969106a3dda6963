"""Dominant eigenvalues and steady states, in forms that can be batched and differentiated."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

SQUARINGS = 40


def perron_root(matrix: Array) -> Array:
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
        move = jnp.linalg.solve(jnp.eye(state.size) / length - jacobian, slopes(state).ravel())
        return state + move.reshape(state.shape)

    return lax.fori_loop(0, 22, step, start)
