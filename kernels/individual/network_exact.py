"""An outbreak on a graph in exact continuous time, for models in which nobody is infected twice.

Each node's course of illness, and each link's delay until it transmits, can be drawn beforehand.
The times of infection are then the lengths of the shortest paths from the first cases:
T[j] = min over the links i → j of T[i] + delay[i, j], in days (Kenah and Robins 2007).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Float, Int, Int8

from ..primitives.indexing import at, put, taken, with_runs
from ..primitives.loops import bounded_while
from ..primitives.random import Key, bits, child, uniform
from ..primitives.xla import apart
from .network_stepped import Links, chosen
from .sites import IMMUNE, Transition

NEVER = float("inf")


class NaturalHistory(NamedTuple):
    """The shape of an illness."""

    susceptible: int
    # The other states, each before any that it leads to.
    order: tuple[int, ...]
    # Those whose stay is always its mean.
    fixed: tuple[int, ...]


def outbreak(
    key: Key,
    states: Int8[Array, " node"],
    transitions: Sequence[Transition],
    history: NaturalHistory,
    links: Links,
    strengths: Float[Array, " link"],
    days: int,
    alone: Callable[..., Array] | None = None,
) -> Int[Array, "flow days+1"]:
    """How often each flow fires in the day that ends at each of 0 … `days`.

    `alone` is `shortest_paths` as a fused kernel, where there is one.
    """
    transitions = [one._replace(rate=one.rate.astype(jnp.float32)) for one in transitions]
    ill = (states != history.susceptible) & (states != IMMUNE)
    moments, spells = _courses(child(key, 0), states, transitions, history)
    infections = [one for one in transitions if one.weights]
    delays = _delays(child(key, 1), infections, spells, links, strengths)
    # Only the susceptible are infected, and only what happens within the run matters.
    latest = jnp.where(states == history.susceptible, jnp.float32(days), -1)
    first = jnp.where(ill, jnp.float32(0), NEVER)
    if alone:
        times = alone((links.sources, links.targets), (first, latest, delays))
    else:
        times = _earliest(first, latest, delays, links.sources, links.targets)

    when = jnp.stack(
        [
            jnp.where(ill & bool(one.weights), NEVER, times + moment)
            for one, moment in zip(transitions, moments, strict=True)
        ]
    )
    day = jnp.clip(jnp.ceil(when), 1, days + 1).astype(jnp.int32)
    counts = jax.vmap(
        lambda day: jnp.zeros(days + 2, jnp.int32).at[day].add(1, mode="promise_in_bounds")
    )
    return counts(apart(lambda x: x)(day))[:, :-1]


def _exponential(random: Array) -> Array:
    return -jnp.log1p(-uniform(random))


def _courses(
    key: Key, states: Array, transitions: Sequence[Transition], history: NaturalHistory
) -> tuple[list[Array], dict[int, tuple[Array, Array]]]:
    """From each node's infection: when it takes each flow, and enters and leaves each state."""
    nodes, zero = jnp.arange(len(states)), jnp.zeros(len(states), jnp.float32)
    entries = {state: jnp.where(states == state, zero, NEVER) for state in history.order}
    entries[history.susceptible] = jnp.where(states == history.susceptible, zero, NEVER)
    moments, spells = [zero + NEVER] * len(transitions), {}
    for state in (history.susceptible, *history.order):
        exits = {flow: one for flow, one in enumerate(transitions) if one.source == state}
        own, rates = child(key, state), [one.rate for one in exits.values()]
        stay = 1 if state in history.fixed else _exponential(bits(own, nodes))
        leaves = entries[state] + (0 if state == history.susceptible else stay / sum(rates, zero))
        spells[state] = entries[state], leaves
        wins = (
            chosen(bits(own, nodes + len(nodes)), rates) if len(exits) > 1 else [True] * len(exits)
        )
        for (flow, one), wins_here in zip(exits.items(), wins, strict=True):
            moments[flow] = jnp.where(wins_here, leaves, NEVER)
            entries[one.target] = jnp.minimum(entries[one.target], moments[flow])
    del spells[history.susceptible]
    return moments, spells


def _delays(
    key: Key,
    infections: Sequence[Transition],
    spells: dict[int, tuple[Array, Array]],
    links: Links,
    strengths: Array,
) -> Array:
    """From the infection of each link's source until its hazard adds up to a random amount."""
    needed = apart(lambda key: _exponential(bits(key, jnp.arange(len(strengths)))))(key)
    delays = jnp.full_like(needed, NEVER)
    for state, spell in spells.items():
        rates = [
            taken(one.rate, links.targets) * one.weights[state]
            for one in infections
            if one.weights and state in one.weights
        ]
        if rates:
            hazard = strengths * jnp.asarray(sum(rates), jnp.float32)
            enters, leaves = apart(lambda spell, nodes: [taken(x, nodes) for x in spell])(
                spell, links.sources
            )
            exposure = jnp.where((enters < NEVER) & (hazard > 0), hazard * (leaves - enters), 0)
            delays = jnp.where(
                (needed > 0) & (needed <= exposure), enters + needed / hazard, delays
            )
            needed = needed - exposure
    return delays


def shortest_paths(ends: tuple[Array, Array], run: tuple[Array, Array, Array]) -> Array:
    """The times that `_relaxed` gives, link by link, which suits one core of a CPU.

    Most links never transmit, and are left out first. Each of the others sees at once what the
    links before it have found, so fewer sweeps are needed.
    """
    sources, targets = ends
    times, latest, delays = run

    def keep_if_open(link: Array, carry: Any) -> Any:
        count, kept = carry
        own = [at(column, link) for column in (sources, targets, delays)]
        # A link that is not counted is overwritten by the next, which saves a branch.
        kept = [put(column, x, count) for column, x in zip(kept, own, strict=True)]
        return count + (own[-1] < NEVER), kept

    room = [lax.empty(column.shape, column.dtype) for column in (sources, targets, delays)]
    first = jnp.int32(0), room
    count, open_links = lax.fori_loop(jnp.int32(0), jnp.int32(len(delays)), keep_if_open, first)

    def relax(link: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        times, has_changed = carry
        source, target, delay = (at(column, link) for column in open_links)
        arrival = at(times, source) + delay
        known = at(times, target)
        is_sooner = (arrival < known) & (arrival <= at(latest, target))
        return put(times, jnp.where(is_sooner, arrival, known), target), has_changed | is_sooner

    def sweep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.fori_loop(jnp.int32(0), count, relax, (carry[0], jnp.array(False)))

    return bounded_while(lambda carry: carry[1], sweep, (times, jnp.array(True)), len(times))[0]


def _relaxed(times: Array, latest: Array, delays: Array, sources: Array, targets: Array) -> Array:
    """Relax every link until nothing changes. The first axis is over nodes or links."""

    def relax(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        arrivals = taken(carry[0], sources) + delays
        new = (
            carry[0]
            .at[targets]
            .min(arrivals, mode="promise_in_bounds", wrap_negative_indices=False)
        )
        new = jnp.where(new <= latest, new, carry[0])
        return new, jnp.any(new < carry[0])

    # No shortest path has more links than there are nodes.
    return bounded_while(lambda carry: carry[1], relax, (times, jnp.array(True)), len(times))[0]


_earliest = custom_vmap(_relaxed)


@_earliest.def_vmap
def _(runs: int, batched: Any, *arrays: Array) -> tuple[Array, bool]:
    times, latest, delays, sources, targets = with_runs(runs, batched, arrays)
    if not any(batched[3:]):
        # On one graph the runs go innermost, so each link moves a whole vector of them.
        return _relaxed(times.T, latest.T, delays.T, *arrays[3:]).T, True
    # Graphs of their own are laid side by side as one.
    shift = times.shape[1] * jnp.arange(runs, dtype=jnp.int32)[:, None]
    joined = (x.ravel() for x in (times, latest, delays, sources + shift, targets + shift))
    return _relaxed(*joined).reshape(times.shape), True
