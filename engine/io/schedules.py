"""A schedule from a table: one number for each day."""

from datetime import date
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..common.errors import InputError
from ..schema.interventions import ScheduleSpec

if TYPE_CHECKING:
    from .table import Table

MAX_SPAN = 1_000_000
DAY_HEADINGS = ("day", "days", "t", "time")


class Daily(NamedTuple):
    """An exponential schedule holds logarithms."""

    first: date | float
    numbers: np.ndarray
    # The days that its last row is taken to cover.
    last_length: int


def read_schedule(table: "Table", spec: ScheduleSpec, name: str) -> Daily:
    """Without `column`, it is the one that has the parameter's `name`, or the only other one."""
    dated = table.date_columns()
    candidates = [spec.date] if spec.date else dated or list(filter(table.has, DAY_HEADINGS))
    if len(candidates) != 1:
        raise InputError(
            "name its column of dates or of days with `date`. "
            f"The header reads: {', '.join(table.header)!s:.200}"
        )
    when = table.position(candidates[0])
    only = 1 - when if len(table.header) == 2 and not table.has(name) else name
    values = table.numbers(column := spec.column or only)
    if is_dated := table.header[when] in dated:
        days = table.dates(when).astype(int)
    else:
        days = table.numbers(when)
        whole = (days % 1 == 0) & (np.abs(days) <= MAX_SPAN)
        table.require(whole, when, "is not a whole day. For times between days, list `days`")
    table.require_distinct(table.text(when), "day")
    table.require_distinct(days, "day")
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
