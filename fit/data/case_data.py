"""What was read from a case table: the observations, and the reports that they were made from."""

from typing import NamedTuple, Self

import numpy as np

from ...engine.common.days import ONE_DAY
from ...engine.store.places import joined
from .observations import NO_DAY, Observations
from .pooling import Correction


class LastReports(NamedTuple):
    """By series and zone."""

    day: np.ndarray
    # The level or running total. NaN where nothing has been reported.
    value: np.ndarray


class CaseData(NamedTuple):
    day_zero: np.datetime64
    # The days to simulate, which reach the end of the window even if the data stop before it.
    span: int
    dates: np.ndarray
    # The labels of each dimension that the data tell apart: "zone", "age", both or none.
    places: dict[str, list[str]]
    observations: Observations
    # By series, date and zone: the level or the running total, as reported. NaN marks a gap.
    reported: np.ndarray
    # An observation for each report, before any was pooled or left out as a correction.
    unpooled: Observations
    corrections: list[Correction]
    # The days on which the table was published, if it has versions.
    versions: np.ndarray
    warnings: list[str]

    @property
    def zones(self) -> list[str]:
        """An observation's `zone` is a place in these. With ages too, a label is "north.young"."""
        return joined(self.places)

    @property
    def days(self) -> np.ndarray:
        return (self.dates - self.day_zero).astype(int)

    def day_of(self, date: np.datetime64) -> int:
        return int((date - self.day_zero).astype(int))

    def date_of(self, day: int) -> np.datetime64:
        return self.day_zero + day * ONE_DAY

    def on_dates(self, values: np.ndarray, series: int) -> np.ndarray:
        """One series' `values`, which are by observation, laid out by date and any zone."""
        is_own = self.observations.series == series
        rows = np.searchsorted(self.days, self.observations.day[is_own])
        table = np.full(self.reported.shape[1:], np.nan)
        table[rows, self.observations.zone[is_own]] = values[is_own]
        return table if self.zones else table[:, 0]

    def of_zone(self, zone: int) -> Self:
        """As if there were no other."""

        def only_its(observations: Observations) -> Observations:
            own = observations.take(observations.zone == zone)
            return own._replace(zone=np.zeros_like(own.zone))

        return self._replace(
            places={},
            observations=only_its(self.observations),
            unpooled=only_its(self.unpooled),
            reported=self.reported[..., zone : zone + 1],
        )

    def daily(self, last_day: int) -> np.ndarray:
        """By series, day from 0 to `last_day`, and zone. NaN on a day that no report covers.

        A count is spread evenly over its days, and a level lies on a line between its reports.
        """
        series, _, zones = self.reported.shape
        daily = np.full((series, last_day + 1, zones), np.nan)
        known = self.unpooled.take(self.unpooled.day <= last_day)
        if not known.size:
            return daily
        group_starts = 1 + np.flatnonzero(np.diff(known.group))
        for rows in np.split(np.arange(known.size), group_starts):
            group = known.take(rows)
            daily[group.series[0], :, group.zone[0]] = _on_every_day(group, last_day)
        return daily

    def last_reports(self, day: int) -> LastReports:
        """The last up to this `day`."""
        is_known = np.isfinite(self.reported) & (self.days <= day)[:, None]
        last_row = len(self.dates) - 1 - is_known[:, ::-1].argmax(1)
        values = np.take_along_axis(self.reported, last_row[:, None], 1)[:, 0]
        return LastReports(day=self.days[last_row], value=np.where(is_known.any(1), values, np.nan))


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
