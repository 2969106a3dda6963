"""Gamma variates from the counter hash."""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .binomial import COUNTERS
from .loops import any_run, bounded_while, in_each_cell
from .random import Key, bits, fraction

# Beyond this shape, the variate over its mean is 1 to nine digits.
LARGEST_SHAPE = 1e20
# Each takes three counters, and fails once in twenty times at worst.
MOST_ATTEMPTS = (COUNTERS - 1) // 3


def unit_gamma(key: Key, stream: Any, shape: Float[Array, "*cells"]) -> Float[Array, "*cells"]:
    """With the mean 1 and the variance 1 / `shape`. Each `stream` is independent.

    By Marsaglia and Tsang (2000), whose method needs a shape of 1 or more. So it draws at the shape
    plus 1, and a power of a uniform number brings that back.
    """
    counter = jnp.asarray(stream).astype(jnp.uint32) * jnp.uint32(COUNTERS)
    return in_each_cell(partial(_unit_gamma, key), counter, shape)


def _unit_gamma(key: Key, counter: Array, shape: Array) -> Array:
    counter, shape = jnp.broadcast_arrays(counter, shape)
    is_random = (shape > 0) & (shape < LARGEST_SHAPE)
    shape = jnp.where(is_random, shape, 1)
    centre = shape + 2 / 3
    width = 1 / jnp.sqrt(9 * centre)

    def uniform(number: Any) -> Array:
        return fraction(bits(key, counter + number))

    def attempt(carry: Any) -> Any:
        number, wanted, variate = carry
        normal = jnp.sqrt(-2 * jnp.log(uniform(number))) * jnp.cos(math.tau * uniform(number + 1))
        step = jnp.maximum(width * normal, -1)
        cube = (1 + step) ** 3
        # That is 1 − cube + log(cube), in a form that keeps its digits at a large shape.
        shortfall = 3 * (jnp.log1p(step) - step) - step**2 * (3 + step)
        is_taken = wanted & (jnp.log(uniform(number + 2)) < normal**2 / 2 + centre * shortfall)
        return number + 3, wanted & ~is_taken, jnp.where(is_taken, centre * cube, variate)

    first = jnp.uint32(1), is_random, centre
    variate = bounded_while(lambda carry: any_run(carry[1]), attempt, first, MOST_ATTEMPTS)[-1]
    return jnp.where(is_random, variate * jnp.exp(jnp.log(uniform(0)) / shape) / shape, 1)
