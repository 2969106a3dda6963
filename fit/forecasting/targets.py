"""What is forecast: days or the hubs' weeks, and for each series its level, counts or total."""

from typing import NamedTuple

import numpy as np

from ...engine.common.days import ONE_DAY
from ...engine.common.errors import InputError
from ...engine.io.case_tables.periods import usual_length
from ...engine.schema.fit import WEEKDAYS, Fit
from ...engine.schema.forecast import Forecast
from ...engine.schema.observed import Observed

WEEK = 7
MAX_HORIZON = 1000
# The 23 levels of the COVID-19 forecast hubs.
LEVELS = np.round([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99], 3)
HUBS_WEEK_ENDS = "saturday"
# The forms of a target, as the hubs write them.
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


class ForecastTargets(NamedTuple):
    """Each of the `targets`, in so many `periods` of `length` days."""

    targets: tuple[Target, ...]
    length: int
    periods: int
    # The weekday on which weeks end.
    ends_on: int
    warnings: list[str]
    # How many of the periods have ended by the origin. They are nowcast.
    past: int
    # Those of the quantiles.
    levels: np.ndarray

    @property
    def days(self) -> int:
        """No period ends later than this after its origin."""
        return self.length * (self.periods - self.past)

    @property
    def days_back(self) -> int:
        """No period begins earlier than this before its origin."""
        return WEEK + self.length * self.past

    def ends(self, origin: np.datetime64) -> np.ndarray:
        """The days from `origin` to the end of each period. The `past` ones come first."""
        first = 1 + (self.ends_on - weekday_of(origin) - 1) % self.length
        return first + self.length * (np.arange(self.periods) - self.past)

    def end_dates(self, origin: np.datetime64) -> np.ndarray:
        return origin + self.ends(origin) * ONE_DAY

    def read_off(self, form: str, course: np.ndarray, origin: np.datetime64) -> np.ndarray:
        """By path, period and zone, from a `course` that begins `days_back` before the origin."""
        ends = self.days_back + self.ends(origin)
        values = course[:, ends]
        if form == NEW:
            values = values - course[:, ends - self.length]
        if form == TOTAL and self.past:
            # A total of the past lies below the last report.
            return values
        return np.maximum(values, 0)


def build_targets(
    fit: Fit,
    spec: Forecast,
    horizon: int,
    dates: np.ndarray,
    is_scored: bool = False,
    levels: np.ndarray | None = None,
) -> ForecastTargets:
    """`dates` are those of the reports. Of a series that `is_scored`, one form is given."""
    is_weekly = spec.period == "week"
    report_length = usual_length(dates.astype(int))
    ends_on = WEEKDAYS.index(spec.week_ends or HUBS_WEEK_ENDS)
    if report_length == WEEK and is_weekly:
        reported_on = int(np.bincount(weekday_of(dates)).argmax())
        if spec.week_ends and ends_on != reported_on:
            raise InputError(
                f"forecast.week_ends is {spec.week_ends}, but the weeks of the data end on "
                f"{WEEKDAYS[reported_on]}. If their dates are those of the first days, set "
                'dated = "start" in [fit.observe].'
            )
        ends_on = reported_on

    targets = []
    warnings = []
    for name, series in fit.series.items():
        forms = _forms(series, is_weekly, is_scored)
        targets += [Target(name, form) for form in forms]
        if report_length >= WEEK and not spec.period and NEW in forms:
            warnings.append(
                f"The reports cover {report_length} days each, but `inc {name}` is one day's "
                'count. For the totals of weeks, set forecast.period = "week".'
            )
    length = WEEK if is_weekly else 1
    is_truncated = any(series.truncation for series in fit.series.values())
    past = -(-spec.days_back // length) if is_truncated else 0
    return ForecastTargets(
        targets=tuple(targets),
        length=length,
        periods=past - (-horizon // length),
        ends_on=ends_on,
        warnings=warnings,
        past=past,
        levels=LEVELS if levels is None else levels,
    )


def _forms(series: Observed, is_weekly: bool, is_scored: bool) -> list[str]:
    if series.kind == "level":
        return [LEVEL]
    if is_weekly:
        # A table of new counts tells no total for certain.
        return [NEW] if is_scored or series.kind == "new" else [NEW, TOTAL]
    # Irregular reports tell no day's count.
    return [NEW, TOTAL] if series.is_count and not is_scored else [TOTAL]
