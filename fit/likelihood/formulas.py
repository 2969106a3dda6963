"""Expressions in a fit's parameters, such as the mean of a delay or a dispersion."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ...engine.common.errors import InputError, unknown
from ...engine.problem.compartmental import Problem
from ...engine.scenario import expression
from ...engine.scenario.expression import Expression
from ..optimisers.coordinates import library

# The days that a report covers.
INTERVAL = "interval"


class Formula(NamedTuple):
    """Fixed parameters are written out, and a free one is named by its place among the keys."""

    tree: Expression

    @classmethod
    def of(cls, text: str, problem: Problem, also: Sequence[str] = ()) -> "Formula":
        scenario, keys = problem.scenario, list(problem.varied.values())

        def meaning(name: str) -> Expression:
            if name not in scenario.parameters:
                if name in also:
                    return name
                raise unknown("parameter", name, [*scenario.parameters, *also])
            key, value = f"parameters.{name}", scenario.parameters[name]
            by_place = key in problem.fixed.by_cell or key in problem.fixed.slots
            if by_place or name in dict(problem.dynamics.timeline.formulas):
                raise InputError(f"{name} changes with place or time, and here it must not")
            if name in problem.definitions:
                return expression.substitute(problem.definitions[name], meaning)
            return f"#{keys.index(key)}" if key in keys else float(value)

        return cls(expression.substitute(expression.parse(text), meaning))

    @property
    def reads(self) -> list[int]:
        return sorted(int(name[1:]) for name in expression.names(self.tree) - {INTERVAL})

    def __call__(self, values: Any, interval: Any = 1.0) -> Any:
        """`values` have the keys as their last axis. NaN where the result is not above 0."""
        xp, names = library(values), {f"#{place}": values[..., place] for place in self.reads}
        found = expression.evaluate(self.tree, names | {INTERVAL: interval}, xp)
        found = found + xp.zeros(values.shape[:-1])
        return xp.where(found > 0, found, xp.nan)
