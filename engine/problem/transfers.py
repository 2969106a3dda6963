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
from .dynamics import Dynamics, Pulse
from .flows import Counted
from .numbers import Numbers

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
            moved = self._drawn(one, due, [state[name] for name in one.sources])
            if key is not None:
                moved = as_whole_people(moved, one.axes, fraction(bits(key, one.number)))
            state = _after(state, one, moved, one.name) | {one.debt: owed - due}
        return state

    def flowing(self, state: People, slopes: People) -> People:
        """The `slopes` with what is owed moved at once. Arrivals count where there is no stock."""
        for one in self._dynamics.counted:
            stocks = [state[name] + MOMENT * slopes[name] for name in one.sources]
            moved = self._drawn(one, MOMENT * slopes[one.debt], stocks)
            # An overdraft flows back, which leads a search for the steady state out of it.
            moved = [
                (x + jnp.where(held < 0, held, 0)) / MOMENT
                for x, held in zip(moved, stocks, strict=True)
            ]
            slopes = _after(slopes, one, moved, one.name)
        return slopes

    def pulsed(self, due: Sequence[Any], state: People, key: Key | None = None) -> People:
        """After those pulses that are `due`, in the order in which they were declared."""
        for number, (pulse, strikes) in enumerate(zip(self._dynamics.pulses, due, strict=True)):
            own = key and child(key, number)
            state = _after(state, pulse, self._struck(pulse, strikes, state, own), None)
        return state

    def _drawn(self, flow: Counted, people: Array, stocks: list[Array]) -> tuple[Array, ...]:
        queue = cast(self._values.queues.get(flow.declared), people.dtype)
        return shared_out(people, tuple(stocks), flow.axes, queue)

    def _struck(
        self, pulse: Pulse, strikes: Any, state: People, key: Key | None
    ) -> Sequence[Array]:
        size = jnp.where(strikes, self._values[f"{pulse.key}.{pulse.kind}"], 0)
        where, axes = self._values.named.get(pulse.key, 1), range(-len(self._dynamics.dims), 0)
        stocks = tuple(where * state[name] for name in pulse.sources)
        if pulse.kind == "share":
            if key is None:
                return [size * x for x in stocks]
            return [binomial(key, streams(n, x), x, size + 0 * x) for n, x in enumerate(stocks)]
        if stocks:
            moved = shared_out(size, stocks, axes)
        else:
            living = reduce(jnp.add, (state[name] for name in self._dynamics.scheme.compartments))
            # Arrivals go where people live, or evenly if nobody lives there.
            weights = where * (living + ((where * living).sum() == 0))
            moved = (size * weights * inverse(weights.sum()),)
        return moved if key is None else as_whole_people(moved, axes, fraction(bits(key, 0)))


def _after(
    state: People, ends: Counted | Pulse, moved: Sequence[Array], name: str | None
) -> People:
    everybody = reduce(jnp.add, moved)
    state = state | {x: state[x] - gone for x, gone in zip(ends.sources, moved, strict=False)}
    gaining = (ends.target, name, name and f"total_{name}")
    return state | {x: state[x] + everybody for x in gaining if x and x in state}
