"""Whole people who are counted, not followed one by one, in steps of time."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..primitives.binomial import binomial, poisson
from ..primitives.loops import any_run, bounded_while
from ..primitives.random import Key, child
from .resolution import resolved_step
from .system import Course, State

# In one step, at most this share leaves a compartment, and no total changes by more.
LEAP = 0.1
LONGEST_STEP, SHORTEST_STEP = 2.0**-2, 2.0**-14
# Only a rate that swings millions of times a day needs more, and its run fails.
MOST_LEAPS_A_DAY = 2**20
# The children of a key from this one on serve transfers, far above any stream of a flow.
TRANSFERS = 2**32 - 2


class Chain(NamedTuple):
    """One run's Markov chain. The state begins with the compartments."""

    # By flow, the compartments that it leaves and enters. None stands for birth or death.
    sources: Sequence[int | None]
    targets: Sequence[int | None]
    # By flow: per person and day, or for a birth in people a day.
    rates: Callable[[Any, State, Any], State]
    # The state once each flow has been taken so many times.
    after: Callable[[State, State], State]
    changes: Sequence[Array]
    # From a time within the day and the settings at its start to those that then hold.
    settings: Callable[[Array, Any], Any]
    course: Callable[..., Course] | None
    # Moves those whom counts and pulses take between two times, given the state and the settings.
    transfer: Callable[[Key, Array, Array, State, Any], State] | None = None

    def transferred(self, key: Key, use: int, t0: Any, t1: Any, state: State, args: Any) -> State:
        """Each `use` of one key draws other numbers."""
        if not self.transfer:
            return state
        return self.transfer(child(key, TRANSFERS + use), t0, t1, state, args)

    @property
    def exits(self) -> dict[int, list[int]]:
        """The flows out of each compartment that has any."""
        sources = sorted({source for source in self.sources if source is not None})
        return {one: [f for f, x in enumerate(self.sources) if x == one] for one in sources}

    def checked_rates(self, t: Array, state: State, args: Any) -> tuple[State, Array]:
        """The rates, and whether they are usable. One that is not becomes 0, and fails the run."""
        rates = self.rates(t, state, args)
        # Rounding may leave a trace below 0.
        usable = reduce(jnp.logical_and, (jnp.all((x > -1e-15) & (x < jnp.inf)) for x in rates))
        return tuple(jnp.where((rate > 0) & (rate < jnp.inf), rate, 0) for rate in rates), usable

    def fluxes(self, rates: State, state: State) -> State:
        """By flow, in people a day."""
        pairs = zip(rates, self.sources, strict=True)
        return tuple(rate if source is None else rate * state[source] for rate, source in pairs)

    def step_end(
        self, t: Array, longest: Array, end: Array, state: State, args: Any, phase: float
    ) -> Array:
        """The next multiple of `longest`, a power of two; or sooner, if the rates change."""
        if self.course:
            course = partial(self.course, state=state, args=args)
            longest = resolved_step(course, t, longest, 1e-3 * phase, phase)
        stop = jnp.minimum((jnp.floor(t / longest) + 1) * longest, end)
        for day in self.changes:
            stop = jnp.where((day > t) & (day < stop), day, stop)
        return stop


def streams(number: int, like: Array) -> np.ndarray:
    """The `number`-th set of independent streams, one for each cell."""
    return number * like.size + np.arange(like.size, dtype=np.uint32).reshape(like.shape)


def _leaving(
    key: Key, first: int, flows: list[int], people: Array, rates: State, chance: Array
) -> dict[int, Array]:
    """Those who leave by each of `flows`. One draw says how many go, so nobody leaves twice."""
    left, events = binomial(key, streams(first + flows[0], people), people, chance), {}
    for place, flow in enumerate(flows[:-1]):
        open_rate = reduce(jnp.add, (rates[other] for other in flows[place:]))
        share = rates[flow] / jnp.where(open_rate > 0, open_rate, 1)
        events[flow] = binomial(key, streams(first + flows[place + 1], people), left, share)
        left = left - events[flow]
    return events | {flows[-1]: left}


def drawn_events(
    key: Key, chain: Chain, state: State, rates: State, length: Any, onward: bool
) -> State:
    """How many take each flow within `length` days.

    With the total rate k out of a compartment and x = k × length, each person in it leaves with
    the chance 1 − exp(−x). If `onward`, so may those who arrive during the step, at a time that
    is uniform within it: with the chance 1 − (1 − exp(−x)) / x. That keeps the mean stay at 1 / k.
    """
    events = {
        flow: poisson(key, streams(flow, rates[flow]), rates[flow] * length)
        for flow, source in enumerate(chain.sources)
        if source is None
    }
    exposures = {}
    for source, flows in chain.exits.items():
        x = reduce(jnp.add, (rates[flow] for flow in flows)) * length
        exposures[source] = x, -jnp.expm1(-x)
        events |= _leaving(key, 0, flows, state[source], rates, exposures[source][1])
    for source, flows in chain.exits.items() if onward else ():
        if arrivals := [events[f] for f, target in enumerate(chain.targets) if target == source]:
            x, gone = exposures[source]
            chance = jnp.where(x > 1e-5, 1 - gone / jnp.where(x > 0, x, 1), x / 2)
            more = _leaving(key, len(rates), flows, reduce(jnp.add, arrivals), rates, chance)
            events |= {flow: events[flow] + count for flow, count in more.items()}
    return tuple(events[flow] for flow in range(len(rates)))


def day_in_equal_steps(
    key: Key, chain: Chain, t: Array, state: State, args: Any, steps: int
) -> tuple[State, Array]:
    """The state a day later, and whether the rates were usable. Nobody moves twice in a step."""

    def step(number: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, usable = carry
        own, middle = child(key, number), t + (number + 0.5) / steps
        state = chain.transferred(own, 0, t + (number + 0.0) / steps, middle, state, args)
        rates, also = chain.checked_rates(middle, state, args)
        state = chain.after(state, drawn_events(own, chain, state, rates, 1 / steps, onward=False))
        end = jnp.where(number == steps - 1, t + 1, t + (number + 1.0) / steps)
        return chain.transferred(own, 1, middle, end, state, args), usable & also

    return lax.fori_loop(np.int32(0), np.int32(steps), step, (state, jnp.array(True)))


def day_in_leaps(
    key: Key, chain: Chain, dawn: Array, state: State, at_dawn: Any, usable: Array, burst: int
) -> tuple[State, Array]:
    """The same in steps that follow from the rates, and whose bias is of second order.

    The rates are those of the state that is expected halfway through the step (the midpoint leap
    of Gillespie 2001). Steps are powers of two, so that runs with one key meet the same numbers
    at the same times. A run that is no longer `usable` stays as it is.
    """

    def leap(carry: Any) -> Any:
        t, tick, state, usable = carry
        args = chain.settings(t, at_dawn)
        rates, _ = chain.checked_rates(t, state, args)
        fluxes = chain.fluxes(rates, state)
        end = chain.step_end(t, _longest(chain, state, rates, fluxes), dawn + 1, state, args, 0.5)
        length = end - t
        # Steps shorter than a tick, around a change, count on from the last one.
        tick = jnp.maximum(((t - dawn) * 2.0**24).astype(jnp.int32), tick + 1)
        own, middle = child(key, tick), t + length / 2
        state = chain.transferred(own, 0, t, middle, state, args)
        halfway = chain.after(state, tuple(flux * (length / 2) for flux in fluxes))
        halfway = tuple(jnp.maximum(x, 0) for x in halfway)
        rates, also = chain.checked_rates(middle, halfway, args)
        state = chain.after(state, drawn_events(own, chain, state, rates, length, onward=True))
        state = chain.transferred(own, 1, middle, end, state, args)
        usable &= also | (length == 0)
        return jnp.where(usable, end, dawn + 1), tick, state, usable

    first = jnp.where(usable, dawn, dawn + 1), jnp.int32(-1), state, usable
    t, _, state, usable = bounded_while(
        lambda carry: any_run(carry[0] < dawn + 1), leap, first, MOST_LEAPS_A_DAY, burst
    )
    return state, usable & (t == dawn + 1)


def _longest(chain: Chain, state: State, rates: State, fluxes: State) -> Array:
    """The longest power of two, in days, that keeps the changes within LEAP."""
    pace = jnp.zeros(())
    for source, flows in chain.exits.items():
        leaving = reduce(jnp.add, (rates[flow] for flow in flows))
        pace = jnp.maximum(pace, jnp.max(jnp.where(state[source] > 0, leaving, 0)))
        gains = [flux for flux, to in zip(fluxes, chain.targets, strict=True) if to == source]
        if gains:
            growth = jnp.sum(reduce(jnp.add, gains) - leaving * state[source])
            pace = jnp.maximum(pace, growth / jnp.maximum(jnp.sum(state[source]), 1))
    # Without its mantissa, a number is the power of two below it.
    wanted = jnp.clip(LEAP / pace, SHORTEST_STEP, LONGEST_STEP)
    return lax.bitcast_convert_type(lax.bitcast_convert_type(wanted, jnp.int64) & -(2**52), float)
