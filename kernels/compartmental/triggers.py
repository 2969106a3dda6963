"""Triggers: measures that switch on and off when a watched output crosses a threshold."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..primitives.indexing import put
from .mixing import inverse


class Trigger(NamedTuple):
    name: str
    on: Array
    # None makes it the next wave's `on` threshold.
    off: Array | None
    shrink: Array
    delay: Array
    minimum_days: Array


class Switch(NamedTuple):
    """The state of one trigger. It is *called* from the crossing, and in force from `since`."""

    called: Array
    since: Array
    # The threshold at which the next wave begins.
    next_on: Array
    switches: Array
    days_under: Array
    # The days of switching on and off in turn, with a spare place at the end.
    log: Float[Array, " 2*waves+1"]


def begin(trigger: Trigger, max_waves: int, zero: Array) -> Switch:
    log = jnp.full(2 * max_waves + 1, jnp.nan, zero.dtype)
    return Switch(jnp.array(False), zero, trigger.on, jnp.int32(0), zero, log)


def in_force(switch: Switch, t: Array) -> Array:
    return switch.called & (t >= switch.since)


def deadlines(trigger: Trigger, switch: Switch) -> tuple[Array, Array]:
    """The times at which a delay and a minimum duration run out."""
    return switch.since, switch.since + trigger.minimum_days


def margin(trigger: Trigger, switch: Switch, t: Array, watched: Array, hair: float) -> Array:
    """From −1 to 1, and positive once `watched` is past the threshold that applies from `t` on.

    Near zero it is half the logarithm of their ratio, so exponential growth makes it a line.
    """
    off = switch.next_on if trigger.off is None else trigger.off
    # Lifting a measure above the threshold that brings it back would only bring it back.
    may_lift = (t >= switch.since + trigger.minimum_days) & (switch.next_on >= off)
    threshold = jnp.where(switch.called, off, switch.next_on)
    above = (watched - threshold) * inverse(jnp.abs(watched) + jnp.abs(threshold))
    # With one threshold for both, the output must be a `hair` below it, or it would fire again.
    below = -above - jnp.where(switch.next_on == off, hair, 0)
    found = jnp.where(switch.called, jnp.where(may_lift, below, -1), above)
    # An undefined output has crossed nothing.
    return jnp.where(jnp.isnan(watched), -1, found)


def summit(first: Array, middle: Array, last: Array) -> tuple[Array, Array]:
    """Where between 0 and 1 the parabola through three margins peaks, and how high; or −1 high."""
    slope, bend = 4 * middle - 3 * first - last, 4 * (2 * middle - first - last)
    inside = (slope > 0) & (slope < bend)
    share = slope / jnp.where(inside, bend, 1)
    return share, jnp.where(inside, first + slope * share / 2, -1)


def flip(trigger: Trigger, switch: Switch, t: Array, fires: Array, whole_days: bool) -> Switch:
    """The state after time `t`, at which the trigger `fires` or not."""
    calls, lifts = fires & ~switch.called, fires & switch.called
    delay = jnp.ceil(trigger.delay) if whole_days else trigger.delay
    spare = len(switch.log) - 1
    place = jnp.where(fires, jnp.minimum(switch.switches, spare), spare)
    return Switch(
        called=switch.called ^ fires,
        since=jnp.where(calls, t + delay, switch.since),
        next_on=jnp.where(calls, switch.next_on / trigger.shrink, switch.next_on),
        switches=switch.switches + fires.astype(jnp.int32),
        days_under=switch.days_under + jnp.where(lifts, t - switch.since, 0),
        log=put(switch.log, jnp.where(calls, t + delay, t), place),
    )


def overflowed(switch: Switch) -> Array:
    return switch.switches >= len(switch.log)


def results(trigger: Trigger, switch: Switch, end: Array) -> dict[str, Array]:
    on_days, off_days = switch.log[:-1].reshape(-1, 2).T
    # A measure whose delay outlasts the run never came into force.
    began = on_days <= end
    still = jnp.where(in_force(switch, end), end - switch.since, 0)
    return {
        f"on_day_{trigger.name}": jnp.where(began, on_days, jnp.nan),
        f"off_day_{trigger.name}": off_days,
        f"waves_{trigger.name}": began.sum(dtype=end.dtype),
        f"days_under_{trigger.name}": switch.days_under + still,
    }
