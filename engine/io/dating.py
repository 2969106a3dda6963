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
# The numbers that the last day, week or month of a year can have. Reports may pause at its end.
YEAR_ENDS = {"days": range(358, 367), "weeks": range(50, 54), "months": range(12, 13)}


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
    if not columns:
        for form in forms:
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
    if not (numbered or (unit_of(column) in (DAY, WEEK) and is_a_count(first))):
        return table.dates(column)
    numbers = table.numbers(column)
    whole = (numbers % 1 == 0) & (np.abs(numbers) < MAX_NUMBER)
    table.require(whole, column, "is not a whole number below a million")
    unit = numbered or f"{unit_of(column)}s"
    if _wraps_in_order(numbers, unit) or (not numbered and _straddles_new_year(numbers, unit)):
        raise _wrapping(table, column, unit, "Give the table a column `year`, or give it dates")
    table.findings["dates"] = f"{column!r} counts {unit}"
    return Numbered(numbers.astype(int) * (7 if unit == "weeks" else 1))


def is_a_count(cell: str) -> bool:
    """Whether it can count days or weeks, and is no spreadsheet's number of a date."""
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
    numbers = np.array([_period_number(cells[1], calendar) for cells in parts])[codes]
    unit = "months" if calendar == MONTH else "weeks"
    advice = f"In {columns[0]!r}, give each row its own year, and not that of its season"
    years = table.text(columns[0])
    for year in pd.unique(years):
        if _wraps_in_order(numbers[years == year], unit):
            raise _wrapping(table, columns[1], unit, advice)
    return days


def _period_number(cell: str, calendar: str) -> int:
    cell = cell.removesuffix(".0")
    return calendars.month_number(cell) if calendar == MONTH else int(cell.lstrip("Ww"))


def _wrapping(table: Table, column: str, unit: str, advice: str) -> InputError:
    heading = table.header[table.position(column)]
    return InputError(
        f"the {unit} in {heading!r} wrap round at the new year, so their order is not that of "
        f"time. {advice}"
    )


def _straddles_new_year(numbers: np.ndarray, unit: str) -> bool:
    """Whether there are only the end and the start of a year, in any order, as in a winter."""
    distinct = np.unique(numbers)
    has_both_ends = distinct[0] in (0, 1) and distinct[-1] in YEAR_ENDS[unit]
    return has_both_ends and len(distinct) > 4 and np.diff(distinct).max() > distinct[-1] / 4


def _wraps_in_order(numbers: np.ndarray, unit: str) -> bool:
    """Whether the rows begin again at the new year, as 51, 52, 1, 2 do, read either way."""
    if numbers.max() not in YEAR_ENDS[unit] or numbers.min() < 0:
        return False
    changes = numbers[np.r_[True, np.diff(numbers) != 0]]
    return _wraps(changes, YEAR_ENDS[unit]) or _wraps(changes[::-1], YEAR_ENDS[unit])


def _wraps(numbers: np.ndarray, year_ends: range) -> bool:
    """Whether a list that mostly rises begins late in one year, and ends early in the next.

    Several places may each have their own stretch. If one of those passes from before the first
    number to after it, it lies within one year.
    """
    before, after = numbers[:-1], numbers[1:]
    if len(numbers) < 3 or np.sum(after < before) > max(1, 0.2 * len(before)):
        return False
    new_years = np.sum((before >= year_ends[0]) & (after <= 1) & (after < numbers[0]))
    passings = np.sum((before < numbers[0]) & (after >= numbers[0]) & (after - before <= 1))
    return bool(new_years > passings)


def _day(cells: tuple[str, ...], calendar: str) -> date | None:
    year, second, *day = (cell.removesuffix(".0") for cell in cells)
    with suppress(ValueError, OverflowError):
        number = _period_number(second, calendar)
        if len(year) == 4:
            return (
                date(int(year), number, int(day[0]))
                if day
                else calendars.last_day(int(year), number, calendar)
            )
