"""The data of a fit: the observed series within its window."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..engine.errors import InputError, located
from ..engine.schema import MAX_DAYS, Fit
from ..engine.tables import Table


class Observations(NamedTuple):
    path: Path
    day_zero: np.datetime64
    # The days to simulate, which reach the end of the window even if the data stop before it.
    span: int
    dates: np.ndarray
    # By model output. NaN marks a gap.
    series: dict[str, np.ndarray]

    @property
    def days(self) -> np.ndarray:
        return (self.dates - self.day_zero).astype(int)

    @property
    def size(self) -> int:
        return sum(int(np.isfinite(values).sum()) for values in self.series.values())


def read_observations(fit: Fit, find: Callable[[str], Path], start: object) -> Observations:
    """Day 0 is `start` if there is one, else the first day of the window."""
    with located("fit.data"):
        path = find(fit.data)
    with located(fit.data):
        table = Table.read(path)
        dates = table.dates(fit.date or _date_column(table))
        table.require_distinct(dates, "date")
        first = np.datetime64(str(fit.first or start or dates.min()), "D")
        last = np.datetime64(str(fit.last or dates.max()), "D")
        inside = (dates >= first) & (dates <= last)
        if not inside.any():
            raise InputError(
                f"no date lies between {first} and {last}; "
                f"the data run from {dates.min()} to {dates.max()}"
            )
        order = np.flatnonzero(inside)[np.argsort(dates[inside])]
        series = {}
        for output, column in fit.observe.items():
            values = table.numbers(column, gaps=True)
            table.require(~(inside & (values < 0)), column, "is negative")
            series[output] = values[order]
            _check_informative(series[output], f"from {first} to {last}, column {column!r}")
    day_zero = np.datetime64(str(start or first), "D")
    if day_zero > first:
        raise InputError(f"fit.from ({first}) lies before the scenario's start ({start})")
    span = int((last - day_zero).astype(int))
    if span > MAX_DAYS:
        raise InputError(f"the fit covers {span:,} days; the limit is {MAX_DAYS:,}")
    return Observations(path, day_zero, span, dates[order], series)


def _date_column(table: Table) -> str:
    columns = table.date_columns()
    if len(columns) == 1:
        return columns[0]
    if columns:
        raise InputError(f"{' and '.join(columns)} all hold dates. Choose one with fit.date.")
    if table.has("date"):
        return "date"
    raise InputError(
        "no column holds dates such as 2021-02-15 or 15.02.2021. "
        f"The header reads: {', '.join(table.header)!s:.200}"
    )


def _check_informative(values: np.ndarray, what: str) -> None:
    present = values[np.isfinite(values)]
    if len(present) < 2:
        raise InputError(f"{what} has fewer than two values")
    if np.ptp(present) == 0:
        raise InputError(f"{what} is {present[0]:g} throughout, so there is nothing to fit")
