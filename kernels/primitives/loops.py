"""Loops whose length depends on the data, in a form that a GPU need not stop for."""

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


def in_bursts(
    unfinished: Callable[[Any], Array], turn: Callable[[Any], Any], first: Any, burst: int
) -> Any:
    """A while loop that asks only after every `burst` turns. Spare turns must change nothing."""

    def turns(carry: Any) -> Any:
        return lax.fori_loop(0, burst, lambda _, carry: turn(carry), carry)

    return lax.while_loop(unfinished, turn if burst == 1 else turns, first)
