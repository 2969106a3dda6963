"""Loops whose length depends on the data. Each has a bound, so that no kernel can hang."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

# A GPU's host fetches a loop's condition before each turn, unless the count of turns is fixed.
GPU_BURST = 16
# The name of the axis over the runs of a tile.
RUNS = "runs"


def any_run(condition: Array) -> Array:
    """Whether it holds anywhere in any run of the tile. All runs then take the same branch."""
    return lax.pmax(jnp.any(condition).astype(jnp.int32), RUNS) > 0


def bounded_while(
    unfinished: Callable[[Any], Array],
    turn: Callable[[Any], Any],
    first: Any,
    most_turns: int | Array,
    burst: int = 1,
) -> Any:
    """A while loop that gives up after `most_turns`. The caller must fail a run that is unfinished.

    It asks `unfinished` only after every `burst` turns, so spare turns must change nothing.
    """

    def goes_on(counted: tuple[Array, Any]) -> Array:
        turns, carry = counted
        return unfinished(carry) & (turns < most_turns)

    def some_turns(counted: tuple[Array, Any]) -> tuple[Array, Any]:
        turns, carry = counted
        if burst == 1:
            return turns + 1, turn(carry)
        return turns + burst, lax.fori_loop(0, burst, lambda _, carry: turn(carry), carry)

    return lax.while_loop(goes_on, some_turns, (jnp.int32(0), first))[1]
