"""The one reader of users' tables. Cells stay text until a caller says what a column holds."""

import copy
import itertools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..common.errors import InputError, Undecided, unknown
from ..common.formatting import counted
from ..schema.files import FileSpec
from .archives import is_workbook
from .encoding import decode
from .folders import FILE_DATE, Part, joined
from .header import Frame
from .notation import calendars, numerals
from .notation.dates import is_date, parse_dates
from .notation.spelling import all_spelt_as, normalised, unpunctuated
from .rows import DELIMITERS, Records, from_parquet, from_text, from_workbook

# How many rows are searched for the decimal mark, when the column at hand does not show it.
SEARCHED_ROWS = 2000
REMARKS = re.compile(r"(remark|note|comment)s?|примітк[аи]|коментарі?")
# Its 2011/12 is no month, nor its 2023/24 a week.
SEASON = re.compile(r"season|saison|сезон", re.IGNORECASE)
Filters = Sequence[tuple[str, Sequence[str]]]


class Table:
    """Errors name the row as a spreadsheet numbers it; callers add the file with `located`.

    `where` keeps the rows whose cells are among the given texts. Without `header` the columns are
    named "1", "2" and so on; with None the file decides. `findings` says how the file was
    understood, and `left_out` which of its rows are not data. `content` may be that of many files,
    by their names.
    """

    def __init__(
        self,
        content: bytes | Mapping[str, Callable[[], bytes]],
        spec: FileSpec | None = None,
        where: Mapping[str, Sequence[str]] | None = None,
        header: bool | None = True,
        loose: bool = False,
    ) -> None:
        self.spec = spec = spec or FileSpec()
        self.findings: dict[str, str] = {}
        self.left_out: list[str] = []
        # The calendar of its rows, if they are dated by weeks or months.
        self.calendar: str | None = None
        self._read: set[str] = set()
        self._lacking: dict[str, str] = {}
        filters = [*spec.where.items(), *(where or {}).items()] if header is not False else []
        if isinstance(content, bytes):
            _, self.rows, self._cells = self._part(content, filters, header, loose)
        else:
            self._join(content, filters, header, loose)
        if not len(self.rows):
            which = " and ".join(f"{n} = {' or '.join(map(repr, x))}" for n, x in filters)
            raise InputError(f"no row has {which}" if which else "there are no rows of data")
        self.findings["size"] = f"{counted(len(self.rows), 'row')} of {len(self.header):,} columns"

    def _part(self, content: bytes, filters: Filters, header: bool | None, loose: bool) -> Part:
        rows, self._delimiter = self._records(content, loose)
        frame = Frame(rows, header, self.spec)
        self.header, self._aliases = (
            frame.header,
            dict(zip(frame.header, frame.aliases, strict=False)),
        )
        if header is not False and not frame.has_header:
            self.findings["header"] = "no header, so columns go by their numbers"
        body = frame.body([(self.position(name), set(texts)) for name, texts in filters])
        self.left_out += frame.left_out
        return Part(frame.header, *body)

    def _join(self, files: Mapping[str, Callable[[], bytes]], filters: Filters, *form: Any) -> None:
        parts, notes = {}, {}
        for name, content in files.items():
            try:
                parts[name] = self._part(content(), filters, *form)
            except InputError as error:
                error.args = (f"{name}: {error}",)
                raise
            notes = {
                note.rpartition(" as ")[2]: f"in {name}, {note}" for note in self.left_out
            } | notes
            self.left_out = []
        self.left_out = [f"{note}, as are any others like it" for note in notes.values()]
        (self.header, self.rows, self._cells), self._lacking = joined(parts)
        self.findings["files"] = counted(len(files), "file")

    @property
    def unread(self) -> list[str]:
        """The columns that nobody has asked for."""
        return [name for name in self.header if name and name not in self._read]

    @property
    def files(self) -> np.ndarray:
        """By row: the name of its file within a folder, or else nothing."""
        return np.array([str(row).partition(" of ")[2] for row in self.rows], object)

    def has(self, name: str) -> bool:
        return bool(self._matches(name))

    def position(self, column: str | int) -> int:
        """From a place that counts from 0, a heading, or a number in text that counts from 1."""
        if isinstance(column, int):
            return column
        matches = self._matches(column)
        if not matches and column.isdecimal() and 0 < int(column) <= len(self.header):
            matches = [int(column) - 1]
        if len(matches) > 1:
            raise InputError(f"{len(matches)} columns are named {column!r}")
        if not matches:
            raise unknown("column", column, self.header)
        self._read.add(self.header[matches[0]])
        return matches[0]

    def text(self, column: str | int) -> np.ndarray:
        self._read.add(name := self.header[position := self.position(column)])
        if file := self._lacking.pop(name, None):
            self.left_out.append(f"{file} has no column {name!r}, so its cells count as empty")
        return self._cells[:, position]

    def peek(self, position: int) -> np.ndarray:
        """A column that is only looked over, and does not count as read."""
        return self._cells[:, position]

    def first_cell(self, column: str | int) -> str:
        """The first that holds something."""
        position = column if isinstance(column, int) else self.position(column)
        cells = self.peek(position)[:SEARCHED_ROWS]
        return next((cell for cell in cells if cell.casefold() not in numerals.MISSING), "")

    def keep(self, wanted: np.ndarray) -> None:
        self.rows, self._cells = self.rows[wanted], self._cells[wanted]

    def stacked(self, rows: np.ndarray, columns: Mapping[str, Sequence[str]]) -> "Table":
        """One of these `rows`, which may repeat, with further `columns` of text."""
        table = self.copy()
        table.keep(rows)
        table.header = [*self.header, *columns]
        added = np.array(list(columns.values()), object).T
        table._cells = np.concatenate([table._cells, added], 1)
        return table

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
        """The column as finite numbers. With `gaps`, an empty cell or NA gives NaN, and so does a
        count that was suppressed."""
        codes, cells = pd.factorize(self.text(column))
        mark = self._decimal_mark(column, cells)
        values = np.array([numerals.number(cell, mark) for cell in cells])
        values[hidden := self._are_suppressed(cells)] = np.nan
        if not gaps:
            self.require(~hidden[codes], column, "is a suppressed count, but a number is needed")
        readable = np.isfinite(values) | hidden
        if gaps:
            for index in np.flatnonzero(~readable):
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

    def suppressed(self, column: str | int) -> np.ndarray:
        """By row: whether the cell has a mark such as X or <5."""
        codes, cells = pd.factorize(self.text(column))
        return self._are_suppressed(cells)[codes]

    def _are_suppressed(self, cells: np.ndarray) -> np.ndarray:
        marks = self.spec.suppressed
        return np.array([x in marks or bool(numerals.SUPPRESSED.fullmatch(x)) for x in cells], bool)

    def has_numbers(self, column: str | int) -> bool:
        return any(map(numerals.is_number, self.peek(self.position(column))))

    def dates(self, column: str | int) -> np.ndarray:
        codes, cells = pd.factorize(self.text(column))
        days = self.as_dates(cells.tolist(), self.header[self.position(column)])[codes]
        if self.calendar and not is_date(cells[0]):
            known = calendars.described(self.calendar)
            self.require(~np.isnat(days), column, f"is not one of the {known} of its year")
        order = self.findings.get("dates", "")
        hint = f"when {order}" if order else "such as 2021-02-15, 15.02.2021 or 2/15/21"
        if re.fullmatch(r"\d{5}([.,]\d+)?", cells[0]):
            hint += ". If it is a spreadsheet's day number, format the column as dates"
        self.require(~np.isnat(days), column, f"is not a date {hint}")
        return days

    def as_dates(self, cells: Sequence[str], heading: str = "") -> np.ndarray:
        if calendars.label_of(cells[0], packed=True):
            days, calendar = calendars.parse_labels(cells, heading, self.spec.weeks)
            self.dated_by(calendar)
            return days
        days, order = parse_dates(cells, self.spec.dates)
        if order:
            self.findings["dates"] = f"dates have the {order.replace('_', ' ')}"
        return days

    def dated_by(self, calendar: str) -> None:
        self.calendar = calendar
        self.findings["dates"] = f"{calendars.described(calendar)}, each dated by its last day"

    def date_columns(self) -> list[str]:
        """The columns whose first cell is a date."""
        found = [x for place, x in enumerate(self.header) if is_date(self.first_cell(place))]
        return list(dict.fromkeys([*found, *[FILE_DATE] * (FILE_DATE in self.header)]))

    def label_columns(self) -> list[str]:
        """Those whose first cell names a week or a month. One that says which comes first."""
        labels = {
            name: label[2] or calendars.unit_of(name)
            for place, name in enumerate(self.header)
            for is_period in [calendars.unit_of(name) in (calendars.WEEK, calendars.MONTH)]
            if (label := calendars.label_of(self.first_cell(place), packed=is_period))
            if not SEASON.search(name)
        }
        return [x for x, unit in labels.items() if unit in (calendars.WEEK, calendars.MONTH)] or [
            *labels
        ]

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
        if content.startswith(b"PAR1"):
            self.findings["form"] = "Parquet"
            self.spec = self.spec.model_copy(update={"decimal": self.spec.decimal or "."})
            return from_parquet(content), ""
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
        form, titles = normalised(name), list(enumerate(self.header))
        alike = exact or [i for i, title in titles if normalised(title) == form]
        if not (alike or re.search(r"\d", name)):
            alike = [i for i, title in titles if unpunctuated(title) == unpunctuated(name) != ""]
        return alike or [i for i, x in titles if form in map(normalised, self._aliases.get(x, ()))]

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
