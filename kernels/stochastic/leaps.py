"""Leaps whose whole law, and not only its mean, has an error of second order in the step.

A plain leap draws all flows at the rates of an expected state. It then misses that a case who
recovers within the step infects fewer, and that a new case may infect others, so it gets variances
and the chance of extinction wrong at first order. Here a leap has four parts:

1. The *early* flows are drawn: all but those of the next part. These are mostly recoveries, onsets
   and deaths.
2. The *late* flows, mostly infections, are drawn at the rates of the state with half of those
   early events.
3. Where rates also read what such flows change, the counts are corrected to the rates of the state
   with half of all events. This is the idea of the weak trapezoidal method (Anderson and Koyama
   2012), and it adds or takes back few events.
4. Those who have arrived in a compartment may leave it again.

Every pair of events, one of which changes the other's rate, so gets its right chance. That holds
for a single case as for millions, so no switch to exact events is needed.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..compartmental.mixing import inverse
from ..compartmental.system import State
from ..primitives.binomial import COUNTERS, binomial, poisson
from ..primitives.loops import any_run, bounded_while
from ..primitives.random import Key, bits, child, fraction
from .chain_binomial import Chain, leaving_by, streams, with_noise

# In one step, at most this share leaves a compartment, and no total changes by more.
LEAP = 0.1
# Fewer people than these can die out by chance, so their gains alone must keep to that share.
FEW = 20
LONGEST_STEP, SHORTEST_STEP = 2.0**-2, 2.0**-14
# Only a rate that swings millions of times a day needs more, and its run fails.
MOST_LEAPS_A_DAY = 2**20
# Each flow has a set of streams for each of these.
FIRST_DRAW, ONWARD_DRAW, CORRECTION = range(3)

# By the number of a flow.
Counts = dict[int, Array]


class Feedback(NamedTuple):
    """How the rates read the state. Flows and compartments go by their numbers."""

    # The flows whose rates read it, and those of them that are drawn late.
    dependent: tuple[int, ...]
    late: tuple[int, ...]
    # Whether any of these rates reads a compartment that a dependent flow changes.
    needs_correction: bool
    # The flows whose own events may lower their rates, as where treatment saturates.
    self_limiting: tuple[int, ...]
    # The compartments that drive a late flow and that an early one fills, as I in SEIR.
    awaited: tuple[int, ...]


def day(
    key: Key,
    chain: Chain,
    feedback: Feedback,
    dawn: Array,
    state: State,
    at_dawn: Any,
    usable: Array,
    burst: int,
) -> tuple[State, Array]:
    """The state a day later, and whether the run is still `usable`. If not, it stays as it is.

    Steps are powers of two, so that runs with one key meet the same numbers at the same times.
    """
    dusk = dawn + 1

    def leap(carry: Any) -> Any:
        t, tick, state, usable = carry
        args = chain.settings(t, at_dawn)
        rates, _ = chain.checked_rates(t, state, args)
        pace = _pace(chain, state, rates)
        if feedback.awaited:
            pace = jnp.maximum(pace, _pace_ahead(chain, feedback.awaited, t, state, rates, args))
        end = chain.step_end(t, _longest_step(pace), dusk, state, args, 0.5)
        # Steps shorter than a tick, around a change, count on from the last one.
        tick = jnp.maximum(((t - dawn) * 2.0**24).astype(jnp.int32), tick + 1)
        own, middle = child(key, tick), (t + end) / 2
        noise = chain.noise_factors(own, middle, end - t, args)
        step = _Step(own, chain, feedback, middle, end - t, args, noise)
        state = chain.transferred(step.key, 0, t, step.middle, state, args)
        events, has_rates = step.events(state, rates)
        state = chain.transferred(step.key, 1, step.middle, end, chain.after(state, events), args)
        usable &= has_rates | (step.length == 0)
        return jnp.where(usable, end, dusk), tick, state, usable

    first = jnp.where(usable, dawn, dusk), jnp.int32(-1), state, usable
    t, _, state, usable = bounded_while(
        lambda carry: any_run(carry[0] < dusk), leap, first, MOST_LEAPS_A_DAY, burst
    )
    return state, usable & (t == dusk)


class _Step(NamedTuple):
    key: Key
    chain: Chain
    feedback: Feedback
    middle: Array
    # In days.
    length: Array
    args: Any
    # By each flow with noise: the factor on its rate.
    noise: dict[int, Array]

    def events(self, state: State, at_start: State) -> tuple[State, Array]:
        """How many take each flow, and whether the rates were usable. `at_start` are rates."""
        chain, late = self.chain, self.feedback.late
        flows = range(len(at_start))
        early = [flow for flow in flows if flow not in late]

        expected = [flux * self.length for flux in chain.fluxes(at_start, state)]
        rates, early_usable = self._rates_halfway(state, expected, early, at_start)
        counts, weights = self._drawn(early, state, rates, {})
        so_far = [
            weights[f] * counts[f] if f in early else jnp.zeros_like(expected[f]) for f in flows
        ]

        rates, late_usable = self._rates_halfway(state, so_far, late, rates)
        late_counts, weights = self._drawn(late, state, rates, counts)
        counts |= late_counts
        usable = early_usable & late_usable

        if self.feedback.needs_correction:
            for flow in late:
                # With this weight, the state halfway has the mean that the first rates foresee.
                so_far[flow] = counts[flow] * weights[flow] * at_start[flow] * inverse(rates[flow])
            for flow in set(self.noise).intersection(early, self.feedback.dependent):
                # Noise comes in jumps, within which no event can change its own rate.
                so_far[flow] = so_far[flow] * inverse(self.noise[flow])
            final, final_usable = self._rates_halfway(state, so_far, self.feedback.dependent, rates)
            earlier = self._rates_without_own_event(state, so_far, final)
            counts = self._corrected(counts, state, rates, final, earlier)
            rates = final
            usable &= final_usable
        counts = self._with_onward_moves(counts, rates)
        return tuple(counts[flow] for flow in flows), usable

    def _rates_halfway(
        self, state: State, events: Sequence[Array], flows: Sequence[int], others: State
    ) -> tuple[State, Array]:
        """`others`, but with the rates of `flows` as they are after half of the `events`."""
        halfway = self.chain.after(state, tuple(count / 2 for count in events))
        halfway = tuple(jnp.maximum(people, 0) for people in halfway)
        rates, usable = self.chain.checked_rates(self.middle, halfway, self.args, flows)
        rates = with_noise(rates, self.noise)
        return tuple(rates[f] if f in flows else rate for f, rate in enumerate(others)), usable

    def _rates_without_own_event(
        self, state: State, events: Sequence[Array], final: State
    ) -> State:
        """The `final` rates as each event has met them: it cannot have lowered its own chance."""
        rates = final
        for flow in self.feedback.self_limiting:
            others = list(events)
            others[flow] = jnp.maximum(events[flow] - 1, 0)
            rates, _ = self._rates_halfway(state, others, [flow], rates)
        return rates

    def _drawn(
        self, flows: Sequence[int], state: State, rates: State, before: Counts
    ) -> tuple[Counts, Counts]:
        """The events of `flows` among those who have not left by the flows drawn `before`.

        With the total rate k out of a compartment and x = k × length, each person leaves with the
        chance 1 − exp(−x). Also gives x over that chance, by which a count falls short of its flux.
        """
        counts, weights = {}, {}
        for flow in flows:
            if self.chain.sources[flow] is None:
                mean = rates[flow] * self.length
                counts[flow] = poisson(self.key, streams(flow, mean), mean)
                weights[flow] = 1.0
        for source, exits in self.chain.exits.items():
            wanted = [flow for flow in exits if flow in flows]
            gone = [flow for flow in exits if flow in before]
            if not wanted:
                continue
            total = _sum(rates, exits)
            leaves = -jnp.expm1(-total * self.length)
            chance, people = leaves, state[source]
            if wanted != exits:
                chance = leaves * _sum(rates, wanted) * inverse(total)
            if gone:
                people = people - _sum(before, gone)
                has_stayed = 1 - leaves * _sum(rates, gone) * inverse(total)
                chance = jnp.minimum(chance * inverse(has_stayed), 1)
            counts |= leaving_by(self.key, FIRST_DRAW, wanted, people, rates, chance)
            weights |= dict.fromkeys(wanted, total * self.length * inverse(leaves))
        return counts, weights

    def _corrected(
        self, counts: Counts, state: State, drawn_at: State, final: State, met: State
    ) -> Counts:
        """More events where the `final` rate is higher, fewer where that `met` is lower."""
        counts = dict(counts)
        exits = self.chain.exits
        for flow in self.feedback.dependent:
            source = self.chain.sources[flow]
            more, room = jnp.maximum(final[flow] - drawn_at[flow], 0) * self.length, jnp.inf
            if source is not None:
                room = state[source] - _sum(counts, exits[source])
                more = more * room
            fall = jnp.maximum(drawn_at[flow] - met[flow], 0) * inverse(drawn_at[flow])
            change = more - fall * counts[flow]
            stream = streams(CORRECTION * len(final) + flow, change)
            number = _few_events(self.key, stream, jnp.abs(change))
            counts[flow] += jnp.where(
                change > 0, jnp.minimum(number, room), -jnp.minimum(number, counts[flow])
            )
        return counts

    def _with_onward_moves(self, counts: Counts, rates: State) -> Counts:
        """Who arrives at a time that is uniform within the step leaves again with the chance
        1 − (1 − exp(−x)) / x. That keeps the mean stay at 1 / k."""
        counts = dict(counts)
        by_target = self.chain.entries
        for source, exits in self.chain.exits.items():
            entries = by_target.get(source)
            if not entries:
                continue
            x = _sum(rates, exits) * self.length
            chance = jnp.where(x > 1e-5, 1 + jnp.expm1(-x) * inverse(x), x / 2)
            arrived = _sum(counts, entries)
            onward = leaving_by(self.key, ONWARD_DRAW, exits, arrived, rates, chance, _moving_on)
            counts |= {flow: counts[flow] + count for flow, count in onward.items()}
        return counts


def _sum(by_flow: Any, flows: Sequence[int]) -> Array:
    return reduce(jnp.add, (by_flow[flow] for flow in flows))


def _few_events(key: Key, stream: Any, mean: Array) -> Array:
    """A whole number with this `mean`, and about that variance, at a fraction of a draw's cost.

    It is a small part of a count, so no more of its law matters.
    """
    return _around(mean, jnp.where(mean >= 1, mean, 0), _uniform(key, stream))


def _moving_on(key: Key, stream: Any, people: Array, chance: Array) -> Array:
    """A binomial count. If the chance is small, as it nearly always is, the count is a small part
    of its flow, and has only the binomial's mean and variance."""
    mean = people * chance
    point = _uniform(key, stream)
    chance_of_two = mean * (mean - chance) / 2
    few = jnp.where(point > 1 - chance_of_two, 2, point > 1 - mean + chance_of_two)
    many = _around(mean, mean * (1 - chance), point)
    is_rare = chance <= LEAP
    exact = binomial(key, stream, people, jnp.where(is_rare, 0, chance))
    return jnp.where(is_rare, jnp.where(mean < 1, few, many), exact)


def _uniform(key: Key, stream: Any) -> Array:
    return fraction(bits(key, jnp.asarray(stream) * jnp.uint32(COUNTERS)))


def _around(mean: Array, variance: Array, point: Array) -> Array:
    """The mean plus or minus a spread, rounded at random. That adds a sixth to the variance."""
    spread = jnp.sqrt(jnp.maximum(variance - 1 / 6, 0))
    return jnp.floor(mean + jnp.where(point < 0.5, 2 * point - spread, 2 * point - 1 + spread))


def _pace(chain: Chain, state: State, rates: State) -> Array:
    """Per day: the fastest that people leave any compartment, or that any total grows."""
    fluxes = chain.fluxes(rates, state)
    pace = jnp.zeros(())
    by_target = chain.entries
    for source, exits in chain.exits.items():
        leaving = _sum(rates, exits)
        pace = jnp.maximum(pace, jnp.max(jnp.where(state[source] > 0, leaving, 0)))
        entries = by_target.get(source)
        if entries:
            people = jnp.sum(state[source])
            losses = jnp.where(people < FEW, 0, jnp.sum(leaving * state[source]))
            growth = jnp.sum(_sum(fluxes, entries)) - losses
            pace = jnp.maximum(pace, growth / jnp.maximum(people, 1))
    return pace


def _pace_ahead(
    chain: Chain, awaited: Sequence[int], t: Array, state: State, rates: State, args: Any
) -> Array:
    """The pace once a first person has come into each `awaited` compartment that is empty.

    While only the exposed are there, nothing shows how fast they will infect and recover.
    """
    fluxes = chain.fluxes(rates, state)
    by_target = chain.entries
    ahead, is_awaited = list(state), jnp.array(False)
    for compartment in awaited:
        arrivals = _sum(fluxes, by_target[compartment])
        will_fill = (jnp.sum(state[compartment]) == 0) & (jnp.sum(arrivals) > 0)
        ahead[compartment] += jnp.where(will_fill, arrivals * inverse(jnp.sum(arrivals)), 0)
        is_awaited |= will_fill

    def pace() -> Array:
        rates, _ = chain.checked_rates(t, tuple(ahead), args)
        return jnp.where(is_awaited, _pace(chain, tuple(ahead), rates), 0)

    return lax.cond(any_run(is_awaited), pace, lambda: jnp.zeros(()))


def _longest_step(pace: Array) -> Array:
    """The longest power of two, in days, that keeps the changes within LEAP."""
    wanted = jnp.clip(LEAP / pace, SHORTEST_STEP, LONGEST_STEP)
    # Without its mantissa, a number is the power of two below it.
    return lax.bitcast_convert_type(lax.bitcast_convert_type(wanted, jnp.int64) & -(2**52), float)
