"""The keys of a scenario at which Python may give an object in place of a file or a table."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..common.errors import located
from ..io.objects import as_file
from ..schema.section import Document, is_labelled

FILES = re.compile(
    r"fit\.(data|start_from|observe\..+\.data)|axes\..+\.contacts"
    r"|forecast\.(truth|against|unscored)|sweep\.(table|fit)|scenarios\.[^.]+\.plan"
    r"|(zones|ages)\.table|ages\.contacts(\..+)?|network\.(node_types|block)"
)
ARRAYS_TOO = re.compile(r"zones\.mobility(\.file)?|network\.file|schedules\..+\.file")
BY_NAME = re.compile(r"(zones|ages)\.population|(parameters|initial)\..+")


def take_objects(document: Document) -> dict[str, Path]:
    """In place, a name stands for each object. Gives the file of each such name."""
    files = {}
    for table, key, path in list(_leaves(document, "")):
        value, is_schedule = table[key], path.startswith("schedules.")
        if path == "network.file" and hasattr(value, "edges"):
            table["graph"] = table.pop(key)
        elif is_labelled(value) and BY_NAME.fullmatch(path) and not hasattr(value, "columns"):
            table[key] = dict(zip(map(str, value.index), value.tolist(), strict=True))
        elif (
            is_labelled(value)
            and path.startswith("ages.contacts")
            and (rows := _rows(value, document))
        ):
            table[key] = rows
        elif (
            ARRAYS_TOO.fullmatch(path)
            if isinstance(value, list)
            else is_labelled(value) and (FILES.fullmatch(path) or ARRAYS_TOO.fullmatch(path))
        ):
            with located(path):
                files[name := f"<{path}>"] = as_file(_by_day(value) if is_schedule else value)
            table[key] = name
        elif is_labelled(value):
            table[key] = np.asarray(value).tolist()
    return files


def _leaves(table: Document, above: str) -> Iterator[tuple[Document, Any, str]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{above}{key}.")
        else:
            yield table, key, f"{above}{key}"


def _by_day(value: Any) -> Any:
    """A schedule's plain numbers are those of the days from 0 on."""
    import pandas as pd

    if isinstance(value, list) and not any(isinstance(row, list) for row in value):
        value = pd.Series(value)
    if isinstance(value, pd.Series) and value.index.dtype.kind in "iu":
        return value.rename_axis(str(value.index.name or "day"))
    return value


def _rows(matrix: Any, document: Document) -> list[Any] | None:
    """A square table of contacts as plain rows, unless its labels can be matched to the groups."""
    numbers, ages = np.asarray(matrix), document["ages"]
    if numbers.ndim != 2 or numbers.shape[0] != numbers.shape[1] or numbers.dtype.kind not in "iuf":
        return None
    labels, given = list(map(str, matrix.columns)), ages.get("population", ages.get("columns"))
    groups = [] if given is None else list(map(str, given.keys()))
    in_order = groups == labels == list(map(str, matrix.index))
    if not in_order and (
        set(labels) == set(groups) or not (groups or all(map(str.isdecimal, labels)))
    ):
        return None
    return numbers.tolist()
