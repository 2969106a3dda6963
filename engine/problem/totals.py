"""Expressions of totals over zones and ages, such as the share I / N of all people."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ..scenario import expression
from ..scenario.expression import SUM, Call, Expression, product

# The name of an array of ones over the cells.
ONES = "cells:ones"


def summed(tree: Expression, axes: Iterable[int]) -> Expression:
    axes = sorted(axes)
    return Call(SUM, (product(tree, ONES), *map(float, axes))) if axes else tree


class Totals(NamedTuple):
    # The names that count people in each cell.
    amounts: set[str]
    # The axes along which each other name can differ.
    placed: Mapping[str, set[int]]
    axes: tuple[int, ...]

    def axes_of(self, tree: Expression) -> set[int]:
        return set().union(*(self.placed.get(name, ()) for name in expression.names(tree)))

    def of(self, tree: Expression, axes: Iterable[int] | None = None) -> Expression:
        """`tree` with each weighted sum of amounts added up, over `axes` or over all cells.

        A part without amounts is added up over the places that it is given by.
        """
        axes = set(self.axes if axes is None else axes)
        if not expression.names(tree) & self.amounts:
            return summed(tree, axes & self.axes_of(tree))
        if not isinstance(tree, Call) or expression.is_weighted_sum(tree, self.amounts):
            return summed(tree, axes)
        return Call(tree.function, tuple(self.of(part, axes) for part in tree.arguments))
