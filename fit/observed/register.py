"""Reading a fit's table of cases, as it stands today or as it stood on some day."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date, timedelta
from typing import Any

import numpy as np

from ...engine.common.days import ONE_DAY
from ...engine.common.errors import InputError, located
from ...engine.io import periods
from ...engine.io.cases import COLUMNS, Cases, Counts
from ...engine.io.inputs import Inputs
from ...engine.io.notation.bands import bands_of
from ...engine.io.table import Table
from ...engine.schema.fit import COUNTING, Fit, Observed
from ...engine.schema.scenario import MAX_DAYS, ScenarioSpec
from ...engine.store.places import joined
from .observations import Observations
from .points import NO_DAY, Points
from .pooling import Correction, on_corrections, pooled

# Fewer cases than these beside the gaps do not show what the gaps mean.
MANY_CASES = 20


class Register:
    """The table of `spec.fit`, which is parsed once. `labels` are those of the zones and ages."""

    def __init__(
        self, spec: ScenarioSpec, inputs: Inputs, labels: Mapping[str, Sequence[str]]
    ) -> None:
        assert spec.fit
        self._spec, self._fit, self.inputs = spec, spec.fit, inputs
        self.places = _places(spec.fit, labels)
        with inputs.open(spec.fit.data) as source:
            self._table = source.table(spec.fit.where, header=None)
        # The days on which it was published, once it has been read.
        self.versions = np.zeros(0, "datetime64[D]")

    def read(self, known_on: np.datetime64 | None = None, whole: bool = False) -> Observations:
        """Day 0 is the scenario's `start`, or else `run_in` days before the window.

        The `whole` past has no window, and is read to be scored and not to be fitted.
        """
        fit, start = self._fit, self._spec.start
        with self.inputs.open(fit.data):
            window = None if whole else fit.window
            cases = _cases(self._spec, self._table.copy(), self.places, window, known_on)
            run_in_begins = cases.first - (fit.run_in or 0) * ONE_DAY
            day_zero = np.datetime64(str(start or run_in_begins), "D")
            if fit.run_in is not None and day_zero != run_in_begins:
                raise InputError(
                    f"fit.run_in puts day 0 on {run_in_begins}, but `start` is {start}. "
                    "Give only one of them."
                )
            series = [
                self._series(cases, number, one, day_zero, not whole, known_on is None)
                for number, one in enumerate(fit.series.values())
            ]
        if day_zero > cases.first:
            raise InputError(f"fit.from ({cases.first}) lies before the scenario's start ({start})")
        if (span := int((cases.last - day_zero).astype(int))) > MAX_DAYS:
            raise InputError(f"the fit covers {span:,} days; the limit is {MAX_DAYS:,}")
        points, reported, unpooled, corrected = zip(*series, strict=True)
        corrections, self.versions = [x for some in corrected for x in some], cases.versions
        notes = cases.warnings + ([] if whole else on_corrections(corrections))
        return Observations(
            day_zero,
            span,
            cases.dates[cases.dates >= cases.first],
            self.places,
            Points.joined(points),
            np.array(reported),
            [f"{fit.data}: {note}." for note in notes],
            Points.joined(unpooled),
            corrections,
        )

    def _series(
        self,
        cases: Cases,
        number: int,
        one: Observed,
        day_zero: np.datetime64,
        is_fitted: bool,
        must_vary: bool,
    ) -> tuple[Points, np.ndarray, Points, list[Correction]]:
        fit, column = self._fit, one.column or ""
        # Only then is the model known to have a past in which the first count arose.
        counts_first = bool(fit.run_in) or self._spec.traits.is_random
        days, inside = (cases.dates - day_zero).astype(int), cases.dates >= cases.first
        running = one.kind in ("cumulative", "increments")
        counts, corrections = cases.counts(column, running, corrected=bool(one.negative)), []
        with located(f"from {cases.first} to {cases.last}, column {column!r}"):
            if one.kind == "new" and not one.gaps:
                cases.warnings += _on_gaps(counts, column, days, day_zero)
            points = unpooled = _points(counts, one, number, days, inside, counts_first)
            if one.is_count and (fit.pool or one.negative) and len(points.day):
                points, left_out = pooled(unpooled, fit.pool or 1, one)
                corrections = [
                    Correction(
                        column,
                        day_zero + unpooled.day[at] * ONE_DAY,
                        cases.zones[unpooled.zone[at]],
                        bool(left_out[at]),
                    )
                    for at in np.flatnonzero((unpooled.observed < 0) & bool(one.negative))
                ]
            if is_fitted:
                _check(points, one.loss or fit.loss, day_zero)
            if is_fitted and must_vary:
                _check_varying(points, counts.values[inside])
        reported = (_summed(counts) if one.kind == "new" else counts.values)[inside]
        return points, reported, unpooled, corrections


def _places(fit: Fit, labels: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
    columns = {dim: column for dim, column in (("zone", fit.zone), ("age", fit.age)) if column}
    for dim in columns.keys() - labels.keys():
        raise InputError(f"fit.{dim}: data by {dim} need a scenario with [{dim}s]")
    if len(columns) == 2 and COLUMNS in columns.values():
        raise InputError("data by both zone and age need a column that names each")
    return {dim: list(labels[dim]) for dim in columns}


def _cases(
    spec: ScenarioSpec,
    table: Table,
    places: dict[str, list[str]],
    window: int | None,
    known_on: np.datetime64 | None,
) -> Cases:
    assert spec.fit
    fit, series, bands = spec.fit, spec.fit.series.values(), None
    if list(places) == ["age"]:
        with suppress(InputError):
            bands = bands_of((spec.ages and spec.ages.groups) or places["age"])
    column = fit.zone or fit.age
    if fit.zone and fit.age:
        column = ".".join(x if "{" in x else f"{{{x}}}" for x in (fit.zone, fit.age))
    # A row before the window tells when the first interval of new counts began.
    has_new = any(one.kind == "new" for one in series)
    earlier = spec.start or (fit.first and fit.first - timedelta(fit.run_in or 0))
    if window:
        earlier = date.min if has_new and (fit.run_in or spec.start) else None
    cases = Cases(
        table,
        fit.model_copy(update={"zone": column}),
        joined(places) or None,
        None if fit.run_in else spec.start,
        earlier if has_new or not fit.run_in else None,
        next(filter(None, (one.dated for one in series)), None),
        any(one.gaps == "accumulate" for one in series),
        fit.numbered,
        spec.start,
        " and ".join(places),
        window,
        known_on,
        bands,
    )
    if len(series) > 1 and (cases.is_wide or column == COLUMNS):
        raise InputError("a wide table holds one series, so observe only one")
    return cases


def _on_gaps(counts: Counts, column: object, days: np.ndarray, day_zero: Any) -> list[str]:
    """Unless `gaps` says, an empty cell's count is lost, and an absent row's is in the next."""
    choice = 'gaps = "accumulate" if the next report holds its cases, or "missing" if they are lost'
    empty, absent, seen, alone, together = [], [], 0.0, 0.0, 0.0
    for values, reported, hidden in zip(
        counts.values.T, counts.reported.T, counts.suppressed.T, strict=True
    ):
        known, at = np.flatnonzero(np.isfinite(values)), np.flatnonzero(reported)
        blank = np.flatnonzero(reported & np.isnan(values) & ~(counts.excluded | hidden))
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
        first_absent = day_zero + min(absent) * ONE_DAY
        raise InputError(
            f"there is no row for {first_absent}, and the next seems not to hold its "
            f"cases. Say in [fit.observe] what a gap means: {choice}."
        )
    readings = (
        (empty, "an empty cell", "is taken as lost"),
        (absent, "no row", "is taken to be in the next report"),
    )
    return [
        f"{column} has {what} for {day_zero + min(when) * ONE_DAY}, whose count {taken}. "
        f"Set {choice}"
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
        marks = known | counts.excluded | counts.suppressed[:, zone]
        marks = marks if one.gaps == "accumulate" else counts.reported[:, zone]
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
        parts.append(Points(*columns).take(inside[now] & known[now] & (since >= 0)))
    return Points.joined(parts)


def _summed(counts: Counts) -> np.ndarray:
    """New counts as a running total. One that is unknown adds nothing, and leaves a gap."""
    return np.where(np.isfinite(counts.values), np.nancumsum(counts.values, 0), np.nan)


def _check_varying(points: Points, values: np.ndarray) -> None:
    if len(points.day) < 2:
        raise InputError("there are fewer than two values to fit")
    if np.ptp(points.observed) == 0:
        same = np.nanmax(values) == np.nanmin(values)
        what = f"is {np.nanmax(values):g}" if same else f"comes to {points.observed[0]:g}"
        raise InputError(f"it {what} throughout, so there is nothing to fit")


def _check(points: Points, loss: str, day_zero: np.datetime64) -> None:
    counted = points.observed - points.offset
    dates = day_zero + points.day * ONE_DAY
    for at in np.flatnonzero((counted <= 0) & (loss == "lognormal")):
        raise InputError(
            f"it gives {counted[at]:g} on {dates[at]}, but the lognormal loss "
            "takes only numbers above zero. Leave the date out with fit.exclude, or use "
            'loss = "negative_binomial".'
        )
    for at in np.flatnonzero(((counted < 0) | (counted % 1 != 0)) & (loss in COUNTING)):
        raise InputError(
            f"it gives {counted[at]:g} on {dates[at]}, but the {loss} loss takes "
            'whole numbers from 0 up. Leave the date out with fit.exclude, or use loss = "squares".'
            + " For corrections, see `negative` in [fit.observe]."
            * bool(counted[at] < 0)
        )
