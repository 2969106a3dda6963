"""What lattices and networks share: a state per site, and how sites are first filled."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..primitives import random
from ..primitives.loops import bounded_while
from ..primitives.random import Key

# The states of the living are the positions of their compartments.
IMMUNE = 127


class Transition(NamedTuple):
    source: int
    target: int
    # One for all sites, or one for each.
    rate: Array
    # By the state of a neighbour. None if no contact is needed.
    weights: dict[int, Array] | None


def looked_up(table: dict[int, Array], states: Array) -> Array:
    """The table's value for each state, or 0. A few selections beat a gather."""
    found = jnp.zeros((), next(iter(table.values())).dtype)
    for state, value in table.items():
        found = jnp.where(states == state, value, found)
    return found


def placed(key: Key, counts: Sequence[Array], size: int, leading_immune: bool = False) -> Array:
    """Exactly `counts` sites in each state, at random. The others are immune.

    With `leading_immune`, those are the first sites and not random ones.
    """
    ends = jnp.cumsum(jnp.stack(counts)).astype(jnp.int32)
    index = jnp.arange(size, dtype=jnp.int32)
    first = size - ends[-1] if leading_immune else jnp.int32(0)
    rank = jnp.where(
        index < first, size, shuffled(key, jnp.maximum(index - first, 0), size - first)
    )
    states = jnp.full(size, IMMUNE, jnp.int8)
    for state in reversed(range(len(counts))):
        states = jnp.where(rank < ends[state], jnp.int8(state), states)
    return states


def shuffled(key: Key, index: Array, size: Array) -> Array:
    """A random permutation of 0 … size − 1, at `index`, without a sort.

    A cipher permutes a square. Whatever lands beyond `size` is enciphered again.
    """
    size = jnp.maximum(size, 1)
    side = jnp.maximum(jnp.ceil(jnp.sqrt(size.astype(float))).astype(jnp.int32), random.LEAST_SIDE)

    def again(value: Array) -> Array:
        return jnp.where(value < size, value, random.enciphered(key, value, side))

    # The cipher's cycle through an index leads back to it, and is no longer than the square.
    first = random.enciphered(key, index, side)
    return bounded_while(lambda value: jnp.any(value >= size), again, first, side * side)
