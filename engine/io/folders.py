"""A folder or a pattern of files, such as one for each day, as the cells of one table."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..common.errors import InputError
from ..common.files import MAX_BYTES, members, too_large
from .notation.dates import readings
from .notation.spelling import unpunctuated

# The column that holds the date in each file's name.
FILE_DATE = "file_date"
TABLES = {".csv", ".tsv", ".txt", ".dat", ".xlsx", ".parquet"}
DATE_IN_A_NAME = re.compile(
    r"(?<!\d)(\d{4}[-._]?[wW]\d\d?|\d{1,4}([-._])\d\d?\2\d{2,4}|(?:19|20)\d{6})(?!\d)"
)


class Part(NamedTuple):
    header: list[str]
    rows: np.ndarray
    cells: np.ndarray


def tables_in(path: Path) -> tuple[dict[str, Path], list[str]]:
    """The files to read, and the names of those in a folder that are no tables."""
    files = {n: x for n, x in members(path).items() if not re.search(r"(^|/)(\.|~\$)", n)}
    found = {n: x for n, x in files.items() if not path.is_dir() or _is_table(x)}
    if not found:
        raise InputError(f"it holds no file that ends in {', '.join(sorted(TABLES))}")
    if (size := sum(file.stat().st_size for file in found.values())) > MAX_BYTES:
        raise too_large(size, MAX_BYTES)
    return found, [name for name in files if name not in found]


def _is_table(file: Path) -> bool:
    suffixes = {suffix.lower() for suffix in file.suffixes}
    return bool(suffixes & TABLES) and not file.name.casefold().startswith(("readme", "licen"))


def _date_in(name: str) -> str:
    found = [match[1].replace("_", "-") for match in DATE_IN_A_NAME.finditer(name)]
    return next((x for x in found[::-1] if "w" in x.lower() or any(readings(x, packed=True))), "")


def joined(parts: Mapping[str, Part]) -> tuple[Part, dict[str, str]]:
    """Columns are matched by their headings. Also gives, for each column that some file lacks,
    the first such file."""
    headings: dict[tuple[str, int], str] = {}
    for part in parts.values():
        for key, heading in zip(_keys(part.header), part.header, strict=True):
            headings.setdefault(key, heading)
    order, dates = list(headings), [_date_in(name) for name in parts]
    cells = np.full((sum(len(x.rows) for x in parts.values()), len(order) + any(dates)), "", object)
    rows, lacking, first = [], {}, 0
    for (name, part), day in zip(parts.items(), dates, strict=True):
        own, keys = slice(first, first := first + len(part.rows)), list(_keys(part.header))
        cells[own, [order.index(key) for key in keys]] = part.cells
        cells[own, len(order) :] = day
        rows += [f"{row} of {name}" for row in part.rows]
        lacking = {headings[key]: name for key in order if key not in keys} | lacking
    header = [*headings.values(), *[FILE_DATE] * any(dates)]
    return Part(header, np.array(rows, object), cells), lacking


def _keys(header: list[str]) -> Iterator[tuple[str, int]]:
    keys = list(map(unpunctuated, header))
    return ((key, keys[:index].count(key)) for index, key in enumerate(keys))
