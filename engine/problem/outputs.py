"""An output as an array, with a dimension for each axis that it has."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..common.errors import InputError
from ..expressions import expression
from ..expressions.expression import Expression
from ..population.resolution import Resolution
from ..scenario.indexing import Indexer
from .totals import Totals

# Before the name of one stage of one member, this asks for it in every cell, as R_t reads it.
STATE = "state:"


class Output(NamedTuple):
    name: str
    # One for each combination of its unrolled levels, over all the cells.
    trees: tuple[Expression, ...]
    dims: tuple[str, ...] = ()
    # The axes of the cells that it is added up over, and those along which it is all the same.
    added: tuple[int, ...] = ()
    dropped: tuple[int, ...] = ()
    # The sizes of its unrolled axes; and where its `dims` lie among those, followed by the cells.
    sizes: tuple[int, ...] = ()
    order: tuple[int, ...] = ()
    # That of each tree's value, if it is in coarser groups than the cells.
    shape: tuple[int, ...] | None = None

    @property
    def is_partial(self) -> bool:
        return any(map(expression.is_partial, self.trees))

    def assembled(self, by_tree: Sequence[Array]) -> Array:
        """From the value of each tree in every cell."""
        parts = []
        for by_cell in by_tree:
            index = [0 if axis in self.dropped else slice(None) for axis in range(by_cell.ndim)]
            added = [axis - sum(x < axis for x in self.dropped) for axis in self.added]
            parts.append((by_cell[tuple(index)] if self.dropped else by_cell).sum(added))
        if not self.sizes:
            return parts[0]
        return jnp.stack(parts).reshape(*self.sizes, *parts[0].shape).transpose(self.order)


def output_of(
    name: str,
    tree: Expression,
    resolution: Resolution,
    indexer: Indexer,
    totals: Totals,
    written_out: Callable[[Expression], Expression],
) -> Output:
    """Over the axes that it or the `resolution` lacks, a ratio is one of totals."""
    axes = indexer.axes
    own_dims = indexer.dims_of(tree)
    dims = tuple(dim for dim in own_dims if dim in resolution.labels)
    unrolled = [dim for dim in dims if dim in axes.unrolled]
    is_additive = indexer.counts_people(tree)
    cells = [dim for dim in axes.cells if dim in (own_dims if is_additive else dims)]
    groups = {axis: membership_name(name, axis) for axis in resolution.coarse}
    trees = [
        written_out(indexer.output(tree, levels, cells, groups))
        for levels in axes.combinations(unrolled)
    ]

    varying = totals.axes_of(trees[0]) | totals.named_axes_of(trees[0])
    merged = [dim for dim in axes.cells if dim not in cells or dim in groups]
    lost = [dim for dim in merged if axes.positions[dim] in varying]
    if lost:
        raise InputError(
            f"{name} cannot be added up over {lost[0]}: it has a value for each that is not "
            "the weight of some people"
        )
    stacked = [*unrolled, *(dim for dim in dims if dim in cells)]
    return Output(
        name=name,
        trees=tuple(trees),
        dims=dims,
        added=tuple(n for n, dim in enumerate(axes.cells) if dim in cells and dim not in dims),
        dropped=tuple(n for n, dim in enumerate(axes.cells) if dim not in cells),
        sizes=tuple(len(axes[dim].levels) for dim in unrolled),
        order=tuple(map(stacked.index, dims)),
        shape=tuple(len(resolution.labels.get(x, axes[x].levels)) for x in axes.cells),
    )


def membership_name(output: str, axis: str) -> str:
    """That of the matrix which adds an output up in its groups of levels."""
    return f"{output}:groups:{axis}"
