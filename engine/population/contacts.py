"""Contact matrices: typed out, or from files that are bare, named, or by pairs of groups."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..common.errors import InputError
from ..io.inputs import Inputs, Source
from ..io.notation.bands import band_of
from ..io.notation.spelling import normalised

if TYPE_CHECKING:
    from ..io.table import Table

# Surveys are this far from reciprocal by chance.
LEAST_IMBALANCE = 0.1
# The headings that R and pandas give to columns without names.
NAMELESS = re.compile(r"[VX]?\d+|\[,\d+\]")
MET = re.compile(
    r"contact(?!or)|cnt|var2|^j$|(^|[\W_])(to|met|alter|col|column)($|[\W_])", re.IGNORECASE
)


def contact_matrix(given: Any, names: list[str], inputs: Inputs) -> np.ndarray:
    """From rows of numbers, or the name of a file. A row has the daily contacts of one person."""
    if isinstance(given, str):
        with inputs.open(given) as source:
            return _checked(read_contacts(source, names), names)
    return _checked(given, names)


def largest_eigenvalue(contacts: np.ndarray) -> float:
    largest = np.abs(np.linalg.eigvals(contacts)).max()
    if not largest > 0:
        raise InputError("a matrix with no chain of contacts cannot be normalised")
    return largest


def reciprocity_warnings(table: str, contacts: np.ndarray, people: np.ndarray) -> list[str]:
    """All of group a meet group b as often as b meets a: N_a C_ab = N_b C_ba."""

    def imbalance(matrix: np.ndarray) -> float:
        meetings = people[:, None] * (matrix - np.diag(matrix.diagonal()))
        return np.abs(meetings - meetings.T).sum() / (2 * meetings.sum() + 1e-300)

    if imbalance(contacts) < max(LEAST_IMBALANCE, 2 * imbalance(contacts.T)):
        return []
    return [
        f"{table}.contacts looks transposed: its contacts are far from reciprocal, and those of "
        "its transpose are not. A row holds the daily contacts of one person of that group."
    ]


def _checked(rows: Any, names: list[str]) -> np.ndarray:
    try:
        contacts = np.array(rows, float)
    except (TypeError, ValueError):
        contacts = np.zeros(0)
    if contacts.shape != (len(names), len(names)):
        raise InputError(f"give a file, or {len(names)} rows of {len(names)} numbers")
    is_usable = np.isfinite(contacts) & (contacts >= 0)
    if not is_usable.all():
        row, column = np.argwhere(~is_usable)[0]
        raise InputError(
            f"{names[row]!r} with {names[column]!r} is {contacts[row, column]}; it must be ≥ 0"
        )
    return contacts


def read_contacts(source: Source, names: list[str]) -> np.ndarray:
    """A matrix without names is in the order of the groups. One with names is matched by them."""
    bare, size = source.table(header=False), len(names)
    if len(bare.header) == len(bare.rows) == size:
        return np.stack([bare.numbers(column) for column in range(size)], 1)
    table = source.table()
    table.drop_remarks(names)
    if len(labelled := _label_columns(table, names)) == 2:
        return _from_rows(table, labelled, names)
    table.as_matrix(names)
    if len(table.rows) != size or len(table.header) - size not in (0, 1):
        raise InputError(
            f"it has {len(bare.rows)} rows and {len(bare.header)} columns. The {size} groups "
            "need as many of each, with or without their names; or a row for each pair of names."
        )
    first = len(table.header) - size
    columns = _order(table.header[first:], names, "column")
    # Rows without names of their own are in the order of the columns.
    rows = _order(table.text(0).tolist(), names, "row", columns) if first else columns
    return np.stack([table.numbers(first + column)[rows] for column in columns], 1)


def group_names(source: Source) -> list[str]:
    """Those that a matrix names its columns by, if they are all bands of ages."""
    table = source.table()
    found = table.header[len(table.header) - len(table.rows) :]
    is_square = len(table.header) - len(table.rows) in (0, 1)
    return (
        found if is_square and all(band_of(x) and not NAMELESS.fullmatch(x) for x in found) else []
    )


def _places(labels: Sequence[str], names: list[str]) -> list[int | None]:
    """By label, the group that it means: by its spelling, as R would mangle it, or by its ages."""

    def forms(name: str) -> list[object]:
        return [normalised(name), re.sub(r"^x(?=\d)|[\W_]", "", name.casefold()), band_of(name)]

    known = [forms(name) for name in names]

    def place(label: str) -> int | None:
        for way, form in enumerate(forms(label)):
            if form and len(found := [i for i, own in enumerate(known) if own[way] == form]) == 1:
                return found[0]
        return None

    return list(map(place, labels))


def _order(
    labels: list[str], names: list[str], side: str, otherwise: list[int] | None = None
) -> list[int]:
    """For each group, its place among the `labels`."""
    places, numbers = _places(labels, names), [re.sub(r"\D", "", label) for label in labels]
    if set(places) != set(range(len(names))):
        counting = [[str(first + n) for n in range(len(names))] for first in (0, 1)]
        if numbers in counting and all(re.fullmatch(r"[VX\[,]*\d+[,\]]*", x) for x in labels):
            return otherwise or list(range(len(names)))
        missing = next(name for place, name in enumerate(names) if place not in places)
        raise InputError(f"there is no {side} for {missing!r} among {', '.join(labels)!s:.200}")
    return [places.index(place) for place in range(len(names))]


def _label_columns(table: "Table", names: list[str]) -> list[int]:
    """In a table with more rows than groups: the columns that hold as many values as there are."""
    columns = range(len(table.header) * (len(table.rows) > len(names)))
    found = [x for x in columns if 1 < len(set(table.peek(x))) <= len(names)]
    named = [x for x in found if None not in _places(list(set(table.peek(x))), names)]
    return (named if len(named) > 1 else found)[:2]


def _from_rows(table: "Table", columns: list[int], names: list[str]) -> np.ndarray:
    own, met = sorted(columns, key=lambda column: bool(MET.search(table.header[column])))
    table.findings["pairs"] = f"people of {table.header[own]!r} meet those of {table.header[met]!r}"
    others = [x for x, name in enumerate(table.header) if name and x not in columns]
    if len(values := [x for x in others if table.has_numbers(x)]) != 1:
        raise InputError("beside the two columns of age groups, it needs just one of numbers")
    table.require_distinct(table.text(own) + " with " + table.text(met), "pair")
    found, ends = np.full((len(names),) * 2, np.nan), []
    for column in (own, met):
        labels, codes = np.unique(table.text(column), return_inverse=True)
        if all(map(str.isdecimal, labels)):
            labels, codes = np.unique(table.numbers(column).astype(int), return_inverse=True)
        ends.append(np.argsort(_order(list(map(str, labels)), names, "row"))[codes])
    found[tuple(ends)] = table.numbers(values[0])
    if np.isnan(found).any():
        row, column = np.argwhere(np.isnan(found))[0]
        raise InputError(f"there is no row for {names[row]!r} with {names[column]!r}")
    return found
