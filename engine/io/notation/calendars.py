"""Weeks and months, as labels or in columns. Each is dated by its last day."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, timedelta

import numpy as np

from ...common.errors import InputError, Undecided
from .dates import MONTHS

WEEK, MONTH, DAY = "week", "month", "day"
WORDS = {
    "year": r"(?<!per.)year(?!ly|s.old)|^yr$|^jahr|^année|^рік",
    WEEK: r"(?<!per.)week(?!ly|.?day)|^wk$|woche|^kw$|semaine|semana|тиж",
    MONTH: r"(?<!per.)month(?!ly)|^mon?$|monat|^mois|^mes$|місяц",
    DAY: r"^days?($|[\W_])|^t$|^time$|^tag$|^jour|^день|^доба",
}
# As a word of its own, or joined to what it counts; "episode" and "prison" name no calendar.
CALENDAR = re.compile(
    r"(?:^|[^a-z]|week|year)(iso|mmwr)(?=$|[^a-z]|week|wk|year|yr)", re.IGNORECASE
)
MARKED_WEEK = re.compile(r"(\d{4})[-/ _]?(?:w|kw|wk|week ?)(\d\d?)", re.IGNORECASE | re.ASCII)
MARKED_MONTH = re.compile(r"(\d{4})[- ]?m(\d\d?)", re.IGNORECASE | re.ASCII)
NAMED_MONTH = re.compile(r"([^\W\d]{3,})\.?,?[- ]([0-9]{4})")
# These may number a week or a month.
YEAR_FIRST = re.compile(r"(\d{4})[-/_](\d\d?)", re.ASCII)
YEAR_LAST = re.compile(r"(\d\d?)[-/](\d{4})", re.ASCII)
PACKED = re.compile(r"((?:19|20)\d\d)(\d\d)", re.ASCII)

# A year, a number within it, and what that counts if the label says so.
Label = tuple[int, int, str | None]


def unit_of(heading: str) -> str | None:
    """What a heading says that its column counts. One of year and week counts weeks."""
    units = [unit for unit, words in WORDS.items() if re.search(words, heading, re.IGNORECASE)]
    return next((unit for unit in (WEEK, MONTH, "year", DAY) if unit in units), None)


def label_of(cell: str, packed: bool = False) -> Label | None:
    if found := MARKED_WEEK.fullmatch(cell):
        return int(found[1]), int(found[2]), WEEK
    if found := MARKED_MONTH.fullmatch(cell):
        return int(found[1]), int(found[2]), MONTH
    if (found := NAMED_MONTH.fullmatch(cell)) and (month := month_number(found[1])):
        return int(found[2]), month, MONTH
    if found := YEAR_FIRST.fullmatch(cell) or (packed and PACKED.fullmatch(cell)):
        return int(found[1]), int(found[2]), None
    return (int(found[2]), int(found[1]), None) if (found := YEAR_LAST.fullmatch(cell)) else None


def month_number(cell: str) -> int:
    """0 if it is none."""
    return int(cell) if cell.isdecimal() else MONTHS.get(cell[:3].casefold(), 0)


def calendar_of(weeks: str | None, heading: str, is_marked: bool = False) -> str:
    """The setting decides, and then the heading. A label with a W is otherwise ISO's own."""
    named = sorted({name.lower() for name in CALENDAR.findall(heading)})
    if not weeks and (len(named) > 1 or not (named or is_marked)):
        cause = "its weeks may be ISO weeks, from Monday, or MMWR weeks, from Sunday"
        raise Undecided(cause, "weeks", "iso", "mmwr")
    return weeks or [*named, "iso"][0]


def last_day(year: int, number: int, calendar: str) -> date | None:
    """Of a month, or of a week in the `calendar`. None if the year has no such period."""
    from epiweeks import Week

    with suppress(ValueError, OverflowError):
        if calendar != MONTH:
            return Week(year, number, "iso" if calendar == "iso" else "cdc").enddate()
        return (date(year, number, 1) + timedelta(31)).replace(day=1) - timedelta(1)


def parse_labels(cells: Sequence[str], heading: str, weeks: str | None) -> tuple[np.ndarray, str]:
    """The last days, with NaT for what is none; and the calendar, or MONTH."""
    labels = [label_of(cell, packed=True) for cell in cells]
    known = [label for label in labels if label]
    if len(units := {unit for *_, unit in known} - {None}) > 1:
        raise InputError(f"the column {heading!r} holds both weeks and months")
    unit = next(iter(units), None) or unit_of(heading)
    if unit not in (WEEK, MONTH):
        unit = WEEK if weeks or any(number > 12 for _, number, _ in known) else MONTH
    calendar = calendar_of(weeks, heading, bool(units)) if unit == WEEK else MONTH
    days = [label and last_day(*label[:2], calendar) for label in labels]
    return np.array(days, "datetime64[D]"), calendar


def described(calendar: str) -> str:
    return "months" if calendar == MONTH else f"{calendar.upper()} weeks"
