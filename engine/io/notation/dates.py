"""Dates as people write them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date

import numpy as np

from ...common.errors import Undecided

# Any time of day is passed over: a report belongs to the date that is written.
TIME = re.compile(
    r"(?:T|,? +)\d\d?:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[AaPp][Mm])? ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?)?$"
)
YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)", re.ASCII)
INTERVAL = re.compile(r"\d{4}-\d\d-\d\d/\d{4}-\d\d-\d\d", re.ASCII)
PACKED = re.compile(r"((?:19|20)\d\d)()(\d\d)(\d\d)", re.ASCII)
YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)", re.ASCII)
DAY_AND_WORD = re.compile(
    r"([0-9]{1,2})[- ]?([^\W\d]{3,})\.?,?[- ]?([0-9]{4}|[0-9]{2})(?: ?р\.?| року)?"
)
WORD_AND_DAY = re.compile(r"([^\W\d]{3,})\.? ([0-9]{1,2}),? ([0-9]{4})")
MONTHS = {
    name: number
    for names in (
        "jan feb mar apr may jun jul aug sep oct nov dec",
        "січ лют бер кві тра чер лип сер вер жов лис гру",
    )
    for number, name in enumerate(names.split(), 1)
}
ORDERS = ("day_first", "month_first")


def readings(cell: str, packed: bool = False) -> tuple[date | None, date | None]:
    """The date if the day comes first, and if the month does. Mostly the two are the same."""
    if not 6 <= len(cell) <= 40:
        return None, None
    # An interval, as pandas writes a week, is dated by its last day.
    cell = cell[11:] if INTERVAL.fullmatch(cell) else TIME.sub("", cell)
    if found := YEAR_FIRST.fullmatch(cell) or (packed and PACKED.fullmatch(cell)):
        day = _date(found[1], found[3], found[4])
    elif found := YEAR_LAST.fullmatch(cell):
        day = _date(found[4], found[3], found[1])
        # Nobody writes the month first with dots.
        if found[2] != ".":
            return day, _date(found[4], found[1], found[3])
    elif found := DAY_AND_WORD.fullmatch(cell):
        day = _date(found[3], MONTHS.get(found[2][:3].casefold(), 0), found[1])
    elif found := WORD_AND_DAY.fullmatch(cell):
        day = _date(found[3], MONTHS.get(found[1][:3].casefold(), 0), found[2])
    else:
        day = None
    return day, day


def is_date(cell: str) -> bool:
    return any(readings(cell))


def parse_dates(cells: Sequence[str], order: str | None) -> tuple[np.ndarray, str | None]:
    """The dates, with NaT for what is none, and the order if it mattered."""
    both = np.array([readings(cell, packed=True) for cell in cells], "datetime64[D]").T
    differ = both[0].astype(int) != both[1].astype(int)
    if not differ.any():
        return both[0], None
    if order is None:
        unread = np.isnat(both).sum(1)
        if unread[0] == unread[1] and not np.isnat(both[:, differ]).any():
            cause = f"{cells[int(differ.argmax())]!r} and the other dates read both ways"
            raise Undecided(cause, "dates", *ORDERS)
        order = ORDERS[int(unread.argmin())]
    return both[ORDERS.index(order)], order


def _date(year: str, month: str | int, day: str) -> date | None:
    # Two digits stand for 1969 to 2068, as in POSIX.
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    with suppress(ValueError):
        return date(century + int(year), int(month), int(day))
