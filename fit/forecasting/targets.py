"""What is forecast: days or the hubs' weeks, and for each series its level, counts or total."""

from typing import NamedTuple, Self

import numpy as np

from ...engine.common.days import ONE_DAY
from ...engine.common.errors import InputError
from ...engine.io.periods import usual_length
from ...engine.schema.fit import WEEKDAYS, Fit
from ...engine.schema.forecast import Forecast

WEEK = 7
MAX_HORIZON = 1000
HUBS_WEEK_ENDS = "saturday"
LEVEL, NEW, TOTAL = "", "inc", "cum"


def check_horizon(horizon: int) -> None:
    if not 1 <= horizon <= MAX_HORIZON:
        raise InputError(f"the horizon must be from 1 to {MAX_HORIZON:,} days, not {horizon}")


def weekday_of(dates: np.ndarray | np.datetime64) -> np.ndarray:
    """Monday is 0."""
    return (np.asarray(dates, "datetime64[D]").astype(int) + 3) % WEEK


class Target(NamedTuple):
    series: str
    form: str

    def __str__(self) -> str:
        return f"{self.form} {self.series}".strip()


class Outlook(NamedTuple):
    """So many `periods` of `length` days. Weeks end on the weekday `ends_on`."""

    targets: tuple[Target, ...]
    length: int
    periods: int
    ends_on: int
    notes: list[str]

    @classmethod
    def of(
        cls, fit: Fit, spec: Forecast, horizon: int, dates: np.ndarray, is_scored: bool = False
    ) -> Self:
        """`dates` are those of the reports. Of a series that `is_scored`, one form is given."""
        is_weekly, usual = spec.period == "week", usual_length(dates.astype(int))
        reported_on = int(np.bincount(weekday_of(dates)).argmax())
        ends_on = WEEKDAYS.index(spec.week_ends or HUBS_WEEK_ENDS)
        if usual == WEEK and is_weekly:
            if spec.week_ends and ends_on != reported_on:
                raise InputError(
                    f"forecast.week_ends is {spec.week_ends}, but the weeks of the data end on "
                    f"{WEEKDAYS[reported_on]}. If their dates are those of the first days, set "
                    'dated = "start" in [fit.observe].'
                )
            ends_on = reported_on
        targets, notes = [], []
        for name, one in fit.series.items():
            forms = [NEW, TOTAL] if is_weekly or one.is_count else [TOTAL]
            # Irregular reports tell no day's count, and a table of new counts no total for certain.
            if is_scored or (is_weekly and one.kind == "new"):
                forms = [NEW if is_weekly else TOTAL]
            targets += [Target(name, x) for x in ([LEVEL] if one.kind == "level" else forms)]
            if usual >= WEEK and not spec.period and targets[-len(forms)] == (name, NEW):
                notes.append(
                    f"The reports cover {usual} days each, but `inc {name}` is one day's count. "
                    'For the totals of weeks, set forecast.period = "week".'
                )
        length = WEEK if is_weekly else 1
        return cls(tuple(targets), length, -(-horizon // length), ends_on, notes)

    @property
    def days(self) -> int:
        """No period ends later than this after its origin."""
        return self.length * self.periods

    def ends(self, origin: np.datetime64) -> np.ndarray:
        """The days from `origin` to the end of each period. The first is the next to end."""
        first = 1 + (self.ends_on - weekday_of(origin) - 1) % self.length
        return first + self.length * np.arange(self.periods)

    def end_dates(self, origin: np.datetime64) -> np.ndarray:
        return origin + self.ends(origin) * ONE_DAY

    def read_off(self, form: str, course: np.ndarray, origin: np.datetime64) -> np.ndarray:
        """By path, period and zone, from a `course` that begins a week before the origin.

        A course holds a level, or else how far a running total lies above its last report.
        """
        ends = WEEK + self.ends(origin)
        return np.maximum(
            course[:, ends] - (course[:, ends - self.length] if form == NEW else 0), 0
        )
