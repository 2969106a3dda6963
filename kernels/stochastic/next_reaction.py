"""Whole people, event by event: the modified next reaction method (Anderson 2007).

Each flow in each cell has its own Poisson clock, which runs at that flow's flux. Two runs with one
key share these clocks, and so differ only as far as their rates do.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, UInt32

from ..compartmental.system import State
from ..primitives.loops import any_run, bounded_while
from ..primitives.random import Key, bits, child, fraction
from .chain_binomial import TRANSFERS, Chain, streams

# A rate that changes with `t` is held at its midpoint for this many days at most, and for no more
# than this share of a radian of its fastest part. Its integral is then right to 2 in 10,000.
WINDOW, PHASE = 2.0**-6, 2.0**-4
MOST_EVENTS_A_DAY = 2**28


class Clock(NamedTuple):
    """Of one flow."""

    # The flux's integral, in people, that is still needed for the next event.
    left: Float[Array, "*cells"]
    events: UInt32[Array, "*cells"]


def _waits(key: Key, flow: int, events: Array) -> Array:
    return -jnp.log(fraction(bits(child(key, streams(flow, events)), events)))


def clocks(key: Key, flows: int, shape: tuple[int, ...]) -> tuple[Clock, ...]:
    none = jnp.zeros(shape, jnp.uint32)
    return tuple(Clock(_waits(key, flow, none), none) for flow in range(flows))


def day(
    key: Key,
    chain: Chain,
    dawn: Array,
    state: State,
    running: tuple[Clock, ...],
    at_dawn: Any,
    timed: bool,
    usable: Array,
    burst: int,
) -> tuple[State, tuple[Clock, ...], Array]:
    """The state and the clocks a day later, and whether the day could be drawn.

    `timed` says that some rate mentions `t`, or that some flow has a count. A run that is no
    longer `usable` stays as it is.
    """
    todays = child(child(key, TRANSFERS), dawn)

    def event(carry: Any) -> Any:
        t, (opens, closes), turns, state, running, usable = carry
        args = chain.settings(t, at_dawn)
        longest = jnp.asarray(WINDOW if timed else 1.0)
        following = chain.step_end(t, longest, dawn + 1, state, args, PHASE)
        opens, closes = jnp.where(t < closes, opens, t), jnp.where(t < closes, closes, following)
        rates, also = chain.checked_rates((opens + closes) / 2, state, args)
        fluxes = chain.fluxes(rates, state)
        waits = [clock.left / flux for clock, flux in zip(running, fluxes, strict=True)]
        soonest = reduce(jnp.minimum, map(jnp.min, waits))
        length, found = jnp.minimum(soonest, closes - t), soonest >= closes - t
        later, fired = jnp.where(found, closes, t + length), []
        for wait in waits:
            # Of events at the very same time, the first goes now and the others next.
            cells = streams(0, wait)
            fired.append(~found & (cells == jnp.where(wait == soonest, cells, wait.size).min()))
            found |= fired[-1].any()
        usable &= also | (t == dawn + 1)
        running = _wound(key, running, fired, [flux * length for flux in fluxes])
        state = chain.after(state, tuple(one.astype(t.dtype) for one in fired))
        state = chain.transferred(child(todays, turns), 0, t, later, state, args)
        return (
            jnp.where(usable, later, dawn + 1),
            (opens, closes),
            turns + 1,
            state,
            running,
            usable,
        )

    begins = jnp.where(usable, dawn, dawn + 1)
    first = begins, (begins, begins), jnp.int32(0), state, running, usable
    t, _, _, state, running, usable = bounded_while(
        lambda carry: any_run(carry[0] < dawn + 1), event, first, MOST_EVENTS_A_DAY, burst
    )
    return state, running, usable & (t == dawn + 1)


def _wound(
    key: Key, running: tuple[Clock, ...], fired: list[Array], used: list[Array]
) -> tuple[Clock, ...]:
    """At most one clock has fired, so one random number serves them all."""
    counts = [clock.events + fires for clock, fires in zip(running, fired, strict=True)]

    def of_the_fired(values: Any) -> Array:
        chosen = (
            jnp.where(fires, x, 0).sum(dtype=jnp.uint32)
            for fires, x in zip(fired, values, strict=True)
        )
        return reduce(jnp.add, chosen)

    stream = of_the_fired(streams(flow, count) for flow, count in enumerate(counts))
    wait = -jnp.log(fraction(bits(child(key, stream), of_the_fired(counts))))
    return tuple(
        Clock(jnp.where(fires, wait, jnp.maximum(clock.left - spent, 1e-300)), count)
        for clock, fires, spent, count in zip(running, fired, used, counts, strict=True)
    )
