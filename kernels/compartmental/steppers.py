"""Ways to carry a state across one stride of time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import tree_map

from ..primitives.loops import any_run
from ..primitives.xla import apart
from . import rk4, rosenbrock, tsit5
from .mixing import inverse
from .system import Mode, Outputs, State, System, cast

if TYPE_CHECKING:
    from .adaptive import Days, Method


class Interpolated(NamedTuple):
    """A step whose whole days are interpolated."""

    # It has at most so many.
    most_days: int
    # From a number below that to a time and its state. Times do not fall, and include each day.
    sample: Callable[[Any], tuple[Array, State]]


class Stride(NamedTuple):
    end: State
    solved: Array
    # What the stepper wants back at the next stride.
    memory: Any = ()
    # States at equal intervals inside the stride.
    between: tuple[State, ...] = ()
    coarse: State = ()
    # Or else its steps; and both solves halfway, as a check on the interpolation.
    interpolated: tuple[Interpolated, ...] = ()
    middle: State = ()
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
        if not self.paired:
            return ()
        start = lax.stop_gradient(system.start)
        return cast(start, jnp.float32) if self.light else start

    def with_coarse(self, memory: Any, coarse: State) -> Any:
        """A paired stepper's memory, once its coarse solve has jumped."""
        return coarse

    def results(self, memory: Any) -> Outputs:
        return {}

    def strides(self, intervals: Any) -> Any:
        """How many strides cover this many intervals of the grid."""
        return intervals

    @property
    def strides_per_change(self) -> int:
        """The most that a change between two points of the grid adds."""
        return 2 if self.continuous else 0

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
        def step(start: Array, end: Array, y: State, args: Any) -> State:
            start, end, args = cast((start, end, args), y[0].dtype)
            return self.step(system, start, end, y, args)

        halfway = (t0 + t1) / 2
        middle = step(t0, halfway, state, args)
        coarse = ()
        if self.paired:
            # Nobody wants the derivative of an error estimate.
            start, end, settings = lax.stop_gradient((t0, t1, args))
            coarse = step(start, end, memory, settings)
        return Stride(step(halfway, t1, middle, args), jnp.array(True), coarse, (middle,), coarse)

    def step(self, system: System, t0: Array, t1: Array, y: State, args: Any) -> State:
        return rk4.step(system.field, t0, t1, y, args)


@dataclass(frozen=True, kw_only=True)
class UncheckedRK4(PairedRK4):
    """The same steps without the coarse solve, for a caller that knows their error."""

    paired: ClassVar[bool] = False


@dataclass(frozen=True, kw_only=True)
class PairedRosenbrock(PairedRK4):
    """The same pairs of steps by an implicit method, whose length no fast exit limits."""

    damps: ClassVar[bool] = True
    timed: bool

    def step(self, system: System, t0: Array, t1: Array, y: State, args: Any) -> State:
        return rosenbrock.step(system.field, t0, t1, y, args, self.timed)


class _Slopes(NamedTuple):
    """Each step of Tsit5 ends with the next one's first slope."""

    coarse: State
    coarse_slope: State
    slope: State


@dataclass(frozen=True, kw_only=True)
class PairedTsit5(Stepper):
    """The fewest slopes per day, for zones and ages, where each one costs a matrix product.

    Its `substeps` are the strides in CYCLE days. A stride ends at a change, and the days within it
    are interpolated. It takes no triggers and no tables.
    """

    paired: ClassVar[bool] = True
    # In days. Each of the strides of 12, 10, 8, 6 and 4 days divides the cycle.
    CYCLE: ClassVar[int] = 120
    LONGEST_STRIDE: ClassVar[int] = 12

    def first_memory(self, system: System, args: Any) -> Any:
        coarse = super().first_memory(system, args)
        slope = system.field(jnp.zeros((), system.start[0].dtype), system.start, args)
        return _Slopes(coarse, cast(slope, coarse[0].dtype), slope)

    def with_coarse(self, memory: Any, coarse: State) -> Any:
        return memory._replace(coarse=coarse)

    def strides(self, intervals: Any) -> Any:
        return (intervals + self.CYCLE - 1) // self.CYCLE

    def stride_end(self, t: Array, stop: Array, spacing: Array) -> Array:
        length = self.CYCLE / jnp.round(1 / spacing)
        # Counted from a whole day, no rounding can bring a further day into a step.
        furthest = jnp.floor(t) + self.LONGEST_STRIDE
        return jnp.minimum(jnp.minimum(t + length, furthest), stop)

    def advance(
        self, system: System, t0: Array, t1: Array, state: State, memory: Any, args: Any
    ) -> Stride:
        field = apart(system.field)

        def step(start: Array, end: Array, y: State, slope: State) -> tsit5.Step:
            start, end, numbers = cast((start, end, args), y[0].dtype)
            return tsit5.step(lambda t, y: field(t, y, numbers), start, end, y, slope)

        if system.changes:
            memory = self._after_any_change(system, t0, state, memory, args)
        halfway = (t0 + t1) / 2
        first = step(t0, halfway, state, memory.slope)
        second = step(halfway, t1, first.end, first.slopes[-1])
        rough = step(t0, t1, memory.coarse, memory.coarse_slope)

        # The stride's end is noted apart, with what holds after a change. So spare times of the
        # second step lie just before it, between two days.
        before_the_end = (jnp.maximum(halfway, jnp.ceil(t1) - 1) + t1) / 2
        per_day = inverse(halfway - t0)

        def days_of(half: tsit5.Step, begins: Array, last: Array) -> Interpolated:
            def sample(number: Any) -> tuple[Array, State]:
                t = jnp.minimum(jnp.floor(begins) + 1 + number, last)
                return t, half.at((t - begins) * per_day)

            return Interpolated(self.LONGEST_STRIDE // 2, sample)

        return Stride(
            end=second.end,
            solved=jnp.array(True),
            memory=_Slopes(rough.end, rough.slopes[-1], second.slopes[-1]),
            coarse=rough.end,
            interpolated=(days_of(first, t0, halfway), days_of(second, halfway, before_the_end)),
            middle=first.end,
            coarse_middle=rough.at(0.5),
        )

    def _after_any_change(
        self, system: System, t: Array, state: State, memory: _Slopes, args: Any
    ) -> _Slopes:
        """The slopes that the last stride ended with do not hold beyond a change."""
        has_changed = reduce(jnp.logical_or, [t == day for day in system.changes])

        def renewed() -> tuple[State, State]:
            coarse_t, coarse_args = cast((t, args), memory.coarse[0].dtype)
            slopes = (
                system.field(coarse_t, memory.coarse, coarse_args),
                system.field(t, state, args),
            )
            return tree_map(partial(jnp.where, has_changed), slopes, tuple(memory[1:]))

        slopes = lax.cond(any_run(has_changed), renewed, lambda: tuple(memory[1:]))
        return _Slopes(memory.coarse, *slopes)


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
