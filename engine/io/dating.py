"""The date of each row of a table, from whichever columns tell it."""

from contextlib import suppress
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..common.errors import InputError
from .folders import FILE_DATE
from .notation import calendars
from .notation.calendars import DAY, MONTH, WEEK, unit_of
from .table import Table

MAX_NUMBER = 10**6
# A spreadsheet's number of any date since 1955 is above this.
LEAST_SERIAL = 20_000


def dating_columns(
    table: Table, given: str | list[str] | None, besides: str | None = None
) -> list[str]:
    """One column of dates, labels or numbers; or those of a year and of its parts."""
    if given:
        return [
            table.header[table.position(x)] for x in ([given] if isinstance(given, str) else given)
        ]
    other = besides and table.header[table.position(besides)]
    columns = [name for name in table.date_columns() if name != other]
    if (
        len(columns) == 2
        and FILE_DATE in columns
        and np.all(table.dates(columns[0]) == table.dates(columns[1]))
    ):
        return [FILE_DATE]
    columns = columns or [*filter(table.has, ("date", "дата"))][:1] or table.label_columns()
    if len(columns) > 1:
        raise InputError(f"{' and '.join(columns)} all hold dates. Choose one with `date`.")
    units = {unit: [x for x in table.header if unit_of(x) == unit] for unit in calendars.WORDS}
    forms = [("year", MONTH, DAY), ("year", WEEK), ("year", MONTH), (DAY,), (WEEK,)]
    for form in forms if not columns else ():
        if all(len(units[unit]) == 1 for unit in form):
            return [units[unit][0] for unit in form]
    if not columns:
        raise InputError(
            "no column holds dates such as 2021-02-15, 15.02.2021, 2/15/21 or 2021-W06. Name one, "
            "or those of year and week, with `date`. "
            f"The header reads: {', '.join(table.header)!s:.200}"
        )
    return columns


class Numbered(NamedTuple):
    """Days since a day 0 that the table does not name."""

    days: np.ndarray


def dates_of(
    table: Table, columns: list[str], numbered: str | None = None
) -> np.ndarray | Numbered:
    """`numbered` says that one column counts "days" or "weeks"."""
    if len(columns) > 1:
        return _from_parts(table, columns)
    (column,), first = columns, table.first_cell(columns[0])
    if not (numbered or (unit_of(column) in (DAY, WEEK) and _is_a_count(first))):
        return table.dates(column)
    numbers = table.numbers(column)
    whole = (numbers % 1 == 0) & (np.abs(numbers) < MAX_NUMBER)
    table.require(whole, column, "is not a whole number below a million")
    unit = numbered or f"{unit_of(column)}s"
    table.findings["dates"] = f"{column!r} counts {unit}"
    return Numbered(numbers.astype(int) * (7 if unit == "weeks" else 1))


def _is_a_count(cell: str) -> bool:
    with suppress(ValueError):
        return abs(float(cell)) < LEAST_SERIAL
    return False


def _from_parts(table: Table, columns: list[str]) -> np.ndarray:
    units = [unit_of(name) for name in columns]
    if len(set(units) - {None}) == len(columns):
        # Headings that say what they are may come in any order.
        columns = sorted(columns, key=lambda name: [*calendars.WORDS].index(str(unit_of(name))))
    codes, parts = pd.MultiIndex.from_arrays([table.text(x) for x in columns]).factorize()
    unit, weeks = unit_of(columns[1]), table.spec.weeks
    if len(columns) == 3 or unit == MONTH:
        calendar = MONTH
    elif unit == WEEK or weeks:
        calendar = calendars.calendar_of(weeks, " ".join(columns))
    else:
        raise InputError(
            f"does {columns[1]!r} count weeks or months? For weeks, set `weeks` in [files]; for "
            "months, head the column `month`."
        )
    days = np.array([_day(own, calendar) for own in parts], "datetime64[D]")[codes]
    if len(columns) == 2:
        table.dated_by(calendar)
    what = (
        "a date" if len(columns) == 3 else f"one of the {calendars.described(calendar)} of its year"
    )
    table.require(~np.isnat(days), columns[-1], f"is not {what}")
    return days


def _day(cells: tuple[str, ...], calendar: str) -> date | None:
    year, second, *day = (cell.removesuffix(".0") for cell in cells)
    with suppress(ValueError, OverflowError):
        number = calendars.month_number(second) if calendar == MONTH else int(second.lstrip("Ww"))
        if len(year) == 4:
            return (
                date(int(year), number, int(day[0]))
                if day
                else calendars.last_day(int(year), number, calendar)
            )
