"""Ways to carry a state across one stride of time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import tree_map

from ..primitives.xla import apart
from . import rk4, rosenbrock, tsit5
from .system import Mode, Outputs, State, System, cast

if TYPE_CHECKING:
    from .adaptive import Days, Method


class Stride(NamedTuple):
    end: State
    solved: Array
    # What the stepper wants back at the next stride.
    memory: Any = ()
    # States at equal intervals inside the stride.
    between: tuple[State, ...] = ()
    coarse: State = ()
    # The coarse solve halfway, where the states in between are interpolated and so need a check.
    coarse_middle: State = ()


@dataclass(frozen=True, kw_only=True)
class Stepper(ABC):
    """By default a stride goes to the next point of the grid."""

    # A paired stepper takes two steps a stride, beside a *coarse solve* that takes one. That is
    # never reset, so their difference measures the global error, with all the growth that an
    # epidemic gives to an early slip. An embedded estimate sees only one step.
    paired: ClassVar[bool] = False
    # A continuous one can stop between days.
    continuous: ClassVar[bool] = True
    # One that damps fast transients, and does not follow them, is judged on whole days alone.
    damps: ClassVar[bool] = False
    # The coarse solve only measures an error, so at loose tolerances float32 does.
    light: bool = False

    def first_memory(self, system: System, args: Any) -> Any:
        """Of a paired stepper, its coarse solve."""
        return (
            (cast(system.start, jnp.float32) if self.light else system.start) if self.paired else ()
        )

    def results(self, memory: Any) -> Outputs:
        return {}

    def strides(self, intervals: Any) -> Any:
        """How many strides cover this many intervals of the grid."""
        return intervals

    def stride_end(self, t: Array, stop: Array, spacing: Array) -> Array:
        return jnp.minimum((jnp.floor(t / spacing) + 1) * spacing, stop)

    @abstractmethod
    def advance(
        self, system: System, t0: Array, t1: Array, state: State, memory: Any, args: Any
    ) -> Stride: ...


@dataclass(frozen=True, kw_only=True)
class PairedRK4(Stepper):
    """The fewest operations per day, for models whose slopes are cheap."""

    paired: ClassVar[bool] = True

    def strides(self, intervals: Any) -> Any:
        return (intervals + 1) >> 1

    def stride_end(self, t: Array, stop: Array, spacing: Array) -> Array:
        double = t + 2 * spacing
        fits = (t == jnp.floor(t / spacing) * spacing) & (double <= stop)
        return jnp.where(fits, double, super().stride_end(t, stop, spacing))

    def advance(
        self, system: System, t0: Array, t1: Array, state: State, memory: Any, args: Any
    ) -> Stride:
        def step(start: Array, end: Array, y: State) -> State:
            start, end, numbers = cast((start, end, args), y[0].dtype)
            return self.step(system, start, end, y, numbers)

        halfway = (t0 + t1) / 2
        middle, coarse = step(t0, halfway, state), step(t0, t1, memory)
        return Stride(step(halfway, t1, middle), jnp.array(True), coarse, (middle,), coarse)

    def step(self, system: System, t0: Array, t1: Array, y: State, args: Any) -> State:
        return rk4.step(system.field, t0, t1, y, args)


@dataclass(frozen=True, kw_only=True)
class PairedRosenbrock(PairedRK4):
    """The same pairs of steps by an implicit method, whose length no fast exit limits."""

    damps: ClassVar[bool] = True
    timed: bool

    def step(self, system: System, t0: Array, t1: Array, y: State, args: Any) -> State:
        return rosenbrock.step(system.field, t0, t1, y, args, self.timed)


@dataclass(frozen=True, kw_only=True)
class PairedTsit5(Stepper):
    """The fewest slopes per day, for zones and ages, where each one costs a matrix product.

    A stride spans up to eight intervals of the grid, whose points are interpolated. It cannot
    stop between them, so it serves only runs without schedules and triggers.
    """

    paired: ClassVar[bool] = True

    def first_memory(self, system: System, args: Any) -> Any:
        """The coarse solve, and both solves' slopes: each step ends with the next one's first."""
        coarse = super().first_memory(system, args)
        slope = system.field(jnp.zeros((), system.start[0].dtype), system.start, args)
        return coarse, cast(slope, coarse[0].dtype), slope

    def strides(self, intervals: Any) -> Any:
        return (intervals >> 3) + sum(intervals >> bit & 1 for bit in range(3))

    def stride_end(self, t: Array, stop: Array, spacing: Array) -> Array:
        # Only with a power of two are all the points of the grid among the eighths of a stride.
        end = t + spacing
        for intervals in (2, 4, 8):
            end = jnp.where(t + intervals * spacing <= stop, t + intervals * spacing, end)
        return end

    def advance(
        self, system: System, t0: Array, t1: Array, state: State, memory: Any, args: Any
    ) -> Stride:
        field, (coarse, coarse_slope, slope) = apart(system.field), memory

        def step(start: Array, end: Array, y: State, slope: State) -> tsit5.Step:
            start, end, numbers = cast((start, end, args), y[0].dtype)
            return tsit5.step(lambda t, y: field(t, y, numbers), start, end, y, slope)

        first = step(t0, (t0 + t1) / 2, state, slope)
        second, rough = (
            step((t0 + t1) / 2, t1, first.end, first.slopes[-1]),
            step(t0, t1, coarse, coarse_slope),
        )
        quarters = (0.25, 0.5, 0.75)
        between = (*map(first.at, quarters), first.end, *map(second.at, quarters))
        memory = rough.end, rough.slopes[-1], second.slopes[-1]
        return Stride(second.end, jnp.array(True), memory, between, rough.end, rough.at(0.5))


@dataclass(frozen=True, kw_only=True)
class Adaptive(Stepper):
    """One of diffrax's adaptive solvers. Unless it needs restarts, a run is one solve.

    The fields are those of `adaptive.Method`. That module is imported on use, since importing
    diffrax takes longer than most sweeps, which never come here.
    """

    solver: Any
    tolerance: float
    mode: Mode = Mode.REVERSE
    hands_over: bool = False

    def whole_run(self, system: System, days: int) -> "Days":
        from .adaptive import whole_run

        return whole_run(system, self._method(), days)

    def advance(
        self, system: System, t0: Array, t1: Array, state: State, memory: Any, args: Any
    ) -> Stride:
        from .adaptive import stride

        return Stride(*stride(system, self._method(), t0, t1, state, args))

    def _method(self) -> "Method":
        from .adaptive import Method

        return Method(self.solver, self.tolerance, self.mode, self.hands_over)


@dataclass(frozen=True, kw_only=True)
class Daily(Stepper):
    """One forward step a day, y + f(t, y), followed by migration (Salo 2021)."""

    continuous: ClassVar[bool] = False

    def advance(
        self, system: System, t0: Array, t1: Array, state: State, memory: Any, args: Any
    ) -> Stride:
        slopes = system.field(t0, state, args)
        moved = system.migrate(t0, tuple(y + k for y, k in zip(state, slopes, strict=True)), args)
        end = (jnp.where(t1 > t0, new, old) for new, old in zip(moved, state, strict=True))
        return Stride(tuple(end), jnp.array(True))


@dataclass(frozen=True, kw_only=True, eq=False)
class RandomDay(Stepper):
    """A random day. Its memory is what lies hidden behind the counts, such as a lattice."""

    continuous: ClassVar[bool] = False
    hidden: Any
    # From the day, the counts, the hidden state and the settings to the next counts and hidden
    # state, and whether the day could be drawn.
    day: Callable[[Array, State, Any, Any], tuple[State, Any, Array]]
    # Results that are read from the last hidden state.
    extras: Callable[[Any], Outputs] = lambda hidden: {}

    def first_memory(self, system: System, args: Any) -> Any:
        return self.hidden

    def results(self, memory: Any) -> Outputs:
        return self.extras(memory)

    def advance(
        self, system: System, t0: Array, t1: Array, state: State, memory: Any, args: Any
    ) -> Stride:
        end, hidden, solved = self.day(t0, state, memory, args)
        if system.triggers:
            # Only then can a run have reached its end while others of its batch go on.
            end, hidden = tree_map(partial(jnp.where, t1 > t0), (end, hidden), (state, memory))
        return Stride(end, solved, hidden)
