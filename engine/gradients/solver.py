"""A deterministic run as a function of a vector of values."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

from jax import Array

from ...kernels.compartmental import time_loop
from ...kernels.compartmental.steppers import Adaptive, Stepper
from ...kernels.compartmental.system import Mode, Request, Solution, Status, System
from ..problem import feasibility
from ..problem.compartmental import Problem
from ..problem.dynamics import Dynamics
from ..problem.equations import Equations
from ..problem.values.numbers import Numbers
from ..scenario.interventions import is_a_day


class SolverSpec(NamedTuple):
    """It holds all that is compiled in."""

    dynamics: Dynamics
    request: Request
    tolerance: float
    stepper: Stepper
    # The full key of each value.
    keys: tuple[str, ...]
    # The key and the shape of each of a plan's controls, whose numbers follow those values.
    controls: tuple[tuple[str, tuple[int, ...]], ...] = ()

    @classmethod
    def of(cls, problem: Problem, stepper: Stepper) -> Self:
        keys = tuple(problem.varied.values())
        return cls(problem.dynamics, problem.request, problem.spec.tolerance, stepper, keys)

    def in_mode(self, mode: Mode) -> Self:
        """The same, for differentiating in this mode."""
        if not isinstance(self.stepper, Adaptive):
            return self
        return self._replace(stepper=replace(self.stepper, mode=mode))

    @property
    def days_vary(self) -> bool:
        """Whether a value can move a change."""
        keys = [*self.keys, *dict(self.controls)]
        keys += dict(self.dynamics.computed)
        return bool(self.dynamics.timeline.jumps) or any(map(is_a_day, keys))

    def numbers(self, fixed: Numbers, values: Array) -> Numbers:
        first = len(self.keys)
        numbers = self.dynamics.numbers_with(fixed, self.keys, values[:first])
        for key, shape in self.controls:
            numbers |= {key: values[first : first + math.prod(shape)].reshape(shape)}
            first += math.prod(shape)
        return numbers

    def system(self, fixed: Numbers, values: Array) -> System:
        system = Equations(self.dynamics, self.numbers(fixed, values)).system()
        return time_loop.nudged(system) if self.days_vary else system

    def solve(
        self,
        fixed: Numbers,
        values: Array,
        substeps: int | Array = 1,
        batch_axis: str | None = None,
    ) -> Solution:
        system = self.system(fixed, values)
        settings = self.stepper, self.request, self.tolerance
        return time_loop.integrate(system, *settings, substeps, batch_axis)

    def is_possible(self, fixed: Numbers, values: Array) -> Array:
        return feasibility.holds(self.dynamics, self.numbers(fixed, values))

    def is_ok(self, fixed: Numbers, values: Array, status: Array) -> Array:
        """Whether the values are possible, and their run ended well."""
        return (status == Status.GOOD) & self.is_possible(fixed, values)
