"""Moving a number of people, and not a share of them, without overdrawing any cell."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .mixing import across_ages, inverse
from .system import State


class Queue(NamedTuple):
    """An order of priority. Each is 1 where the column's age group stands so to the row's."""

    ahead: Float[Array, "age other"]
    alongside: Float[Array, "age other"]


def shared_out(
    people: Float[Array, "*cells"], stocks: State, axes: Sequence[int], queue: Queue | None = None
) -> State:
    """How many of `people` each of `stocks` gives, in each cell. The cells along `axes` are pooled.

    Each gives the share min(1, people / Σ stocks). In a `queue`, an age group gives only what those
    ahead of it could not.
    """
    stocks = tuple(jnp.where(x < 0, 0, x) for x in stocks)
    held = reduce(jnp.add, stocks)
    if queue:
        held = held.sum([axis for axis in axes if axis != -1], keepdims=True)
        people, held = people - across_ages(queue.ahead, held), across_ages(queue.alongside, held)
    else:
        held = held.sum(axes, keepdims=True)
    share = jnp.where(people >= held, 1, jnp.where(people < 0, 0, people * inverse(held)))
    return tuple(share * x for x in stocks)


def as_whole_people(wanted: State, axes: Sequence[int], offset: Float[Array, ""]) -> State:
    """Each number rounded up or down, so that its mean and any whole total along `axes` are kept.

    This is systematic sampling (Madow 1949), with an `offset` that is uniform between 0 and 1.
    """
    found = []
    for amounts in wanted:
        running, totals = amounts, amounts
        for axis in sorted(axes, reverse=True):
            running = running + (jnp.cumsum(totals, totals.ndim + axis) - totals)
            totals = totals.sum(axis, keepdims=True)
        drawn = jnp.floor(offset + running) - jnp.floor(offset + (running - amounts))
        found.append(jnp.clip(drawn, jnp.floor(amounts), jnp.ceil(amounts)))
        offset = offset + totals
    return tuple(found)
