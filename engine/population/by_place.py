"""Values by zone, age or level that may be traced, as one vector with a key for each entry."""

from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..common.errors import InputError, located
from ..scenario.axes import OTHERS, Axes
from ..schema.section import flatten, is_labelled


def keyed_by_place(values: Mapping[str, Any], axes: Axes) -> tuple[list[str], list[Any]]:
    """Keys such as `beta.north`, and pieces of a vector that has an entry for each key."""
    keys: list[str] = []
    pieces: list[Any] = []
    for key, value in values.items():
        with located(key):
            if is_labelled(value):
                value = _as_table(value)
            if isinstance(value, Mapping):
                table = _with_the_others(flatten(dict(value), set()), axes)
                keys += [f"{key}.{path}" for path in table]
                pieces += [_numbers(number, path).reshape(1) for path, number in table.items()]
                continue
            array = _numbers(value)
            if array.size == 1:
                keys.append(key)
            else:
                keys += [f"{key}.{path}" for path in _paths_of(array.shape, axes)]
            pieces.append(array.ravel())
    return keys, pieces


def _numbers(value: Any, path: str | None = None) -> Any:
    """As an array. With a `path`, it must be one number."""
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError):
        try:
            array = jnp.asarray(value, float)
        except (TypeError, ValueError):
            raise InputError(f"should be numbers, not {value!r:.60}") from None
    if path is not None and array.size != 1:
        raise InputError(f"{path} should be one number, and has the shape {array.shape}")
    return array


def _as_table(labelled: Any) -> dict[str, Any]:
    """Of a pandas Series by place, or of a DataFrame with a row for each zone."""
    series = labelled.stack() if hasattr(labelled, "columns") else labelled
    if not series.index.is_unique:
        raise InputError(f"{series.index[series.index.duplicated()][0]!r} is listed twice")
    return {
        ".".join(map(str, label)) if isinstance(label, tuple) else str(label): number
        for label, number in series.items()
    }


def _with_the_others(table: dict[str, Any], axes: Axes) -> dict[str, Any]:
    """With `*` written out for each place that the table does not name."""
    named = {path: number for path, number in table.items() if path != OTHERS}
    axes.require_apart(named)
    if OTHERS not in table:
        return table
    if not named:
        return dict.fromkeys(_paths(axes.cells or axes, axes), table[OTHERS])
    dims = [axis for path in named for axis in axes.levels_in(path)]
    counts = axes.coverage(named).ravel()
    others = [path for path, count in zip(_paths(dims, axes), counts, strict=True) if not count]
    return named | dict.fromkeys(others, table[OTHERS])


def _paths_of(shape: tuple[int, ...], axes: Axes) -> list[str]:
    """The levels of each entry of an array, row by row."""
    sizes = {name: len(axis.levels) for name, axis in axes.items()}
    if not sizes:
        raise InputError("should be one number, since there are no zones, age groups or axes")
    broadcasts = all(own in (1, size) for own, size in zip(shape, sizes.values(), strict=False))
    if broadcasts and len(shape) == len(sizes):
        return _paths([x for x, own in zip(sizes, shape, strict=True) if own == sizes[x]], axes)
    fitting = [x for x in combinations(sizes, len(shape)) if tuple(map(sizes.get, x)) == shape]
    if len(fitting) > 1:
        shapes = [tuple(sizes[x] if x in dims else 1 for x in sizes) for dims in fitting]
        raise InputError(
            f"several axes are of that size, so give the shape {shapes[0]} for values by "
            f"{' and '.join(fitting[0])}, or {shapes[1]} for values by {' and '.join(fitting[1])}"
        )
    if not fitting:
        wanted = " by ".join(f"{size} {dim}s" for dim, size in sizes.items())
        raise InputError(f"an array of the shape {shape} does not fit {wanted}")
    return _paths(fitting[0], axes)


def _paths(dims: Iterable[str], axes: Axes) -> list[str]:
    if not axes:
        raise InputError("should be one number, since there are no zones, age groups or axes")
    return [axes.path_of(levels) for levels in axes.combinations(dims)]
