"""The data of a fit, as a flat list of points that a model's outputs are compared with."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ...engine.common.errors import InputError, located
from ...engine.io import periods
from ...engine.io.cases import COLUMNS, Cases, Counts
from ...engine.io.inputs import Inputs
from ...engine.io.table import Table
from ...engine.schema.fit import Fit, Observed
from ...engine.schema.scenario import MAX_DAYS, ScenarioSpec
from ...engine.store.places import joined
from ..optimisers.coordinates import library
from .laws import COUNTING

NO_DAY = -1
# Fewer cases than these beside the gaps do not show what the gaps mean.
MANY_CASES = 20


class Points(NamedTuple):
    """The model's side of a point is `offset` + output(`day`) − output(`since`)."""

    series: np.ndarray
    zone: np.ndarray
    day: np.ndarray
    since: np.ndarray
    offset: np.ndarray
    observed: np.ndarray

    def take(self, which: np.ndarray) -> Self:
        return self._make(column[which] for column in self)

    @property
    def interval(self) -> np.ndarray:
        """The days that each covers; 1 for a level."""
        return np.where(self.since == NO_DAY, 1, self.day - self.since)

    @property
    def group(self) -> np.ndarray:
        """A number for each series in each zone. A group's points are consecutive."""
        return np.cumsum(
            (np.diff(self.series, prepend=0) != 0)
            | (np.diff(self.zone, prepend=self.zone[:1]) != 0)
        )

    def read_off(self, curves: Sequence[Any]) -> Any:
        """The points' changes in `curves`, each of which is by run, day and any zone."""
        xp, (runs, days) = library(curves[0]), curves[0].shape[:2]
        zones = curves[0].size // (runs * days)
        # The 0 in front stands for the output on no day.
        flat = xp.concatenate([xp.zeros((runs, 1)), *(x.reshape(runs, -1) for x in curves)], 1)

        def on(day: Any) -> Any:
            return flat[:, (1 + (self.series * days + day) * zones + self.zone) * (day != NO_DAY)]

        return on(self.day) - on(self.since)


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


def read_observations(
    spec: ScenarioSpec, inputs: Inputs, labels: Mapping[str, Sequence[str]]
) -> Observations:
    """Day 0 is the scenario's `start`, or else `run_in` days before the window."""
    assert spec.fit
    fit, start, places = spec.fit, spec.start, _places(spec.fit, labels)
    # Only then is the model known to have a past in which the first count arose.
    counts_first = bool(fit.run_in) or spec.traits.is_random
    with inputs.open(fit.data) as source:
        cases = _cases(spec, source.table(fit.where), places)
        day_zero = np.datetime64(str(start or cases.first - (fit.run_in or 0)), "D")
        if fit.run_in is not None and day_zero != cases.first - fit.run_in:
            raise InputError(
                f"fit.run_in puts day 0 on {cases.first - fit.run_in}, but `start` is {start}. "
                "Give only one of them."
            )
        days, inside = (cases.dates - day_zero).astype(int), cases.dates >= cases.first
        parts, reported = [], []
        for number, one in enumerate(fit.series.values()):
            counts = cases.counts(one.column or "", one.kind in ("cumulative", "increments"))
            with located(f"from {cases.first} to {cases.last}, column {one.column!r}"):
                if one.kind == "new" and not one.gaps:
                    cases.warnings += _on_gaps(counts, one.column, days, day_zero)
                parts.append(points := _points(counts, one, number, days, inside, counts_first))
                _check(points, one.loss or fit.loss, day_zero, counts.values[inside])
            reported.append((_summed(counts) if one.kind == "new" else counts.values)[inside])
    if day_zero > cases.first:
        raise InputError(f"fit.from ({cases.first}) lies before the scenario's start ({start})")
    if (span := int((cases.last - day_zero).astype(int))) > MAX_DAYS:
        raise InputError(f"the fit covers {span:,} days; the limit is {MAX_DAYS:,}")
    return Observations(
        day_zero,
        span,
        cases.dates[inside],
        places,
        Points(*map(np.concatenate, zip(*parts, strict=True))),
        np.array(reported),
        [f"{fit.data}: {note}." for note in cases.warnings],
    )


def _places(fit: Fit, labels: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
    columns = {dim: column for dim, column in (("zone", fit.zone), ("age", fit.age)) if column}
    for dim in columns.keys() - labels.keys():
        raise InputError(f"fit.{dim}: data by {dim} need a scenario with [{dim}s]")
    if len(columns) == 2 and COLUMNS in columns.values():
        raise InputError("data by both zone and age need a column that names each")
    return {dim: list(labels[dim]) for dim in columns}


def _cases(spec: ScenarioSpec, table: Table, places: dict[str, list[str]]) -> Cases:
    assert spec.fit
    fit, series, numbering = spec.fit, spec.fit.series.values(), None
    if fit.numbered:
        if not (spec.start and fit.date):
            raise InputError("fit.numbered needs fit.date, the column, and `start`, the date of 0")
        numbering = spec.start, 7 if fit.numbered == "weeks" else 1
    column = fit.zone or fit.age
    if fit.zone and fit.age:
        column = ".".join(x if "{" in x else f"{{{x}}}" for x in (fit.zone, fit.age))
    cases = Cases(
        table,
        fit.model_copy(update={"zone": column}),
        joined(places) or None,
        None if fit.run_in else spec.start,
        # A row before the window tells when the first interval of new counts began.
        spec.day_zero if not fit.run_in or any(one.kind == "new" for one in series) else None,
        next(filter(None, (one.dated for one in series)), None),
        any(one.gaps == "accumulate" for one in series),
        numbering,
        " and ".join(places),
    )
    if len(series) > 1 and (cases.is_wide or column == COLUMNS):
        raise InputError("a wide table holds one series, so observe only one")
    return cases


def _on_gaps(counts: Counts, column: object, days: np.ndarray, day_zero: Any) -> list[str]:
    """Unless `gaps` says, an empty cell's count is lost, and an absent row's is in the next."""
    choice = 'gaps = "accumulate" if the next report holds its cases, or "missing" if they are lost'
    empty, absent, seen, alone, together = [], [], 0.0, 0.0, 0.0
    for values, reported in zip(counts.values.T, counts.reported.T, strict=True):
        known, at = np.flatnonzero(np.isfinite(values)), np.flatnonzero(reported)
        blank = np.flatnonzero(reported & np.isnan(values) & ~counts.excluded)
        empty += days[
            blank[(blank > known.min(initial=len(days))) & (blank < known.max(initial=0))]
        ].tolist()
        lengths, usual = np.diff(days[at]), periods.usual_length(days[at])
        for place in 1 + np.flatnonzero(periods.after_a_gap(lengths, usual)):
            absent.append(days[at[place - 1]] + usual)
            if place + 1 < len(at) and np.isfinite(near := values[at[place - 1 : place + 2]]).all():
                # What one usual interval would have had, by the reports on both sides.
                share = lengths[place - 1] / (lengths[place - 1] + lengths[place])
                level = abs(near[0]) ** (1 - share) * abs(near[2]) ** share
                seen, alone = seen + near[1], alone + level
                together += level * lengths[place - 1] / usual
    if absent and alone > MANY_CASES and seen**2 < alone * together:
        raise InputError(
            f"there is no row for {day_zero + min(absent)}, and the next seems not to hold its "
            f"cases. Say in [fit.observe] what a gap means: {choice}."
        )
    readings = (
        (empty, "an empty cell", "is taken as lost"),
        (absent, "no row", "is taken to be in the next report"),
    )
    return [
        f"{column} has {what} for {day_zero + min(when)}, whose count {taken}. Set {choice}"
        for when, what, taken in readings
        if when
    ]


def _points(
    counts: Counts,
    one: Observed,
    series: int,
    days: np.ndarray,
    inside: np.ndarray,
    counts_first: bool,
) -> Points:
    parts, kind = [], one.kind
    for zone, values in enumerate(counts.values.T):
        known = np.isfinite(values)
        marks = known | counts.excluded if one.gaps == "accumulate" else counts.reported[:, zone]
        at = np.flatnonzero(marks if kind == "new" else known)
        at = at[inside[at]] if kind in ("level", "cumulative") else at
        # But for levels, the first report only marks where counting begins.
        now, before = (at, at) if kind == "level" else (at[1:], at[:-1])
        before = np.resize(at[:1], len(now)) if kind == "cumulative" else before
        since = days[before]
        if kind == "new" and counts_first and len(now):
            began = days[at[0]] - (periods.usual_length(days[at]) or days[at[1]] - days[at[0]])
            if began >= 0:
                now, before, since = at, np.r_[at[0], before], np.r_[began, since]
        if one.gaps == "missing":
            lengths = days[now] - since
            usual = periods.usual_length(days[at]) or int(lengths.min(initial=MAX_DAYS))
            since = np.where(periods.after_a_gap(lengths, usual), days[now] - usual, since)
        columns = np.broadcast_arrays(
            series,
            zone,
            days[now],
            NO_DAY if kind == "level" else since,
            values[before] if kind == "cumulative" else 0.0,
            values[now] - (values[before] if kind == "increments" else 0),
        )
        parts.append(Points(*columns).take(inside[now] & known[now]))
    return Points(*map(np.concatenate, zip(*parts, strict=True)))


def _summed(counts: Counts) -> np.ndarray:
    """New counts as a running total. One that is unknown adds nothing, and leaves a gap."""
    return np.where(np.isfinite(counts.values), np.nancumsum(counts.values, 0), np.nan)


def _check(points: Points, loss: str, day_zero: np.datetime64, values: np.ndarray) -> None:
    if len(points.day) < 2:
        raise InputError("there are fewer than two values to fit")
    if np.ptp(points.observed) == 0:
        same = np.nanmax(values) == np.nanmin(values)
        what = f"is {np.nanmax(values):g}" if same else f"comes to {points.observed[0]:g}"
        raise InputError(f"it {what} throughout, so there is nothing to fit")
    counted = points.observed - points.offset
    for at in np.flatnonzero((counted <= 0) & (loss == "lognormal")):
        raise InputError(
            f"it gives {counted[at]:g} on {day_zero + points.day[at]}, but the lognormal loss "
            "takes only numbers above zero. Leave the date out with fit.exclude, or use "
            'loss = "negative_binomial".'
        )
    for at in np.flatnonzero(((counted < 0) | (counted % 1 != 0)) & (loss in COUNTING)):
        raise InputError(
            f"it gives {counted[at]:g} on {day_zero + points.day[at]}, but the {loss} loss takes "
            'whole numbers from 0 up. Leave the date out with fit.exclude, or use loss = "squares".'
        )


def last_reports(data: Observations, day: int) -> Mapping[str, np.ndarray]:
    """By series and zone: the last `day` with a report up to the given one, and its `value`."""
    known = np.isfinite(data.reported) & (data.days <= day)[:, None]
    last = known.shape[1] - 1 - known[:, ::-1].argmax(1)
    values = np.take_along_axis(data.reported, last[:, None], 1)[:, 0]
    return {"day": data.days[last], "value": np.where(known.any(1), values, np.nan)}
