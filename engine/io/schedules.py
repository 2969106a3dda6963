"""A schedule from a table: one number for each day."""

from datetime import date
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..common.errors import InputError
from ..schema.interventions import ScheduleSpec
from .notation.calendars import WEEK, unit_of

if TYPE_CHECKING:
    from .table import Table

MAX_SPAN = 1_000_000


class Daily(NamedTuple):
    """An exponential schedule holds logarithms."""

    first: date | float
    numbers: np.ndarray
    # The days that its last row is taken to cover.
    last_length: int


def read_schedule(table: "Table", spec: ScheduleSpec, name: str) -> Daily:
    """Without `column`, it is the one that has the parameter's `name`, or the only other one."""
    from .dating import Numbered, dates_of, dating_columns, is_a_count

    when = dating_columns(table, spec.date)
    others = [x for x in table.header if x and x not in when]
    values = table.numbers(column := spec.column or (others[0] if len(others) == 1 else name))
    is_plain = len(when) == 1 and is_a_count(table.first_cell(when[0]))
    dates = dates_of(table, when, "days" if is_plain and unit_of(when[0]) != WEEK else None)
    if table.calendar:
        raise InputError(
            "a number holds from its row's date on, so give dates, and not weeks or months"
        )
    is_dated = not isinstance(dates, Numbered)
    table.require_distinct(days := dates.days if isinstance(dates, Numbered) else dates, "day")
    if spec.shape == "exponential":
        table.require(values > 0, column, "is not above 0, as an exponential shape needs")
        values = np.log(values)
    order = np.argsort(days)
    days, values = days[order].astype(int), values[order]
    if (span := days[-1] - days[0]) > MAX_SPAN:
        raise InputError(f"it covers {span:,} days; the limit is {MAX_SPAN:,}")
    every = np.arange(days[0], days[-1] + 1)
    held = values[np.searchsorted(days, every, "right") - 1]
    first = np.datetime64(int(days[0]), "D").astype(date) if is_dated else float(days[0])
    table.findings["days"] = (
        f"a schedule of {span + 1:,} days, from {first:{'' if is_dated else 'g'}}"
    )
    numbers = held if spec.shape == "steps" else np.interp(every, days, values)
    return Daily(first, numbers, int(np.diff(days).max(initial=1)))
