"""People who are moved between steps: by a flow with a count, or by a pulse."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...kernels.compartmental.mixing import inverse
from ...kernels.compartmental.system import cast
from ...kernels.compartmental.transfers import as_whole_people, shared_out
from ...kernels.primitives.binomial import binomial
from ...kernels.primitives.random import Key, bits, child, fraction
from ...kernels.stochastic.chain_binomial import streams
from ..expressions.expression import evaluate
from ..scenario.flow import FLUX
from .dynamics import Dynamics, Pulse
from .flows import Counted, Leg
from .values.numbers import Numbers

# In days: so short that only an empty compartment can run out within it.
MOMENT = 1e-6

# A run's state, by name.
People = dict[str, Array]


class Transfers:
    """With a `key`, each method moves whole people."""

    def __init__(self, dynamics: Dynamics, values: Numbers) -> None:
        self._dynamics, self._values = dynamics, values

    def settled(self, state: People, key: Key | None = None) -> People:
        """After what is owed has been moved. What an empty compartment owes is forgiven."""
        for one in self._dynamics.counted:
            owed = state[one.debt]
            due = owed if key is None else jnp.floor(owed)
            moved = self._drawn(one, due, self._stocks(one.legs, state))
            if key is not None:
                moved = as_whole_people(moved, one.axes, fraction(bits(key, one.number)))
            state = self._after(state, one.legs, moved) | {one.debt: owed - due}
        return state

    def flowing(self, state: People, slopes: People) -> People:
        """The `slopes` with what is owed moved at once. Arrivals count where there is no stock."""
        for one in self._dynamics.counted:
            held_now, gains = self._stocks(one.legs, state), self._stocks(one.legs, slopes)
            stocks = [x + MOMENT * gain for x, gain in zip(held_now, gains, strict=True)]
            moved = self._drawn(one, MOMENT * slopes[one.debt], stocks)
            # An overdraft flows back, which leads a search for the steady state out of it.
            moved = [
                (x + jnp.where(held < 0, held, 0)) / MOMENT
                for x, held in zip(moved, stocks, strict=True)
            ]
            slopes = self._after(slopes, one.legs, moved)
        return slopes

    def pulsed(self, due: Sequence[Any], state: People, key: Key | None = None) -> People:
        """After those pulses that are `due`, in the order in which they were declared."""
        for number, (pulse, strikes) in enumerate(zip(self._dynamics.pulses, due, strict=True)):
            own = key and child(key, number)
            state = self._after(state, pulse.legs, self._struck(pulse, strikes, state, own))
        return state

    def _drawn(self, flow: Counted, people: Array, stocks: list[Array]) -> tuple[Array, ...]:
        queue = cast(self._values.queues.get(flow.declared), people.dtype)
        return shared_out(people, tuple(stocks), flow.axes, queue)

    def _struck(
        self, pulse: Pulse, strikes: Any, state: People, key: Key | None
    ) -> Sequence[Array]:
        size = jnp.where(strikes, self._values[f"{pulse.key}.{pulse.kind}"], 0)
        axes = range(-len(self._dynamics.dims), 0)
        stocks = tuple(self._stocks(pulse.legs, state))
        if pulse.kind == "share":
            if key is None:
                return [size * x for x in stocks]
            return [binomial(key, streams(n, x), x, size + 0 * x) for n, x in enumerate(stocks)]
        if stocks:
            moved = shared_out(size, stocks, axes)
        else:
            living = reduce(jnp.add, (state[name] for name in self._dynamics.scheme.compartments))
            # Arrivals go where people live, or evenly if nobody lives there.
            where = evaluate(pulse.legs[0].place, self._values.named, jnp)
            weights = where * (living + ((where * living).sum() == 0))
            moved = tuple(leg.share * size * weights * inverse(weights.sum()) for leg in pulse.legs)
        return moved if key is None else as_whole_people(moved, axes, fraction(bits(key, 0)))

    def _stocks(self, legs: Sequence[Leg], state: People) -> list[Array]:
        """By each leg that has a source: the people whom it can take."""
        stocks = []
        for leg in legs:
            if leg.source:
                place = evaluate(leg.place, self._values.named, jnp)
                stocks.append(state[leg.source] if leg.place == 1 else place * state[leg.source])
        return stocks

    def _after(self, state: People, legs: Sequence[Leg], moved: Sequence[Array]) -> People:
        state = dict(state)
        gains: dict[str, list[Array]] = {}
        for leg, people in zip(legs, moved, strict=True):
            if leg.source:
                state[leg.source] = state[leg.source] - people
            if leg.arrival:
                people = evaluate(leg.arrival, self._values.named | {FLUX: people}, jnp)
            for name in (leg.target, *leg.tallies, *(f"total_{x}" for x in leg.tallies)):
                if name and name in state:
                    gains.setdefault(name, []).append(people)
        return state | {name: state[name] + reduce(jnp.add, own) for name, own in gains.items()}
