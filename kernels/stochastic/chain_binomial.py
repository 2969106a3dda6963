"""Whole people who are counted, not followed one by one, in steps of time."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..compartmental.resolution import resolved_step
from ..compartmental.system import Course, State
from ..primitives.binomial import binomial, poisson
from ..primitives.gamma import unit_gamma
from ..primitives.random import Key, child

# These children of a key serve noise and, from there on, transfers. No flow's stream is so high.
NOISE, TRANSFERS = 2**32 - 3, 2**32 - 2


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
    next_change: Callable[[Array, Any], Array] | None = None
    # At a time and its settings, by each flow with noise: σ, and a stream for each cell.
    noise: Callable[[Array, Any], dict[int, tuple[Array, np.ndarray]]] | None = None

    def noise_factors(self, key: Key, middle: Array, length: Any, args: Any) -> dict[int, Array]:
        """By flow: the mean of its gamma white noise over a step (Bretó et al. 2009).

        The noise's integral over a time h has the mean h and the variance σ² h.
        """
        if not self.noise:
            return {}
        by_flow = self.noise(middle, args)
        own = child(key, NOISE)
        return {f: unit_gamma(own, stream, length / sd**2) for f, (sd, stream) in by_flow.items()}

    def transferred(self, key: Key, use: int, t0: Any, t1: Any, state: State, args: Any) -> State:
        """Each `use` of one key draws other numbers."""
        if not self.transfer:
            return state
        return self.transfer(child(key, TRANSFERS + use), t0, t1, state, args)

    @property
    def exits(self) -> dict[int, list[int]]:
        """The flows out of each compartment that has any."""
        return _flows_by_end(self.sources)

    @property
    def entries(self) -> dict[int, list[int]]:
        """The flows into each compartment that has any."""
        return _flows_by_end(self.targets)

    def checked_rates(
        self, t: Array, state: State, args: Any, flows: Sequence[int] | None = None
    ) -> tuple[State, Array]:
        """The rates, and whether those of `flows` are usable; by default, of all.

        One that is not becomes 0, and fails the run.
        """
        rates = self.rates(t, state, args)
        usable = jnp.array(True)
        for flow in range(len(rates)) if flows is None else flows:
            # Rounding may leave a trace below 0.
            usable &= jnp.all((rates[flow] > -1e-15) & (rates[flow] < jnp.inf))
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
        upcoming = [self.next_change(t, args)] if self.next_change else []
        for day in (*self.changes, *upcoming):
            stop = jnp.where((day > t) & (day < stop), day, stop)
        return stop


def _flows_by_end(ends: Sequence[int | None]) -> dict[int, list[int]]:
    flows: dict[int, list[int]] = {}
    for flow, end in enumerate(ends):
        if end is not None:
            flows.setdefault(end, []).append(flow)
    return dict(sorted(flows.items()))


def with_noise(rates: State, factors: dict[int, Array]) -> State:
    return tuple(
        rate * factors[flow] if flow in factors else rate for flow, rate in enumerate(rates)
    )


def streams(number: int, like: Array) -> np.ndarray:
    """The `number`-th set of independent streams, one for each cell."""
    return number * like.size + np.arange(like.size, dtype=np.uint32).reshape(like.shape)


def leaving_by(
    key: Key,
    draw: int,
    flows: list[int],
    people: Array,
    rates: State,
    chance: Array,
    how_many: Callable[..., Array] = binomial,
) -> dict[int, Array]:
    """Those who leave by each of `flows`. One number says how many go, so nobody leaves twice.

    Each `draw` of one key has streams of its own.
    """
    first = draw * len(rates)
    left = how_many(key, streams(first + flows[0], people), people, chance)
    events = {}
    for place, flow in enumerate(flows[:-1]):
        open_rate = reduce(jnp.add, (rates[other] for other in flows[place:]))
        share = rates[flow] / jnp.where(open_rate > 0, open_rate, 1)
        events[flow] = binomial(key, streams(first + flows[place + 1], people), left, share)
        left = left - events[flow]
    return events | {flows[-1]: left}


def _drawn_events(key: Key, chain: Chain, state: State, rates: State, length: float) -> State:
    """How many take each flow within `length` days.

    With the total rate k out of a compartment, each person in it leaves with the chance
    1 − exp(−k × length).
    """
    events = {
        flow: poisson(key, streams(flow, rates[flow]), rates[flow] * length)
        for flow, source in enumerate(chain.sources)
        if source is None
    }
    for source, flows in chain.exits.items():
        exposure = reduce(jnp.add, (rates[flow] for flow in flows)) * length
        events |= leaving_by(key, 0, flows, state[source], rates, -jnp.expm1(-exposure))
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
        rates = with_noise(rates, chain.noise_factors(own, middle, 1 / steps, args))
        state = chain.after(state, _drawn_events(own, chain, state, rates, 1 / steps))
        end = jnp.where(number == steps - 1, t + 1, t + (number + 1.0) / steps)
        return chain.transferred(own, 1, middle, end, state, args), usable & also

    return lax.fori_loop(np.int32(0), np.int32(steps), step, (state, jnp.array(True)))
