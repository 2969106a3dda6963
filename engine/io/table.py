"""The one reader of users' tables. Cells stay text until a caller says what a column holds."""

import copy
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from ..common.errors import InputError, Undecided, unknown
from ..common.formatting import counted
from ..schema.files import FileSpec
from . import numerals
from .archives import is_workbook
from .dates import is_date, parse_dates
from .encoding import decode
from .header import Frame
from .rows import DELIMITERS, Records, from_text, from_workbook
from .spelling import all_spelt_as, normalised

# How many rows are searched for the decimal mark, when the column at hand does not show it.
SEARCHED_ROWS = 2000
REMARKS = re.compile(r"(remark|note|comment)s?|примітк[аи]|коментарі?")


class Table:
    """Errors name the row as a spreadsheet numbers it; callers add the file with `located`.

    `where` keeps the rows whose cells are among the given texts. Without `header` the columns are
    named "1", "2" and so on. `findings` says how the file was understood, and `left_out` which of
    its rows are not data.
    """

    def __init__(
        self,
        content: bytes,
        spec: FileSpec | None = None,
        where: Mapping[str, Sequence[str]] | None = None,
        header: bool = True,
        loose: bool = False,
    ) -> None:
        self.spec = spec = spec or FileSpec()
        self.findings: dict[str, str] = {}
        rows, self._delimiter = self._records(content, loose)
        frame = Frame(rows, header, spec.header_row)
        self.header = frame.header
        filters = [*spec.where.items(), *(where or {}).items()] if header else []
        self.rows, self._cells = frame.body([(self.position(n), set(x)) for n, x in filters])
        self.left_out = frame.left_out
        if not len(self.rows):
            which = " and ".join(f"{n} = {' or '.join(map(repr, x))}" for n, x in filters)
            raise InputError(f"no row has {which}" if which else "there are no rows of data")
        self.findings["size"] = f"{counted(len(self.rows), 'row')} of {len(self.header):,} columns"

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

    def keep(self, wanted: np.ndarray) -> None:
        self.rows, self._cells = self.rows[wanted], self._cells[wanted]

    def copy(self) -> "Table":
        """One whose rows can be narrowed apart from these."""
        return copy.copy(self)

    def drop_remarks(self, known: Iterable[str] = ()) -> None:
        """For a caller that takes every column. One of the `known` names is no remark."""
        meant, kept = set(map(normalised, known)), []
        for index, title in enumerate(map(normalised, self.header)):
            if REMARKS.fullmatch(title) and title not in meant:
                self.findings[title] = f"the column {self.header[index]!r} is left out as remarks"
            else:
                kept.append(index)
        self._arrange(kept)

    def as_matrix(self, names: Sequence[str]) -> None:
        """Spell the headings as in `names`, and put the column of the rows' names first."""
        self.header, known = all_spelt_as(self.header, names), set(names)
        others = [index for index, title in enumerate(self.header) if title not in known]
        if len(others) == 1 and len(self.header) == len(names) + 1:
            self._arrange(sorted(range(len(self.header)), key=lambda index: index not in others))

    def _arrange(self, columns: list[int]) -> None:
        if columns != list(range(len(self.header))):
            self.header, self._cells = [self.header[i] for i in columns], self._cells[:, columns]

    def numbers(self, column: str | int, gaps: bool = False) -> np.ndarray:
        """The column as finite numbers. With `gaps`, an empty cell or NA gives NaN."""
        codes, cells = pd.factorize(self.text(column))
        mark = self._decimal_mark(column, cells)
        values = np.array([numerals.number(cell, mark) for cell in cells])
        readable = np.isfinite(values)
        for index in np.flatnonzero(~readable) if gaps else ():
            readable[index] = cells[index].casefold() in numerals.MISSING
        formulas = np.array([cell.startswith("=") for cell in cells[~readable]], bool)
        if formulas.any() and self.findings["form"].startswith("sheet"):
            advice = "Open the workbook in a spreadsheet and save it"
            self.require(
                ~np.isin(codes, np.flatnonzero(~readable)[formulas]),
                column,
                f"is a formula that was never calculated. {advice}",
            )
        self.require(readable[codes], column, f"is not a number such as 1234{mark}5")
        return values[codes]

    def has_numbers(self, column: str | int) -> bool:
        return any(map(numerals.is_number, self.text(column)))

    def dates(self, column: str | int) -> np.ndarray:
        codes, cells = pd.factorize(self.text(column))
        days = self.as_dates(cells.tolist())[codes]
        order = self.findings.get("dates", "")
        hint = f"when {order}" if order else "such as 2021-02-15, 15.02.2021 or 2/15/21"
        if cells[0].isdecimal() and len(cells[0]) == 5:
            hint += ". If it is a spreadsheet's day number, format the column as dates"
        self.require(~np.isnat(days), column, f"is not a date {hint}")
        return days

    def as_dates(self, cells: Sequence[str]) -> np.ndarray:
        days, order = parse_dates(cells, self.spec.dates)
        if order:
            self.findings["dates"] = f"dates have the {order.replace('_', ' ')}"
        return days

    def date_columns(self) -> list[str]:
        """The columns whose first cell is a date."""
        return [name for name, x in zip(self.header, self._cells[0], strict=True) if is_date(x)]

    def cell(self, index: int, column: str | int) -> str:
        """Where a cell is, and what it holds."""
        name, text = self.header[self.position(column)], self.text(column)[index]
        return f"row {self.rows[index]}, column {name!r}: {text!r:.60}"

    def require(self, holds: np.ndarray, column: str | int, complaint: str) -> None:
        """Refuse the first row where `holds` is false, quoting its cell in `column`."""
        if not holds.all():
            raise InputError(f"{self.cell(int(np.argmin(holds)), column)} {complaint}")

    def require_distinct(self, keys: np.ndarray, what: str) -> None:
        repeats = np.flatnonzero(pd.Index(keys).duplicated())
        if len(repeats):
            key = keys[repeats[0]]
            earlier, later = self.rows[np.flatnonzero(keys == key)[:2]]
            raise InputError(f"row {later} repeats the {what} {str(key)!r} of row {earlier}")

    def _records(self, content: bytes, loose: bool) -> tuple[Records, str]:
        if is_workbook(content):
            rows, sheet = from_workbook(content, self.spec.sheet)
            self.findings["form"] = f"sheet {sheet!r} of a workbook"
            return rows, ""
        text, encoding = decode(content, self.spec.encoding)
        rows, delimiter = from_text(text, self.spec.delimiter, loose)
        between = (DELIMITERS | {" ": "spaces"}).get(delimiter, repr(delimiter))
        self.findings["form"] = f"{encoding} with {between}"
        return rows, delimiter

    def _matches(self, name: str) -> list[int]:
        exact = [index for index, title in enumerate(self.header) if title == name]
        return exact or [
            i for i, title in enumerate(self.header) if normalised(title) == normalised(name)
        ]

    def _decimal_mark(self, column: str | int, cells: Iterable[str]) -> str:
        """The column itself decides; failing that, the rest of the table does."""
        own = numerals.evidence(cells)
        proven = [mark for mark in own if mark]
        if not (self.spec.decimal or proven) and own:
            proven = self._marks_elsewhere
            # Where semicolons part the cells, a point may well group thousands.
            if len(proven) != 1 and ("," in own[""] or self._delimiter == ";"):
                index = int(np.argmax(self.text(column) == own[""]))
                cause = f"{self.cell(index, column)} could have three decimals or be thousands"
                raise Undecided(cause, "decimal", ".", ",")
            proven = proven if len(proven) == 1 else []
        mark = self.spec.decimal or [*proven, "."][0]
        if own and (mark == "," or any("," in cell for cell in own.values())):
            self.findings[mark] = "decimal commas" if mark == "," else "commas group thousands"
        return mark

    @cached_property
    def _marks_elsewhere(self) -> list[str]:
        """Columns with a name in them, such as 1.2 beside "1.2a", prove nothing."""
        columns = self._cells[:SEARCHED_ROWS].T
        numeric = (
            cells
            for cells in map(set, columns)
            if all(numerals.is_number(x) or x.casefold() in numerals.MISSING for x in cells)
        )
        return [mark for mark in numerals.evidence(itertools.chain(*numeric)) if mark]
