"""Values by zone and age that may be traced, as one vector with a key for each entry."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..common.errors import InputError, located
from ..schema.section import flatten, is_labelled
from .strata import OTHERS, Strata


def keyed_by_place(values: Mapping[str, Any], strata: Strata) -> tuple[list[str], list[Any]]:
    """Keys such as `beta.north`, and pieces of a vector that has an entry for each key."""
    keys: list[str] = []
    pieces: list[Any] = []
    for key, value in values.items():
        with located(key):
            if is_labelled(value):
                value = _as_table(value)
            if isinstance(value, Mapping):
                table = _with_the_others(flatten(dict(value), set()), strata)
                keys += [f"{key}.{path}" for path in table]
                pieces += [_numbers(number, path).reshape(1) for path, number in table.items()]
                continue
            array = _numbers(value)
            if array.size == 1:
                keys.append(key)
            else:
                keys += [f"{key}.{path}" for path in _paths_of(array.shape, strata)]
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


def _with_the_others(table: dict[str, Any], strata: Strata) -> dict[str, Any]:
    """With `*` written out for each place that the table does not name."""
    named = {path: number for path, number in table.items() if path != OTHERS}
    # This refuses places that overlap, as it does in a scenario.
    strata.spread(dict.fromkeys(named, 0), 0, people=False)
    if OTHERS not in table:
        return table
    axes = strata.axes_of(dict.fromkeys(named, 0)) or set(strata.axes.values())
    dims = [dim for dim, axis in strata.axes.items() if axis in axes]
    is_named = strata.mask(named)
    others = [path for path in _paths(dims, strata) if not is_named[strata.place(path)].any()]
    return named | dict.fromkeys(others, table[OTHERS])


def _paths_of(shape: tuple[int, ...], strata: Strata) -> list[str]:
    """The place of each entry of an array, row by row."""
    sizes = {dim: len(names) for dim, names in strata.labels.items()}
    if shape == strata.residents.shape or not sizes:
        return _paths(list(sizes), strata)
    if len(shape) == 1:
        dims = [dim for dim, size in sizes.items() if size == shape[0]]
    elif len(shape) == len(sizes) and 1 in shape:
        dims = [dim for dim, size in zip(sizes, shape, strict=True) if size == sizes[dim] > 1]
    else:
        dims = []
    if len(dims) > 1:
        raise InputError(
            f"there are {shape[0]} zones and as many age groups, so give the shape "
            f"({shape[0]}, 1) for values by zone, or (1, {shape[0]}) for values by age"
        )
    if not dims:
        wanted = " by ".join(f"{size} {dim}s" for dim, size in sizes.items())
        raise InputError(f"an array of the shape {shape} does not fit {wanted}")
    return _paths(dims, strata)


def _paths(dims: list[str], strata: Strata) -> list[str]:
    if not dims:
        raise InputError("should be one number, since there are no zones or age groups")
    return [".".join(names) for names in product(*(strata.labels[dim] for dim in dims))]
