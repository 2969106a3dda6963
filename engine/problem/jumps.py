"""Expressions that jump with `t`, such as `where(t < 30, a, b)`, `floor(t / 7)` and `mod(t, 7)`.

Each operation that jumps is held at one value for a piece of time, as a schedule's number is, and
the piece ends where it would change. So a solver sees only smooth rates, and meets each jump.
"""

from collections.abc import Mapping, Sequence
from collections.abc import Set as AbstractSet
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...kernels.primitives.loops import bounded_while
from ..expressions import expression
from ..expressions.expression import STEPPED, Call, Expression, evaluate, product
from ..expressions.syntax import SUM
from . import time_course

# In days: no stride is longer, so a later jump is left to a later one.
HORIZON = 2.0
# A search that runs out of these ends the stride where it is, and goes on in the next.
MOST_ADVANCES = 200

Jumps = Sequence[tuple[str, Call]]


def held(tree: Expression, state: AbstractSet[str], jumps: dict[Call, str]) -> Expression:
    """`tree` with a name, noted in `jumps`, for each operation that jumps with `t` alone."""
    if not isinstance(tree, Call):
        return tree
    call = Call(tree.function, tuple(held(part, state, jumps) for part in tree.arguments))
    if call.function not in STEPPED:
        return call
    names = expression.names(call)
    if "t" not in names or names & state:
        return call
    if call.function == "mod":
        number, period = call.arguments
        cycles = held(Call("floor", (Call("/", (number, period)),)), state, jumps)
        return Call("-", (number, product(period, cycles)))
    return jumps.setdefault(call, f"jump:{len(jumps)}")


def just_after(t: Any, xp: Any) -> Any:
    """A jump's time is known to a few roundings. This far on, it has surely been passed."""
    return t + 8 * xp.finfo(xp.result_type(t)).eps * (1 + t)


def values_at(jumps: Jumps, names: Mapping[str, Any], t: Any, xp: Any) -> dict[str, Any]:
    scope = {**names, "t": t}
    for name, call in jumps:
        scope[name] = evaluate(call, scope, xp)
    return {name: scope[name] for name, _ in jumps}


def next_jump(jumps: Jumps, names: Mapping[str, Any], t: Array) -> Array:
    """The first time after `t` at which any of them leaves its value in `names`, in any cell."""
    times = []
    for name, call in jumps:
        search = _on_a_line if _is_a_line(_argument(call)) else _on_a_curve
        times.append(jnp.min(search(call, names[name], names, t)))
    soonest = reduce(jnp.minimum, times)
    return jnp.where(soonest > just_after(t, jnp), soonest, just_after(t, jnp))


def _argument(call: Call) -> Expression:
    """A floor jumps where this passes a whole number, and a comparison where it passes 0."""
    return call.arguments[0] if call.function == "floor" else Call("-", call.arguments)


def _is_a_line(tree: Expression) -> bool:
    if not isinstance(tree, Call) or "t" not in expression.names(tree):
        return True
    moves = ["t" in expression.names(part) for part in tree.arguments]
    is_linear = {
        "*": not all(moves),
        "/": not moves[-1],
        "where": not moves[0],
        **dict.fromkeys(["+", "-", "neg", SUM], True),
    }
    return is_linear.get(tree.function, False) and all(map(_is_a_line, tree.arguments))


def _with_slope(tree: Expression, names: Mapping[str, Any], t: Array) -> tuple[Array, Array]:
    def at(time: Array) -> Array:
        return evaluate(tree, {**names, "t": time}, jnp)

    return jax.jvp(at, (t,), (jnp.ones_like(t),))


def _on_a_line(call: Call, value: Array, names: Mapping[str, Any], t: Array) -> Array:
    height, slope = _with_slope(_argument(call), names, t)
    lies_ahead = jnp.abs(slope) > 0
    level = 0.0
    if call.function == "floor":
        level = value + (slope > 0)
    else:
        holds_in_the_end = slope < 0 if call.function in ("<", "<=") else slope > 0
        lies_ahead &= holds_in_the_end != (value > 0)
    lies_ahead &= jnp.isfinite(height)
    distance = jnp.where(lies_ahead, level - height, 0) / jnp.where(lies_ahead, slope, 1)
    return jnp.where(lies_ahead, t + distance, jnp.inf)


def _on_a_curve(call: Call, value: Array, names: Mapping[str, Any], t: Array) -> Array:
    """Advance as far as a bound on the slope shows to be safe. That cannot pass over a pulse."""
    argument = _argument(call)
    read = {name: names[name] for name in expression.names(call) - {"t"}}
    still, value, begin = lax.stop_gradient((read, value, just_after(t, jnp)))

    def has_jumped(time: Array) -> Array:
        return jnp.abs(evaluate(call, {**still, "t": time}, jnp) - value) > 0

    def goes_on(carry: tuple[Array, Array]) -> Array:
        return (carry[0] < begin + HORIZON) & ~jnp.any(has_jumped(carry[0]))

    def advance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        time, reach = carry
        height = evaluate(argument, {**still, "t": time}, jnp)
        room = jnp.abs(height)
        if call.function == "floor":
            room = jnp.maximum(jnp.minimum(height - value, value + 1 - height), 0)
        safe = room / time_course.steepest(argument, still, time, time + reach, jnp)
        step = jnp.min(jnp.where(safe < reach, safe, reach))
        later = jnp.maximum(time + step, just_after(time, jnp))
        return later, jnp.maximum(2 * (later - time), reach / 4)

    first = begin, jnp.full_like(begin, HORIZON)
    time, _ = bounded_while(goes_on, advance, first, MOST_ADVANCES)

    # The implicit function theorem gives the time its derivative by the parameters.
    height = evaluate(argument, {**read, "t": time}, jnp)
    slope = _with_slope(argument, still, time)[1]
    is_crossing = has_jumped(time) & (jnp.abs(slope) > 0) & jnp.isfinite(height)
    shift = jnp.where(is_crossing, height - lax.stop_gradient(height), 0)
    shift = shift / jnp.where(is_crossing, slope, 1)
    return time - shift.sum() / jnp.maximum(is_crossing.astype(time.dtype).sum(), 1)
