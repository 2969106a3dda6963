"""Expressions in a fit's parameters, such as the mean of a delay or a dispersion."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ...engine.common.errors import InputError, unknown
from ...engine.distributions.arrays import array_namespace
from ...engine.problem.compartmental import Problem
from ...engine.scenario import expression
from ...engine.scenario.expression import Expression

# The days that a report covers.
INTERVAL = "interval"


class Formula(NamedTuple):
    """Fixed parameters are written out, and a free one is named by its place, as in #3."""

    tree: Expression

    @classmethod
    def of(cls, text: str, problem: Problem, also: Sequence[str] = ()) -> "Formula":
        """It may `also` mention these names."""
        parameters = problem.scenario.parameters
        free_keys = list(problem.varied.values())

        def meaning(name: str) -> Expression:
            if name not in parameters:
                if name in also:
                    return name
                raise unknown("parameter", name, [*parameters, *also])
            key = f"parameters.{name}"
            is_by_place = key in problem.fixed.by_cell or key in problem.fixed.slots
            if is_by_place or name in dict(problem.dynamics.timeline.formulas):
                raise InputError(f"{name} changes with place or time, and here it must not")
            if name in problem.definitions:
                return expression.substitute(problem.definitions[name], meaning)
            if key in free_keys:
                return f"#{free_keys.index(key)}"
            return float(parameters[name])

        return cls(expression.substitute(expression.parse(text), meaning))

    @property
    def reads(self) -> list[int]:
        """The places of the free keys in it."""
        return sorted(int(name[1:]) for name in expression.names(self.tree) - {INTERVAL})

    def __call__(self, values: Any, interval: Any = 1.0) -> Any:
        """`values` have the keys as their last axis. NaN where the result is not above 0."""
        xp = array_namespace(values)
        names = {f"#{place}": values[..., place] for place in self.reads}
        result = expression.evaluate(self.tree, names | {INTERVAL: interval}, xp)
        result = result + xp.zeros(values.shape[:-1])
        return xp.where(result > 0, result, xp.nan)
