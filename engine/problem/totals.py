"""Expressions of totals over zones and ages, such as the share I / N of all people."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ..expressions import expression
from ..expressions.expression import Call, Expression, product, summed
from ..expressions.syntax import GROUPED, SUM

# The name of the array of each cell's share of the population.
SHARES = "cells:shares"


class Totals(NamedTuple):
    # The names that count people in each cell.
    amounts: set[str]
    # By each other name: the axes along which it has a number for every place; and those along
    # which it has one for all together, though some places are named.
    placed: dict[str, set[int]]
    named: dict[str, set[int]]
    axes: tuple[int, ...]

    def axes_of(self, tree: Expression) -> set[int]:
        return _axes_in(tree, self.placed)

    def named_axes_of(self, tree: Expression) -> set[int]:
        return _axes_in(tree, self.named) - self.axes_of(tree)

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
        if tree.function == SUM:
            return _widened(tree, axes)
        return Call(tree.function, tuple(self.of(part, axes) for part in tree.arguments))

    def as_seen_from_each_cell(self, tree: Expression, axes: Iterable[int]) -> Expression:
        """The total over `axes`, as it would be if every cell had this one's parameters."""
        axes = set(axes)
        if not axes & self.named_axes_of(tree):
            return self.of(tree, axes)
        return self._seen(tree, axes)

    def _seen(self, tree: Expression, axes: set[int]) -> Expression:
        if not isinstance(tree, Call):
            return summed(tree, axes) if tree in self.amounts else tree
        if tree.function == SUM and expression.names(tree) & self.amounts:
            return _widened(tree, axes)
        return Call(tree.function, tuple(self._seen(part, axes) for part in tree.arguments))


def _widened(tree: Call, axes: set[int]) -> Expression:
    """A sum over some axes of the cells, as one over these too."""
    return Call(SUM, (tree.arguments[0], *map(float, sorted(axes | _summed_axes(tree)))))


def _summed_axes(tree: Call) -> set[int]:
    if tree.function not in (SUM, GROUPED):
        return set()
    return {int(axis) for axis in tree.arguments[1:] if isinstance(axis, float)}


def _axes_in(tree: Expression, by_name: Mapping[str, set[int]]) -> set[int]:
    if not isinstance(tree, Call):
        return set(by_name.get(tree, ())) if isinstance(tree, str) else set()
    inner = set().union(*(_axes_in(part, by_name) for part in tree.arguments))
    return inner - _summed_axes(tree)
