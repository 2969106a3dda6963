"""The one reader of users' tables. Cells stay text until a caller says what a column holds."""

import csv
import io
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from .errors import InputError, unknown
from .files import decode, read_bytes

DELIMITERS = ",;\t"
MISSING = ("", "NA", "N/A", "NaN", "nan", "null")
NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
# Only forms that can be read in one way. A time of day is allowed if it is midnight.
DATE_FORMS = ("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y")
MIDNIGHT = r"[T ]00:00(:00(\.0+)?)?Z?$"


class Table:
    """Errors name the row as a spreadsheet numbers it; callers add the file with `located`.

    `where` keeps the rows whose cells equal the given texts. Without `header` the columns are
    named "1", "2" and so on.
    """

    def __init__(
        self, content: bytes, where: Mapping[str, str] | None = None, header: bool = True
    ) -> None:
        records = _records(decode(content))
        first_row, first = next(records, (0, []))
        if not first:
            raise InputError("the file is empty")
        self.header = first if header else [str(index + 1) for index in range(len(first))]
        wanted = [(self.position(name), text) for name, text in (where or {}).items()]
        rows, kept = ([], []) if header else ([first_row], [first])
        for row, cells in records:
            if len(cells) < len(first) or any(cells[len(first) :]):
                raise InputError(
                    f"row {row} has {len(cells)} cells, but row {first_row} has {len(first)}"
                )
            if all(cells[position] == text for position, text in wanted):
                rows.append(row)
                kept.append(cells[: len(first)])
        if not kept:
            which = " and ".join(f"{name} = {text!r}" for name, text in (where or {}).items())
            raise InputError(f"no row has {which}" if which else "there are no rows of data")
        self.rows = np.array(rows)
        self._cells = np.array(kept, dtype=object)

    @classmethod
    def read(cls, path: Path, where: Mapping[str, str] | None = None, header: bool = True) -> Self:
        return cls(read_bytes(path), where, header)

    def has(self, name: str) -> bool:
        return bool(self._matches(name))

    def position(self, column: str | int) -> int:
        if isinstance(column, int):
            return column
        matches = self._matches(column)
        if len(matches) > 1:
            raise InputError(f"{len(matches)} columns are named {column!r}")
        if not matches:
            raise unknown("column", column, self.header)
        return matches[0]

    def text(self, column: str | int) -> np.ndarray:
        return self._cells[:, self.position(column)]

    def numbers(self, column: str | int, gaps: bool = False) -> np.ndarray:
        """The column as finite numbers. With `gaps`, an empty cell or NA gives NaN."""
        cells = pd.Series(self.text(column), dtype=object)
        written = cells.str.fullmatch(NUMBER).to_numpy(bool)
        values = np.full(len(cells), np.nan)
        values[written] = cells[written].astype(float)
        readable = np.isfinite(values) | (gaps & cells.isin(MISSING).to_numpy(bool))
        self.require(readable, column, "is not a number such as 1234.5")
        return values

    def has_numbers(self, column: str | int) -> bool:
        return any(re.fullmatch(NUMBER, cell) for cell in self.text(column))

    def dates(self, column: str | int) -> np.ndarray:
        days = _as_dates(self.text(column))
        self.require(~np.isnat(days), column, "is not a date such as 2021-02-15 or 15.02.2021")
        return days

    def date_columns(self) -> list[str]:
        """The columns whose first cell is a date."""
        dated = ~np.isnat(_as_dates(self._cells[0]))
        return [name for name, is_date in zip(self.header, dated, strict=True) if is_date]

    def require(self, holds: np.ndarray, column: str | int, complaint: str) -> None:
        """Refuse the first row where `holds` is false, quoting its cell in `column`."""
        if not holds.all():
            index, name = int(np.argmin(holds)), self.header[self.position(column)]
            cell = self.text(column)[index]
            raise InputError(f"row {self.rows[index]}, column {name!r}: {cell!r:.60} {complaint}")

    def require_distinct(self, keys: np.ndarray, what: str) -> None:
        repeats = np.flatnonzero(pd.Index(keys).duplicated())
        if len(repeats):
            key = keys[repeats[0]]
            earlier, later = self.rows[np.flatnonzero(keys == key)[:2]]
            raise InputError(f"row {later} repeats the {what} {str(key)!r} of row {earlier}")

    def _matches(self, name: str) -> list[int]:
        exact = [index for index, title in enumerate(self.header) if title == name]
        wanted = name.strip().casefold()
        return exact or [i for i, title in enumerate(self.header) if title.casefold() == wanted]


def _records(text: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, with their numbers."""
    first_line = re.search(r"\S[^\r\n]*", text)
    unquoted = re.sub(r'"[^"]*"', "", first_line.group() if first_line else "")
    delimiter = max(DELIMITERS, key=unquoted.count)
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    row = 0
    try:
        for row, cells in enumerate(reader, 1):
            if any(cells := [cell.strip() for cell in cells]):
                yield row, cells
    except csv.Error as error:
        raise InputError(f"row {row + 1} is not valid CSV: {error}") from None


def _as_dates(cells: np.ndarray) -> np.ndarray:
    text = pd.Series(cells, dtype=object).str.replace(MIDNIGHT, "", regex=True)
    days = np.full(len(cells), "NaT", "datetime64[D]")
    for form in DATE_FORMS:
        unread = np.isnat(days)
        parsed = pd.to_datetime(text[unread], format=form, errors="coerce")
        days[unread] = parsed.to_numpy().astype("datetime64[D]")
    return days
