"""Heat-bath Monte Carlo for q-state Potts spins. Ising spins are the case q = 2.

The energy is −J Σ w_ij δ(s_i, s_j) − H Σ S_i δ(s_i, 0). Arrays have the runs as their last axis,
so that fetching a neighbour is one vector load for all of them.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import tree_map
from jaxtyping import Float, Int

from ..primitives.random import Key, bits, child, uniform
from ..primitives.xla import fence, native

# Neighbours are fetched this many at a time.
DEPTH = 4


class Chunks(NamedTuple):
    """Sites in chunks, none of which holds two linked sites, so that it can change at once."""

    # By chunk, its first row of the two tables; and last, their length.
    starts: Int[Array, " chunks+1"]
    # By row, place among the DEPTH, and site of the chunk. Spare places weigh nothing.
    neighbours: Int[Array, "row depth site"]
    weights: Float[Array, "row depth site"]


class Heat(NamedTuple):
    """T, J and H, in one unit of energy, as in Ilnytskyi et al. 2021, chapter 3."""

    temperature: Float[Array, " run"]
    coupling: Float[Array, " run"]
    field: Float[Array, " run"]


# From a key, the spins, J / T and H / T to the new spins and the change in Σ w_ij δ(s_i, s_j).
Sweep = Callable[[Key, Array, tuple[Array, Array]], tuple[Array, Array]]


def sample(
    key: Key,
    heat: Heat,
    strengths: Array,
    bonds: Array,
    sweep: Sweep,
    states: int,
    counts: Sequence[Array | int],
) -> tuple[Array, ...]:
    """Means of m, m², m⁴, the energy and its square, with m and the energy summed over the sites.

    `bonds` is Σ w_ij. `counts` are the sweeps at infinite temperature (none for an ordered
    start), those that are discarded, and those that are measured. The energy is counted from
    the value returned last, which spares its variance a cancellation.
    """
    hot, burn_in, measured = counts
    cold = tuple((x / heat.temperature).astype(jnp.float32) for x in (heat.coupling, heat.field))
    total, zero = strengths.sum(dtype=float), jnp.zeros_like(heat.temperature)

    def step(number: Array, carry: Any) -> Any:
        spins, aligned, sums, origin = carry
        pulls = tuple(jnp.where(number < hot, 0, x) for x in cold)
        spins, change = sweep(child(key, number), spins, (pulls[0], pulls[1]))
        aligned += change
        held = [
            jnp.where(spins == s, strengths[:, None], 0).sum(0, dtype=float)
            for s in range(1, states)
        ]
        first = total - sum(held)
        order = (states * reduce(jnp.maximum, held, first) - total) / (states - 1)
        energy = -heat.coupling * aligned - heat.field * first
        origin = jnp.where(number <= hot + burn_in, energy, origin)
        terms = order, order**2, order**4, energy - origin, (energy - origin) ** 2
        counted = number >= hot + burn_in
        return (
            spins,
            aligned,
            tuple(s + counted * x for s, x in zip(sums, terms, strict=True)),
            origin,
        )

    first = jnp.zeros((len(strengths), len(zero)), jnp.int32), zero + bonds, (zero,) * 5, zero
    *_, sums, origin = lax.fori_loop(np.int32(0), hot + burn_in + measured, step, first)
    return (*(x / measured for x in sums), origin)


def on_links(
    parts: tuple[Chunks, ...],
    strengths: Array,
    states: int,
    fenced: bool,
    depths: tuple[int, ...] | None = None,
) -> Sweep:
    """The sites of each of `parts` follow those of the one before.

    With `depths`, the most rows of any chunk in each part, every loop has a fixed trip count.
    """

    def sweep(
        first: int,
        depth: int | None,
        spins: Array,
        neighbours: Array,
        weights: Array,
        starts: Array,
        strengths: Array,
        numbers: Any,
    ) -> Any:
        (key, pulls), size = numbers, neighbours.shape[2]

        def gather(spins: Array, neighbours: Array, weights: Array, row: Array, near: Any) -> Any:
            places, sizes = (
                lax.dynamic_index_in_dim(x, row, 0, False) for x in (neighbours, weights)
            )
            for place in range(DEPTH):
                met = spins.at[places[place]].get(
                    mode="promise_in_bounds", wrap_negative_indices=False
                )
                size = sizes[place][:, None]
                near = tuple(
                    x + size * ((met == s).astype(x.dtype) - (met == 0))
                    for s, x in enumerate(near, 1)
                )
            return near

        def chunk(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            spins, change = carry
            begin = first + number * size
            old, own = (lax.dynamic_slice_in_dim(x, begin, size) for x in (spins, strengths))
            near = (jnp.zeros(old.shape, jnp.float32),) * (states - 1)
            add = partial(fence(gather, fenced), spins, neighbours, weights)
            top, end = starts[number], starts[number + 1]

            def add_if_own(row: Array, near: Any) -> Any:
                return tree_map(partial(jnp.where, top + row < end), add(top + row, near), near)

            if depth is None:
                near = lax.fori_loop(top, end, add, near)
            else:
                near = lax.fori_loop(np.int32(0), np.int32(depth), add_if_own, near)
            sites = begin + jnp.arange(size, dtype=jnp.int32)
            new = fence(_drawn, fenced)(bits(key, sites[:, None]), near, own[:, None], pulls)
            change += (_chosen(near, new) - _chosen(near, old)).astype(float)
            return lax.dynamic_update_slice_in_dim(spins, new, begin, 0), change

        change = jnp.zeros((size, spins.shape[1]))
        return lax.fori_loop(np.int32(0), np.int32(len(starts) - 1), chunk, (spins, change))

    def whole(key: Key, spins: Array, pulls: tuple[Array, Array]) -> tuple[Array, Array]:
        first, change = 0, jnp.zeros(spins.shape[1])
        for links, depth in zip(parts, depths or [None] * len(parts), strict=True):
            tables = links.neighbours, links.weights, links.starts, strengths
            over_part = native(partial(sweep, first, depth), fenced, large=5)
            spins, changes = over_part(spins, *tables, (key, pulls))
            first += (len(links.starts) - 1) * links.neighbours.shape[2]
            change += changes.sum(0)
        return spins, change

    return whole


def all_to_all(reach: Array, strengths: Array, states: int, fenced: bool) -> Sweep:
    """For w_ij = reach_i × reach_j. Sites change one by one, and each sees only the totals."""

    def sweep(spins: Array, random: Array, reach: Array, strengths: Array, numbers: Any) -> Any:
        pulls, lead = numbers

        def site(carry: Any, own: Any) -> Any:
            (lead, change), (old, random, reach, strength) = carry, own

            def counted(lead: Any, state: Array, sign: int) -> Any:
                step = sign * reach.astype(float)
                return tuple(
                    x + step * ((state == s).astype(float) - (state == 0))
                    for s, x in enumerate(lead, 1)
                )

            lead = counted(lead, old, -1)
            near = tuple(reach * x for x in lead)
            new = fence(_drawn, fenced)(
                random, tuple(x.astype(jnp.float32) for x in near), strength, pulls
            )
            return (counted(lead, new, 1), change + _chosen(near, new) - _chosen(near, old)), new

        (_, change), spins = lax.scan(site, (lead, 0 * lead[0]), (spins, random, reach, strengths))
        return spins, change

    def whole(key: Key, spins: Array, pulls: tuple[Array, Array]) -> tuple[Array, Array]:
        held = [jnp.where(spins == s, reach[:, None], 0).sum(0, dtype=float) for s in range(states)]
        random = bits(key, jnp.arange(len(spins))[:, None])
        lead = tuple(x - held[0] for x in held[1:])
        return native(sweep, fenced, large=4)(spins, random, reach, strengths, (pulls, lead))

    return whole


def _drawn(
    random: Array, near: tuple[Array, ...], strength: Array, pulls: tuple[Array, Array]
) -> Array:
    """A state by its Boltzmann weight. `near` is how far each of 1 … q − 1 outweighs 0 nearby."""
    logs, point = [pulls[0] * x - pulls[1] * strength for x in near], uniform(random)
    if len(logs) == 1:
        return (point * (1 + jnp.exp(logs[0])) > 1).astype(jnp.int32)
    top = reduce(jnp.maximum, logs, 0)
    borders = [jnp.exp(-top)]
    for log in logs:
        borders.append(borders[-1] + jnp.exp(log - top))
    return reduce(jnp.add, [(point * borders[-1] > x).astype(jnp.int32) for x in borders[:-1]])


def _chosen(near: tuple[Array, ...], state: Array) -> Array:
    return reduce(jnp.add, [jnp.where(state == s, x, 0) for s, x in enumerate(near, 1)])
