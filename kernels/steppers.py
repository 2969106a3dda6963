"""Ways to carry a state across one stretch of time."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import diffrax
import jax.numpy as jnp
from jax import Array

from .rk4 import RK4
from .system import State, System, cast


class Stride(NamedTuple):
    end: State
    solved: Array
    middle: State = ()
    twin: State = ()


class Stepper(Protocol):
    # A paired stepper also yields the state halfway, and carries a twin at half the resolution.
    paired: ClassVar[bool]
    # A continuous one can stop between days.
    continuous: ClassVar[bool]

    @property
    def fenced(self) -> bool:
        """Whether it runs inside a native routine."""
        ...

    def first_twin(self, start: State) -> State: ...

    def advance(
        self, system: System, t0: Array, t1: Array, state: State, twin: State, args: Any
    ) -> Stride: ...


@dataclass(frozen=True)
class PairedRK4:
    """Two RK4 steps, beside a twin solution that takes one.

    The twin is never reset, so the gap between the two measures the global error, with all the
    growth that an epidemic gives to an early slip. An embedded estimate sees only one step.
    """

    paired: ClassVar[bool] = True
    continuous: ClassVar[bool] = True
    fenced: bool = False
    # The twin only measures an error, so at loose tolerances float32 does, at half the cost.
    light: bool = False

    def first_twin(self, start: State) -> State:
        return cast(start, jnp.float32) if self.light else start

    def advance(
        self, system: System, t0: Array, t1: Array, state: State, twin: State, args: Any
    ) -> Stride:
        term, solver = diffrax.ODETerm(system.field), RK4(self.fenced)

        def step(start: Array, end: Array, y: State) -> State:
            start, end, numbers = cast((start, end, args), y[0].dtype)
            return solver.step(term, start, end, y, numbers, None, False)[0]

        halfway = (t0 + t1) / 2
        middle = step(t0, halfway, state)
        return Stride(step(halfway, t1, middle), jnp.array(True), middle, step(t0, t1, twin))


@dataclass(frozen=True)
class Adaptive:
    """diffrax's Tsit5, or Kvaerno5 if stiff. It lands on each day, so nothing is interpolated."""

    paired: ClassVar[bool] = False
    continuous: ClassVar[bool] = True
    tolerance: float
    stiff: bool = False

    @property
    def fenced(self) -> bool:
        return False

    def first_twin(self, start: State) -> State:
        return ()

    def advance(
        self, system: System, t0: Array, t1: Array, state: State, twin: State, args: Any
    ) -> Stride:
        # Local errors add up and grow, hence the margin. The control is relative even for tiny
        # values, since a trough of one in a trillion sets the time of the next wave.
        rtol = max(self.tolerance * 1e-3, 8 * float(jnp.finfo(t0.dtype).eps))
        controller = diffrax.PIDController(rtol=rtol, atol=1e-20 * system.population)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(system.field),
            diffrax.Kvaerno5() if self.stiff else diffrax.Tsit5(),
            t0,
            t1,
            jnp.ones_like(t0),
            state,
            args,
            stepsize_controller=controller,
            max_steps=4096 if self.stiff else 512,
            throw=False,
        )
        ends: Any = solution.ys
        solved = jnp.asarray(solution.result == diffrax.RESULTS.successful)
        return Stride(tuple(y[0] for y in ends), solved)


@dataclass(frozen=True)
class Daily:
    """One forward step a day, followed by migration."""

    paired: ClassVar[bool] = False
    continuous: ClassVar[bool] = False
    fenced: bool = False

    def first_twin(self, start: State) -> State:
        return ()

    def advance(
        self, system: System, t0: Array, t1: Array, state: State, twin: State, args: Any
    ) -> Stride:
        slopes = system.field(t0, state, args)
        moved = system.migrate(t0, tuple(y + k for y, k in zip(state, slopes, strict=True)), args)
        end = (jnp.where(t1 > t0, new, old) for new, old in zip(moved, state, strict=True))
        return Stride(tuple(end), jnp.array(True))
