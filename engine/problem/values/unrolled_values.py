"""Definitions and the timeline's formulas at each unrolled level of their parameters."""

from collections.abc import Iterable, Mapping

from ...common.errors import located
from ...expressions import expression
from ...expressions.expression import Call, Expression
from ...scenario.axes import agree
from ...scenario.indexing import Indexer
from ...scenario.interventions import mask_of


def at_each_level(
    trees: Mapping[str, Expression], indexer: Indexer, paths: Iterable[str] = ()
) -> dict[str, Expression]:
    """By parameter, and then by its name at each level. `paths` are those of the masks in them."""
    axes = indexer.axes
    masks: dict[str, Expression] = {}
    for path in paths:
        named, cells = axes.split(axes.levels_in(path))
        for levels in axes.combinations(named) if named else ():
            within = mask_of(path) if cells else 1.0
            masks[axes.name_at(mask_of(path), levels)] = within if agree(levels, named) else 0.0

    unrolled = {}
    for name, tree in trees.items():
        for levels in axes.combinations(indexer.unrolled_axes(name)):
            with located(f"parameters.{name}"):
                own = indexer.value(tree, levels)
            if expression.names(own) & masks.keys():
                own = _folded(expression.substitute(own, lambda other: masks.get(other, other)))
            unrolled[axes.name_at(name, levels)] = own
    return unrolled


def _folded(tree: Expression) -> Expression:
    """Without the terms that a mask of 0 switches off, and the factors of 1."""
    if not isinstance(tree, Call):
        return tree
    function, parts = tree.function, tuple(map(_folded, tree.arguments))
    if function == "*" and 0.0 in parts:
        return 0.0
    neutral = {"*": 1.0, "+": 0.0}.get(function)
    if neutral in parts:
        return parts[1 - parts.index(neutral)]
    if function == "-" and isinstance(parts[0], float) and isinstance(parts[1], float):
        return parts[0] - parts[1]
    return Call(function, parts)
