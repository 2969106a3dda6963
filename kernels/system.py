"""What a kernel is given to integrate, and what it gives back."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import tree_map

# One array per compartment: under vmap each becomes a vector over runs, which a CPU likes best.
State = tuple[Array, ...]
Outputs = dict[str, Array]


class Status(IntEnum):
    """How a run ended. The numbers are part of the store format."""

    NOT_RUN = 0
    GOOD = 1
    OVERFLOW = 2
    SOLVER_FAILED = 3
    NEGATIVE_RATE = 4
    NEGATIVE_STATE = 5


class System(NamedTuple):
    """One run of a model."""

    start: State
    population: Array
    args: Any
    field: Callable[[Any, State, Any], State]
    observe: Callable[[Array, State, Any], Outputs]
    # Rates that move with time or state, and so cannot be checked before the run.
    moving_rates: Callable[[Array, State, Any], tuple[Array, ...]]


class Request(NamedTuple):
    """Which outputs to keep, and in which form."""

    days: int
    series: tuple[str, ...] = ()
    peak: tuple[str, ...] = ()
    final: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.series + self.peak + self.final))


class Solution(NamedTuple):
    values: Outputs
    status: Array
    # The gap between the solution and its half-resolution twin, relative to each series' maximum.
    gap: Array


def cast(tree: Any, dtype: Any) -> Any:
    """`tree` with its floating-point arrays in `dtype`."""
    return tree_map(
        lambda x: jnp.asarray(x, dtype) if jnp.issubdtype(jnp.result_type(x), jnp.floating) else x,
        tree,
    )
