"""A flow between compartments: as it was declared, and then as it is computed."""

from collections.abc import Callable
from typing import NamedTuple, Self

from ..expressions import expression
from ..expressions.expression import Expression

# In a flow's `arrival`: the people who leave each cell.
FLUX = "flow:flux"


class Flow(NamedTuple):
    label: str
    name: str | None
    source: str | None
    target: str | None
    rate: Expression
    contact: Expression | None = None
    # People a day in all, in place of a rate.
    people: Expression | None = None
    # σ of the gamma white noise on its rate.
    noise: Expression | None = None
    # Its place among the model's flows.
    declared: int = -1
    # The levels of unrolled axes that it leads to, or else leaves.
    levels: tuple[tuple[str, str], ...] = ()
    # The outputs that count it, such as `infection` and `infection[new]`.
    tallies: tuple[str, ...] = ()
    # If it leads to other cells: the people who reach each, in terms of FLUX.
    arrival: Expression | None = None
    # Whether it only changes a level, so that a stay in its compartment goes on.
    keeps_stage: bool = False
    # Of flows by count: the number of the count that it shares, and 1 in the cells that it serves.
    quota: int = -1
    place: Expression = 1.0

    def arriving(self, flux: Expression) -> Expression:
        return arriving(self.arrival, flux)

    def rewritten(self, rewrite: Callable[[Expression], Expression]) -> Self:
        """With each of the user's expressions passed through `rewrite`."""
        return self._replace(
            rate=rewrite(self.rate),
            contact=self.contact and rewrite(self.contact),
            people=self.people and rewrite(self.people),
            noise=self.noise and rewrite(self.noise),
        )


def arriving(arrival: Expression | None, flux: Expression) -> Expression:
    """By cell: those who come in, when `flux` leave."""
    if arrival is None:
        return flux
    return expression.substitute(arrival, lambda name: flux if name == FLUX else name)
