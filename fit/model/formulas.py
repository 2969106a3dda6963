"""Expressions in a fit's parameters, such as the mean of a delay or a dispersion."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...engine.common.errors import require_known
from ...engine.distributions.arrays import array_namespace
from ...engine.expressions import expression
from ...engine.expressions.expression import Call, Expression
from ...engine.problem.compartmental import Problem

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

        tree = expression.parse(text)
        require_known("parameter", sorted(expression.names(tree)), [*parameters, *also])

        def written(part: Expression) -> Expression:
            """`also` may stand anywhere outside a bracket."""
            if not (expression.names(part) - parameters.keys()):
                return expression.substitute(problem.in_keys(part), number_or_place)
            if isinstance(part, Call):
                return Call(part.function, tuple(map(written, part.arguments)))
            return part

        def number_or_place(key: str) -> Expression:
            return f"#{free_keys.index(key)}" if key in free_keys else float(problem.fixed[key])

        return cls(written(tree))

    @property
    def reads(self) -> list[int]:
        """The places of the free keys in it."""
        return sorted(int(name[1:]) for name in expression.names(self.tree) - {INTERVAL})

    def __call__(self, values: Any, interval: Any = 1.0) -> Any:
        """`values` have the keys as their last axis. NaN where the result is not above 0."""
        result = self.signed(values, interval)
        return array_namespace(values).where(result > 0, result, np.nan)

    def signed(self, values: Any, interval: Any = 1.0) -> Any:
        """The same, of any sign."""
        xp = array_namespace(values)
        names = {f"#{place}": values[..., place] for place in self.reads}
        result = expression.evaluate(self.tree, names | {INTERVAL: interval}, xp)
        return result + xp.zeros(values.shape[:-1])
