"""What a kernel is given to integrate, and what it gives back."""

from collections.abc import Callable
from enum import Enum, IntEnum, auto
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import tree_map
from jaxtyping import Float

from .triggers import Trigger

# One array per compartment: under vmap each becomes a vector over runs, which a CPU likes best.
# It counts people, or shares if the population is 1. Times are in days, and rates are per day.
State = tuple[Float[Array, "*cells"], ...]
Outputs = dict[str, Float[Array, "..."]]


class Status(IntEnum):
    """How a run ended. The numbers are part of the store format."""

    NOT_RUN = 0
    GOOD = 1
    OVERFLOW = 2
    SOLVER_FAILED = 3
    NEGATIVE_RATE = 4
    NEGATIVE_STATE = 5
    TOO_MANY_WAVES = 6
    NO_DISEASE_FREE_STATE = 7


class Mode(Enum):
    """How an adaptive solve can be differentiated."""

    REVERSE = auto()
    FORWARD = auto()
    # In either, and more than once. It takes a few times as long.
    BOTH = auto()


class Course(NamedTuple):
    """Bounds on what the rates do in time, over an interval."""

    # Per day: how fast the fastest of them turns, rises or falls, as ω does for sin(ω t).
    pace: Array
    # By rate that has a min() or max() in time: how far it is from having no kink, and its size.
    kinks: tuple[Array, ...]
    sizes: tuple[Array, ...]


class System(NamedTuple):
    """One run of a model. Its functions take the time, the state, and what `settings` gave."""

    start: State
    # Of the largest cell, as a scale for what is negligible.
    population: Array
    # The days on which schedules change or pulses strike, in any order.
    changes: tuple[Array, ...]
    triggers: tuple[Trigger, ...]
    # What holds from some time on, given which changes have passed, the measures, and that time.
    settings: Callable[[Any, tuple[Array, ...], Array], Any]
    field: Callable[[Any, State, Any], State]
    observe: Callable[[Array, State, Any], Outputs]
    # The output that each trigger watches.
    watch: Callable[[Array, State, Any], tuple[Array, ...]]
    # Rates that move with time or state, and so cannot be checked before the run.
    moving_rates: Callable[[Array, State, Any], tuple[Array, ...]]
    migrate: Callable[[Array, State, Any], State]
    # Takes two times, then the state and the settings.
    # None if nothing in the rates can hide between the samples of a step.
    course: Callable[..., Course] | None = None
    # The outputs that can be undefined, as a ratio can. They are NaN on such a day.
    partial: tuple[str, ...] = ()
    # The settings also change on each multiple of so many days, unless this is 0.
    period: int = 0
    # The state at the end of a stride, given which of the changes lay within it.
    jump: Callable[[tuple[Array, ...], State], State] | None = None
    # From a time and its settings to when those next change, apart from `changes` and `period`.
    next_change: Callable[[Array, Any], Array] | None = None

    # So many of the state's last arrays count no people, and may turn negative.
    signed: int = 0

    def people_in(self, state: State) -> State:
        return state[: len(state) - self.signed]

    @property
    def needs_restarts(self) -> bool:
        return bool(self.triggers or self.period or self.jump or self.next_change)


class Request(NamedTuple):
    """Which outputs to keep, and in which form."""

    days: int
    series: tuple[str, ...] = ()
    peak: tuple[str, ...] = ()
    final: tuple[str, ...] = ()
    max_waves: int = 32

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.series + self.peak + self.final))


class Solution(NamedTuple):
    values: Outputs
    status: Array
    # The difference from the coarse solve, relative to each series' maximum.
    error_estimate: Array


def cast(tree: Any, dtype: Any) -> Any:
    """`tree` with its floating-point arrays in `dtype`."""
    return tree_map(
        lambda x: jnp.asarray(x, dtype) if jnp.issubdtype(jnp.result_type(x), jnp.floating) else x,
        tree,
    )
