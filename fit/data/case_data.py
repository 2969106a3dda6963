"""What was read from a case table: the observations, and the reports that they were made from."""

import math
from typing import NamedTuple, Self

import numpy as np

from ...engine.common.days import ONE_DAY
from ...engine.population.resolution import Groups, Resolution, locations_of
from .observations import NO_DAY, Observations
from .pooling import Correction


class LastReports(NamedTuple):
    """By series and location."""

    day: np.ndarray
    # The level or running total. NaN where nothing has been reported.
    value: np.ndarray


class CaseData(NamedTuple):
    day_zero: np.datetime64
    # The days to simulate, which reach the end of the window even if the data stop before it.
    span: int
    # Those of any table.
    dates: np.ndarray
    # By series: what it tells apart.
    resolutions: dict[str, Resolution]
    observations: Observations
    # By series, date and location: the level or the running total, as reported. NaN marks a gap.
    reported: np.ndarray
    # An observation for each report, before any was pooled or left out as a correction.
    unpooled: Observations
    corrections: list[Correction]
    # The days on which the table was published, if it has versions.
    versions: np.ndarray
    warnings: list[str]

    @property
    def locations(self) -> list[str]:
        """Those of any series, such as "north", "north.young" or "total"; or none at all."""
        return locations_of(self.resolutions.values())

    @property
    def coarse(self) -> dict[str, dict[str, Groups]]:
        """By each series that has any: its own groups of levels."""
        return {name: own.coarse for name, own in self.resolutions.items() if own.coarse}

    @property
    def leading_dates(self) -> np.ndarray:
        return leading(self.dates, np.any(np.isfinite(self.reported), axis=2))

    @property
    def days(self) -> np.ndarray:
        return (self.dates - self.day_zero).astype(int)

    def day_of(self, date: np.datetime64) -> int:
        return int((date - self.day_zero).astype(int))

    def date_of(self, day: int) -> np.datetime64:
        return self.day_zero + day * ONE_DAY

    def on_dates(self, values: np.ndarray, series: int) -> np.ndarray:
        """One series' `values`, which are by observation, laid out by date and any cells.

        Repeated measurements give their mean.
        """
        is_own = self.observations.series == series
        own = self.observations.take(is_own)
        shape = list(self.resolutions.values())[series].shape
        place = np.searchsorted(self.days, own.day), own.cell
        totals, weights = np.zeros((2, len(self.dates), math.prod(shape)))
        np.add.at(totals, place, values[is_own] * own.trials)
        np.add.at(weights, place, own.trials)
        return (totals / np.where(weights > 0, weights, np.nan)).reshape(-1, *shape)

    def of_zone(self, zone: int) -> Self:
        """As if there were no other."""

        def only_its(observations: Observations) -> Observations:
            own = observations.take(observations.cell == zone)
            return own._replace(cell=0 * own.cell, location=0 * own.location)

        return self._replace(
            resolutions=dict.fromkeys(self.resolutions, Resolution()),
            observations=only_its(self.observations),
            unpooled=only_its(self.unpooled),
            reported=self.reported[..., zone : zone + 1],
        )

    def daily(self, last_day: int) -> np.ndarray:
        """By series, day from 0 to `last_day`, and location. NaN on a day that no report covers.

        A count is spread evenly over its days, and a level lies on a line between its reports.
        """
        series, _, locations = self.reported.shape
        daily = np.full((series, last_day + 1, locations), np.nan)
        known = self.unpooled.take(self.unpooled.day <= last_day)
        if not known.size:
            return daily
        group_starts = 1 + np.flatnonzero(np.diff(known.group))
        for rows in np.split(np.arange(known.size), group_starts):
            group = known.take(rows)
            daily[group.series[0], :, group.location[0]] = _on_every_day(group, last_day)
        return daily

    def by_period(self, series: int, is_new: bool, length: int) -> np.ndarray:
        """By day and location: what was reported then. If it `is_new`, that is the total of the
        `length` days up to it, where reports mark both ends."""
        reported = np.full((self.span + 1, self.reported.shape[2]), np.nan)
        reported[self.days] = self.reported[series]
        if not is_new:
            return reported
        daily = self.daily(self.span)[series]
        is_report = np.isfinite(reported)
        padded = np.pad(daily, [(length, 0), (0, 0)], constant_values=np.nan)
        totals = np.lib.stride_tricks.sliding_window_view(padded[1:], length, 0).sum(-1)
        # A day that no report covers ends where the next report begins.
        began = np.pad(is_report | np.isnan(daily), [(length, 0), (0, 0)])[: len(daily)]
        return np.where(is_report & began, totals.round(6), np.nan)

    def last_reports(self, day: int) -> LastReports:
        """The last up to this `day`."""
        is_known = np.isfinite(self.reported) & (self.days <= day)[:, None]
        last_row = len(self.dates) - 1 - is_known[:, ::-1].argmax(1)
        values = np.take_along_axis(self.reported, last_row[:, None], 1)[:, 0]
        return LastReports(day=self.days[last_row], value=np.where(is_known.any(1), values, np.nan))


def leading(dates: np.ndarray, has_report: np.ndarray) -> np.ndarray:
    """The dates whose rhythm a forecast follows: all but those of later series alone.

    `has_report` is by series and date.
    """
    return dates[has_report[0] | ~has_report.any(0)]


def _on_every_day(group: Observations, last_day: int) -> np.ndarray:
    """From the observations of one series in one zone."""
    days = np.arange(last_day + 1)
    if group.since[0] == NO_DAY:
        return np.interp(days, group.day, group.observed, left=np.nan, right=np.nan)
    since = group.since
    counts = group.observed - group.offset
    is_running_total = since[0] == since[-1]
    if is_running_total:
        since = np.r_[since[0], group.day[:-1]]
        counts = np.diff(counts, prepend=0)
    per_day = counts / (group.day - since)
    next_report = np.minimum(np.searchsorted(group.day, days), group.size - 1)
    is_covered = (since[next_report] < days) & (days <= group.day[next_report])
    return np.where(is_covered, per_day[next_report], np.nan)
