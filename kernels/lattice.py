"""One day on a periodic square lattice.

An attempt picks a site and one of its neighbours, and fires each flow with its rate. That has the
same law as counting all the neighbours, at a cost that does not grow with their number.

Attempts are made in groups. The lattice is cut into stripes of `stripe` sites, and a group picks
one site in each, so no two attempts of a group meet and every device gives the same result.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from . import chance
from .chance import Key
from .fence import apart
from .individuals import IMMUNE, Transition, looked_up
from .tiles import RUNS

# Attempts per site and day. A rate beyond this fails the run.
MAX_ATTEMPTS = 1000


class Geometry(NamedTuple):
    side: int
    stripe: int
    # Steps to other sites, from near to far, as (rows + side) << 16 | (columns + side).
    offsets: Array
    # Each site meets this many of the nearest; side² or more means any site at all.
    neighbours: Array
    # If sites differ: the key that assigns them, the neighbours of each kind, and their shares.
    kinds: tuple[Key, Array, Array] | None = None


def padded(sites: Array, stripe: int) -> Array:
    """The last stripe is filled up with immune sites, which nobody has as a neighbour."""
    return jnp.pad(sites, (0, -len(sites) % stripe), constant_values=IMMUNE)


def day(
    key: Key,
    sites: Array,
    transitions: Sequence[Transition],
    geometry: Geometry,
    protected: tuple[tuple[int, ...], Array] | None = None,
) -> tuple[Array, Array, Array]:
    """The new sites, how often each flow fired, and whether the rates allowed it.

    `protected` gives some states and how many sites are in them; the last such site stays.
    """
    fastest: dict[int, Array] = {}
    for one in transitions:
        weight = reduce(jnp.maximum, one.weights.values()) if one.weights else 1
        fastest[one.source] = fastest.get(one.source, 0) + one.rate * weight
    # Attempts that could fire nothing are left out, and rates above 1 get more of them.
    attempts = reduce(jnp.maximum, fastest.values())
    possible = attempts <= MAX_ATTEMPTS
    groups = jnp.where(possible, jnp.ceil(attempts * geometry.stripe), 0).astype(jnp.int32)

    def threshold(rate: Array) -> Array:
        return (jnp.maximum(rate, 0) * geometry.stripe / jnp.maximum(groups, 1) * 2**31).astype(
            jnp.uint32
        )

    thresholds = [
        {state: threshold(one.rate * weight) for state, weight in one.weights.items()}
        if one.weights
        else threshold(one.rate)
        for one in transitions
    ]

    def decide(own: Array, met: Array, random: Array, thresholds: Any, active: Array) -> Array:
        """The flow that each attempt fires, or −1."""
        fired, reached = jnp.full(own.shape, -1, jnp.int32), jnp.uint32(0)
        for flow, (one, table) in enumerate(zip(transitions, thresholds, strict=True)):
            size = looked_up(table, met) if one.weights else table
            reached = reached + jnp.where(own == one.source, size, 0)
            fired = jnp.where((fired < 0) & (random >> 1 < reached) & active, flow, fired)
        return fired

    def group(number: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sites, tally, kept = carry
        chosen, partner, random = _draw(chance.child(key, number), len(sites), geometry)
        own, met = apart(lambda sites, a, b: (_at(sites, a), _at(sites, b)))(sites, chosen, partner)
        fired = apart(decide)(own, met, random, thresholds, number < groups)
        if protected:
            fired, kept = _spare_the_last(fired, transitions, protected[0], kept)
        new = own
        for flow, one in enumerate(transitions):
            new = jnp.where(fired == flow, jnp.int8(one.target), new)
        promises = {
            "unique_indices": True,
            "indices_are_sorted": True,
            "wrap_negative_indices": False,
        }
        sites = sites.at[chosen].set(apart(lambda x: x)(new), mode="promise_in_bounds", **promises)
        return sites, tally + (fired == jnp.arange(len(tally), dtype=jnp.int32)[:, None]), kept

    tally = jnp.zeros((len(transitions), len(sites) // geometry.stripe), jnp.int32)
    kept = (protected[1] if protected else jnp.zeros(())).astype(jnp.int32)
    # One trip count for the whole tile, or vmap would copy every lattice after every group.
    sites, tally, _ = lax.fori_loop(
        jnp.int32(0), lax.pmax(groups, RUNS), group, (sites, tally, kept)
    )
    return sites, tally.sum(1), possible


def _at(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _draw(key: Key, size: int, geometry: Geometry) -> tuple[Array, Array, Array]:
    """For each stripe: a site, one of its neighbours, and bits to decide with.

    Each gather is kept apart from the arithmetic around it, which then uses vector instructions.
    """
    side, stripe = geometry.side, geometry.stripe
    stripes = size // stripe

    def pick(key: Key, reach: Array, kinds: Any) -> tuple[Array, ...]:
        index = jnp.arange(stripes, dtype=jnp.int32)
        chosen = index * stripe + chance.below(chance.bits(key, index), stripe)
        if kinds:
            kind_key, reaches, shares = kinds
            kind, own = chance.uniform(chance.bits(kind_key, chosen)), reaches[0]
            for other, border in zip(reaches[1:], jnp.cumsum(shares), strict=False):
                own = jnp.where(kind >= border, other, own)
            reach = jnp.minimum(reach, own)
        rank = chance.below(chance.bits(key, index + stripes), reach)
        anywhere = jnp.broadcast_to(reach >= side**2, rank.shape)
        # For a partner anywhere, the rank is the site itself, and is marked by its sign.
        return chosen, jnp.where(anywhere, ~rank, rank), chance.bits(key, index + 2 * stripes)

    def partner(chosen: Array, rank: Array, offset: Array) -> Array:
        def wrapped(place: Array) -> Array:
            place = jnp.where(place >= side, place - side, place)
            return jnp.where(place >= side, place - side, place)

        row = lax.div(chosen, jnp.int32(side))
        column = wrapped(chosen - row * side + (offset & 0xFFFF))
        near = jnp.minimum(wrapped(row + (offset >> 16)), side - 1) * side + column
        return jnp.where(rank < 0, ~rank, near)

    chosen, rank, random = apart(pick)(key, geometry.neighbours, geometry.kinds)
    offset = apart(lambda table, rank: _at(table, jnp.maximum(rank, 0)))(geometry.offsets, rank)
    return chosen, apart(partner)(chosen, rank, offset), random


def _spare_the_last(
    fired: Array, transitions: Sequence[Transition], states: tuple[int, ...], count: Array
) -> tuple[Array, Array]:
    change = jnp.zeros_like(fired)
    for flow, one in enumerate(transitions):
        change = jnp.where(fired == flow, (one.target in states) - (one.source in states), change)
    after = count + change.sum(dtype=jnp.int32)
    emptied = (after == 0) & (count > 0)
    spared = emptied & (jnp.arange(len(fired)) == jnp.argmin(change))
    return jnp.where(spared, -1, fired), after + emptied
