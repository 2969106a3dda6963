"""Loops whose length depends on the data. Each has a bound, so that no kernel can hang."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

# A GPU's host fetches a loop's condition before each turn, unless the count of turns is fixed.
GPU_BURST = 16
# The name of the axis over the runs of a tile.
RUNS = "runs"
# Whether what is being traced goes to the fused compiler.
IS_FUSED = ContextVar("is_fused", default=False)


def in_each_cell(function: Callable[..., Array], *arrays: Any) -> Array:
    """`function`, which treats each element apart, of arrays that broadcast together.

    A fused kernel takes one cell after another, so that no cell waits in a loop for the others.
    For XLA, whole arrays are quicker.
    """
    shape = jnp.broadcast_shapes(*map(jnp.shape, arrays))
    if not (shape and IS_FUSED.get()):
        return function(*arrays)
    flat = [jnp.broadcast_to(x, shape).ravel() for x in arrays]
    return lax.map(lambda own: function(*own), flat).reshape(shape)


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
