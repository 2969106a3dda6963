"""One day on a periodic square lattice (Ilnytskyi et al. 2021, 1.3).

An attempt picks a site and one of its neighbours, and fires each flow with its rate. That has the
same law as counting all the neighbours, at a cost that does not grow with their number.

Attempts are made in groups. The lattice is cut into stripes of `stripe` sites, and a group picks
one site in each, so no two attempts of a group meet and every device gives the same result.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int, Int8

from ..primitives.indexing import AT_ONCE, put_each, taken
from ..primitives.loops import RUNS, bounded_while
from ..primitives.random import Key, below, bits, child, uniform
from ..primitives.xla import fence, native
from .sites import IMMUNE, Transition, looked_up

# Attempts per site and day. A rate beyond this fails the run.
MAX_ATTEMPTS = 1000

# The source and the target of each flow.
Flows = Sequence[tuple[int, int]]


class Geometry(NamedTuple):
    side: int
    stripe: int
    # Steps to other sites, from near to far, as (rows + side) << 16 | (columns + side).
    offsets: Int[Array, " neighbour"]
    # Each site meets this many of the nearest; side² or more means any site at all.
    neighbours: Array
    # If sites differ: the key that assigns them, the neighbours of each kind, and their shares.
    kinds: tuple[Key, Array, Array] | None = None


def padded(sites: Array, stripe: int) -> Array:
    """Stripes are filled up with immune sites, which nobody has as a neighbour."""
    return jnp.pad(sites, (0, -len(sites) % (stripe * AT_ONCE)), constant_values=IMMUNE)


def day(
    key: Key,
    sites: Int8[Array, " site"],
    transitions: Sequence[Transition],
    geometry: Geometry,
    fenced: bool,
    protected: tuple[tuple[int, ...], Array] | None = None,
    burst: int = 1,
) -> tuple[Int8[Array, " site"], Int[Array, " flow"], Bool[Array, ""]]:
    """The new sites, how often each flow fired, and whether the rates allowed it.

    A site takes a flow with the chance rate × the weight of its neighbour's state, per day.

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

    side, stripe, flows = (
        geometry.side,
        geometry.stripe,
        [(one.source, one.target) for one in transitions],
    )
    safe = protected[0] if protected else ()

    def all_groups(sites: Array, offsets: Array, numbers: Any) -> tuple[Array, Array]:
        key, reach, kinds, thresholds, groups, kept = numbers

        def group(carry: Any) -> Any:
            number, sites, tally, kept = carry
            # Each gather is fenced off from the arithmetic, which then uses vector instructions.
            pick = fence(partial(_pick, side, stripe, len(sites) // stripe), fenced)
            chosen, rank, random = pick(child(key, number), reach, kinds)
            offset = fence(taken, fenced)(offsets, jnp.maximum(rank, 0))
            partner = fence(partial(_partner, side), fenced)(chosen, rank, offset)
            own, met = (fence(taken, fenced)(sites, index) for index in (chosen, partner))
            fired = fence(partial(_decide, flows), fenced)(
                own, met, random, thresholds, number < groups
            )
            if safe:
                fired, kept = _spare_the_last(fired, flows, safe, kept)
            new = fence(partial(_moved, flows), fenced)(own, fired)
            tally = tuple(count + (fired == flow) for flow, count in enumerate(tally))
            return number + 1, put_each(sites, chosen, new, fenced), tally, kept

        tally = (jnp.zeros(len(sites) // stripe, jnp.int32),) * len(flows)
        # One trip count for the whole tile, or vmap would copy every lattice after every group.
        most, first = lax.pmax(groups, RUNS), (jnp.int32(0), sites, tally, kept)
        _, sites, tally, _ = bounded_while(lambda _: jnp.array(True), group, first, most, burst)
        return sites, jnp.stack(tally)

    kept = (protected[1] if protected else jnp.zeros(())).astype(jnp.int32)
    numbers = key, geometry.neighbours, geometry.kinds, thresholds, groups, kept
    sites, tally = native(all_groups, fenced, large=2)(sites, geometry.offsets, numbers)
    return sites, tally.sum(1), possible


def _pick(
    side: int, stripe: int, stripes: int, key: Key, reach: Array, kinds: Any
) -> tuple[Array, ...]:
    """For each stripe: a site, the rank of one of its neighbours, and bits to decide with."""
    index = jnp.arange(stripes, dtype=jnp.int32)
    chosen = index * stripe + below(bits(key, index), stripe)
    if kinds:
        kind_key, reaches, shares = kinds
        kind, own, border = uniform(bits(kind_key, chosen)), reaches[0], 0
        for other, share in zip(reaches[1:], shares, strict=False):
            border += share
            own = jnp.where(kind >= border, other, own)
        reach = jnp.minimum(reach, own)
    rank = below(bits(key, index + stripes), reach)
    # For a partner anywhere, the rank is the site itself, and is marked by its sign.
    return chosen, jnp.where(reach >= side**2, ~rank, rank), bits(key, index + 2 * stripes)


def _partner(side: int, chosen: Array, rank: Array, offset: Array) -> Array:
    def wrapped(place: Array) -> Array:
        place = jnp.where(place >= side, place - side, place)
        return jnp.where(place >= side, place - side, place)

    row = ((chosen + 0.5) * (1 / side)).astype(jnp.int32)
    column = wrapped(chosen - row * side + (offset & 0xFFFF))
    near = jnp.minimum(wrapped(row + (offset >> 16)), side - 1) * side + column
    return jnp.where(rank < 0, ~rank, near)


def _decide(
    flows: Flows, own: Array, met: Array, random: Array, thresholds: Any, active: Array
) -> Array:
    """The flow that each attempt fires, or −1."""
    own, met = own.astype(jnp.int32), met.astype(jnp.int32)
    point = jnp.where(active, random >> 1, jnp.uint32(2**32 - 1))
    fired = jnp.full(own.shape, -1, jnp.int32)
    for flow, ((source, _), table) in enumerate(zip(flows, thresholds, strict=True)):
        size = jnp.where(
            own == source, looked_up(table, met) if isinstance(table, dict) else table, 0
        )
        # Once a flow has fired, the point wraps round to beyond every later threshold.
        fired, point = jnp.where(point < size, flow, fired), point - size
    return fired


def _moved(flows: Flows, own: Array, fired: Array) -> Array:
    new = own.astype(jnp.int32)
    for flow, (_, target) in enumerate(flows):
        new = jnp.where(fired == flow, target, new)
    return new.astype(jnp.int8)


def _spare_the_last(
    fired: Array, flows: Flows, states: tuple[int, ...], count: Array
) -> tuple[Array, Array]:
    change = jnp.zeros_like(fired)
    for flow, (source, target) in enumerate(flows):
        change = jnp.where(fired == flow, (target in states) - (source in states), change)
    after = count + change.sum(dtype=jnp.int32)
    emptied = (after == 0) & (count > 0)
    spared = emptied & (jnp.arange(len(fired)) == jnp.argmin(change))
    return jnp.where(spared, -1, fired), after + emptied
