"""Expressions of totals over zones and ages, such as the share I / N of all people."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ..scenario import expression
from ..scenario.expression import SUM, Call, Expression, product

# The names of arrays over the cells: ones, and each cell's share of the population.
ONES, SHARES = "cells:ones", "cells:shares"


def summed(tree: Expression, axes: Iterable[int]) -> Expression:
    axes = sorted(axes)
    return Call(SUM, (product(tree, ONES), *map(float, axes))) if axes else tree


class Totals(NamedTuple):
    # The names that count people in each cell.
    amounts: set[str]
    # By each other name: the axes along which it has a number for every place; and those along
    # which it has one for all together, though some places are named.
    placed: Mapping[str, set[int]]
    named: Mapping[str, set[int]]
    axes: tuple[int, ...]

    def axes_of(self, tree: Expression) -> set[int]:
        return set().union(*(self.placed.get(name, ()) for name in expression.names(tree)))

    def named_axes_of(self, tree: Expression) -> set[int]:
        named = set().union(*(self.named.get(name, ()) for name in expression.names(tree)))
        return named - self.axes_of(tree)

    def of(self, tree: Expression, axes: Iterable[int] | None = None) -> Expression:
        """`tree` with each weighted sum of amounts added up, over `axes` or over all cells.

        A part without amounts is added up over the places that it is given by. Where only some are
        named, it is the mean by population, since each place has only its share of the number.
        """
        axes = set(self.axes if axes is None else axes)
        if not expression.names(tree) & self.amounts:
            if named := axes & self.named_axes_of(tree):
                tree = Call("/", (summed(product(tree, SHARES), named), summed(SHARES, named)))
            return summed(tree, axes & self.axes_of(tree))
        if not isinstance(tree, Call) or expression.is_weighted_sum(tree, self.amounts):
            return summed(tree, axes)
        return Call(tree.function, tuple(self.of(part, axes) for part in tree.arguments))

    def as_seen_from_each_cell(self, tree: Expression, axes: Iterable[int]) -> Expression:
        """The total over `axes`, as it would be if every cell had this one's parameters."""
        axes = set(axes)
        if not axes & self.named_axes_of(tree):
            return self.of(tree, axes)
        return expression.substitute(tree, lambda x: summed(x, axes) if x in self.amounts else x)
