"""The data of a fit: its points, and the reports that they were made from."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from ...engine.store.places import joined
from .points import NO_DAY, Points
from .pooling import Correction


class Observations(NamedTuple):
    day_zero: np.datetime64
    # The days to simulate, which reach the end of the window even if the data stop before it.
    span: int
    dates: np.ndarray
    # The labels of each dimension that the data tell apart: "zone", "age", both or none.
    places: dict[str, list[str]]
    points: Points
    # By series, date and zone: the level or the running total, as reported. NaN marks a gap.
    reported: np.ndarray
    warnings: list[str]
    # A point for each report, before any was pooled or left out as a correction.
    unpooled: Points
    corrections: list[Correction]

    @property
    def zones(self) -> list[str]:
        """A point's `zone` is a position in these. With ages too, a label is "north.young"."""
        return joined(self.places)

    @property
    def days(self) -> np.ndarray:
        return (self.dates - self.day_zero).astype(int)

    def on_dates(self, values: np.ndarray, series: int) -> np.ndarray:
        """A number for each point, laid out by date and any zone."""
        own, table = self.points.series == series, np.full(self.reported.shape[1:], np.nan)
        table[np.searchsorted(self.days, self.points.day[own]), self.points.zone[own]] = values[own]
        return table if self.zones else table[:, 0]

    def of_zone(self, zone: int) -> Self:
        """As if there were no other."""
        own = (x.take(x.zone == zone) for x in (self.points, self.unpooled))
        points, unpooled = (x._replace(zone=0 * x.zone) for x in own)
        reported = self.reported[..., zone : zone + 1]
        return self._replace(places={}, points=points, unpooled=unpooled, reported=reported)

    def daily(self, last: int) -> np.ndarray:
        """By series, day from 0 to `last`, and zone: each count spread evenly over its days, and
        each level on a line between its reports. NaN on a day that no report covers."""
        found = np.full((len(self.reported), last + 1, self.reported.shape[2]), np.nan)
        every = self.unpooled.take(self.unpooled.day <= last)
        for rows in np.split(np.arange(len(every.day)), 1 + np.flatnonzero(np.diff(every.group))):
            if not len(rows):
                continue
            own = every.take(rows)
            days = np.arange(last + 1)
            if own.since[0] == NO_DAY:
                values = np.interp(days, own.day, own.observed, np.nan, np.nan)
            else:
                since, counts = own.since, own.observed - own.offset
                if since[0] == since[-1]:
                    # A running total, counted from its first report.
                    since, counts = np.r_[since[0], own.day[:-1]], np.diff(counts, prepend=0)
                at = np.minimum(np.searchsorted(own.day, days), len(rows) - 1)
                covered = (since[at] < days) & (days <= own.day[at])
                values = np.where(covered, (counts / (own.day - since))[at], np.nan)
            found[own.series[0], :, own.zone[0]] = values
        return found


def last_reports(data: Observations, day: int) -> Mapping[str, np.ndarray]:
    """By series and zone: the last `day` with a report up to the given one, and its `value`."""
    known = np.isfinite(data.reported) & (data.days <= day)[:, None]
    last = known.shape[1] - 1 - known[:, ::-1].argmax(1)
    values = np.take_along_axis(data.reported, last[:, None], 1)[:, 0]
    return {"day": data.days[last], "value": np.where(known.any(1), values, np.nan)}
