"""Contacts as directed links, and one day of any model on them in short steps."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, Int8

from ..primitives.indexing import taken
from ..primitives.random import Key, bits, child, uniform
from .sites import Transition, looked_up


class Links(NamedTuple):
    """Each link lets its source infect its target. One from a node to itself is only padding."""

    sources: Int[Array, " link"]
    targets: Int[Array, " link"]
    weights: Float[Array, " link"] | None = None

    def strengths(self, nodes: int, as_shares: bool) -> Array:
        """Each link's weight; `as_shares`, as a share of all that reach its target."""
        weights = jnp.where(
            self.sources == self.targets,
            0,
            jnp.float32(1) if self.weights is None else self.weights,
        )
        weights = weights.astype(jnp.float32)
        if as_shares:
            totals = taken(self.summed(weights, nodes), self.targets)
            weights = weights / jnp.where(totals > 0, totals, 1)
        return weights

    def summed(self, values: Array, nodes: int) -> Array:
        return jax.ops.segment_sum(values, self.targets, nodes, mode="promise_in_bounds")


def chosen(random: Array, rates: Sequence[Array]) -> list[Array]:
    """For each of some competing rates, where it wins."""
    point, reached, wins = uniform(random) * sum(rates), 0, []
    for rate in rates:
        wins.append((point >= reached) & (point < reached + rate))
        reached = reached + rate
    return wins


def day(
    key: Key,
    states: Int8[Array, " node"],
    transitions: Sequence[Transition],
    links: Links,
    strengths: Float[Array, " link"],
    steps: int,
) -> tuple[Int8[Array, " node"], Int[Array, " flow"]]:
    """The new states, and how often each flow fired. A node makes at most one move a step.

    It moves with the chance 1 − exp(−H / steps). The hazard H, per day, adds up its flows' rates,
    each times Σ strength × weight over its neighbours if the flow has a contact.
    """
    nodes = jnp.arange(len(states))

    def step(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        states, tally = carry
        neighbours, hazards = taken(states, links.sources), []
        for one in transitions:
            hazard = one.rate.astype(jnp.float32)
            if one.weights:
                weights = looked_up(one.weights, neighbours).astype(jnp.float32)
                hazard = hazard * links.summed(strengths * weights, len(states))
            hazards.append(jnp.where(states == one.source, hazard, 0))
        own = child(key, number)
        moves = uniform(bits(own, nodes)) < -jnp.expm1(-sum(hazards) / steps)
        fired = [moves & wins for wins in chosen(bits(own, nodes + len(nodes)), hazards)]
        for one, fires in zip(transitions, fired, strict=True):
            states = jnp.where(fires, jnp.int8(one.target), states)
        return states, tally + jnp.stack(fired)

    states, tally = lax.fori_loop(
        0, steps, step, (states, jnp.zeros((len(transitions), len(states)), jnp.int32))
    )
    return states, tally.sum(1)
