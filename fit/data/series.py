"""One column of a case table as observations, and what may be wrong with it."""

from typing import NamedTuple

import numpy as np

from ...engine.common.days import ONE_DAY
from ...engine.common.errors import InputError
from ...engine.io.case_tables import periods
from ...engine.io.case_tables.cases import Cases, Counts
from ...engine.schema.observed import Observed
from ...engine.schema.scenario import MAX_DAYS
from .observations import NO_DAY, Observations

# Fewer cases than these beside the gaps do not show what the gaps mean.
MANY_CASES = 20
# In the logarithm of the last row.
NOTABLE_REVISION = 0.05
GAPS_ADVICE = (
    'gaps = "accumulate" if the next report holds its cases, or "missing" if they are lost'
)


class Rows(NamedTuple):
    """The rows of a case table, which may begin before the window."""

    day_zero: np.datetime64
    days: np.ndarray
    is_in_window: np.ndarray
    # Whether the model has a past in which the first row's new cases arose.
    first_counts: bool
    # The day on which they were known.
    published: int

    def date_of(self, day: int) -> np.datetime64:
        return self.day_zero + day * ONE_DAY


def observations_of(counts: Counts, series: Observed, number: int, rows: Rows) -> Observations:
    """Of the series with this `number`, zone after zone."""
    zones = range(counts.values.shape[1])
    return Observations.joined([_in_zone(counts, series, number, zone, rows) for zone in zones])


def _in_zone(counts: Counts, series: Observed, number: int, zone: int, rows: Rows) -> Observations:
    values = counts.values[:, zone]
    days = rows.days
    reports = _report_rows(counts, series, zone, rows)
    # But for levels, the first report only marks where counting begins.
    now = reports[1:]
    before = reports[:-1]
    if series.kind == "level":
        now = before = reports
    if series.kind == "cumulative":
        before = np.resize(reports[:1], len(now))
    since = days[before]

    usual_length = periods.usual_length(days[reports])
    if series.kind == "new" and rows.first_counts and len(now):
        began = days[reports[0]] - (usual_length or days[reports[1]] - days[reports[0]])
        if began >= 0:
            now = reports
            before = np.r_[reports[0], before]
            since = np.r_[began, since]
    if series.gaps == "missing":
        lengths = days[now] - since
        length = usual_length or int(lengths.min(initial=MAX_DAYS))
        since = np.where(periods.after_a_gap(lengths, length), days[now] - length, since)

    observations = Observations(
        series=np.full(len(now), number),
        cell=np.full(len(now), zone),
        location=np.full(len(now), zone),
        day=days[now],
        since=np.full(len(now), NO_DAY) if series.kind == "level" else since,
        offset=values[before] if series.kind == "cumulative" else np.zeros(len(now)),
        observed=values[now] - values[before] if series.kind == "increments" else values[now],
        trials=np.ones(len(now)),
        spread=np.ones(len(now)),
        age=np.maximum(rows.published - days[now], 0),
        completeness=np.ones(len(now)),
        doubt=np.zeros(len(now)),
    )
    return observations.take(rows.is_in_window[now] & np.isfinite(values[now]) & (since >= 0))


def _report_rows(counts: Counts, series: Observed, zone: int, rows: Rows) -> np.ndarray:
    """The rows at which one report ends and the next begins."""
    is_known = np.isfinite(counts.values[:, zone])
    if series.kind in ("level", "cumulative"):
        return np.flatnonzero(is_known & rows.is_in_window)
    if series.kind == "increments":
        return np.flatnonzero(is_known)
    if series.gaps == "accumulate":
        return np.flatnonzero(is_known | counts.excluded | counts.suppressed[:, zone])
    return np.flatnonzero(counts.reported[:, zone])


class Measured(NamedTuple):
    """A column with those that describe it. Arrays are by date and zone."""

    # With `out_of`, its values are shares.
    counts: Counts
    trials: np.ndarray
    spread: np.ndarray

    def describing(self, observations: Observations, rows: Rows) -> Observations:
        place = np.searchsorted(rows.days, observations.day), observations.cell
        return observations._replace(trials=self.trials[place], spread=self.spread[place])


def measured(cases: Cases, series: Observed, column: str, is_scored: bool) -> Measured:
    """In a table that `is_scored` against, a negative count only spoils its own period."""
    # Such a number rises and falls with its sample's size, or may well be below 0.
    is_a_count = not (series.out_of or series.sd_column or series.detection_limit is not None)
    skips_negatives = is_scored and series.kind == "new" and not series.negative
    counts = cases.counts(
        column,
        running=series.kind in ("cumulative", "increments"),
        checked=is_a_count and series.loss != "student_t",
        corrected=bool(series.negative) or skips_negatives,
        limit=series.detection_limit,
    )
    if skips_negatives and (is_negative := counts.values < 0).any():
        cases.warnings.append(
            f"{column} is negative on {cases.dates[is_negative.any(1).argmax()]}, so such periods "
            "are not scored. See `negative` in [fit.observe]"
        )
        values = np.where(is_negative, np.nan, counts.values)
        counts = counts._replace(values=values, suppressed=counts.suppressed | is_negative)
    trials = spread = np.ones(counts.values.shape)
    if series.out_of:
        _require_trials(cases, column, series.out_of)
        trials = cases.counts(series.out_of, running=False, checked=False).values
        # A date on which nobody was tested tells nothing.
        counts = counts._replace(values=counts.values / np.where(trials > 0, trials, np.nan))
    if series.sd_column:
        is_described = np.isnan(cases.by_row(column)) | (cases.by_row(series.sd_column) > 0)
        cases.require(is_described, series.sd_column, "is no standard deviation above 0")
        spread = cases.counts(series.sd_column, running=False, checked=False).values
        is_lacking = np.isfinite(counts.values) & ~(spread > 0)
        if is_lacking.any():
            date = cases.dates[is_lacking.any(1).argmax()]
            raise InputError(f"on {date}, {series.sd_column!r} has no standard deviation above 0")
    return Measured(counts, trials, spread)


def _require_trials(cases: Cases, column: str, out_of: str) -> None:
    positive, tested = cases.by_row(column), cases.by_row(out_of)
    for name, numbers in ((column, positive), (out_of, tested)):
        is_whole = np.isnan(numbers) | ((numbers >= 0) & (numbers % 1 == 0))
        cases.require(is_whole, name, "is no whole number of people")
    cases.require(np.isnan(positive) | ~np.isnan(tested), column, f"has no {out_of!r} beside it")
    cases.require(~(positive > tested), column, f"is more than those in {out_of!r}")


def seems_to_lose_rows(counts: Counts, rows: Rows) -> bool:
    return _absent_days(counts, rows.days)[1]


def gap_warnings(counts: Counts, column: object, rows: Rows) -> list[str]:
    """Unless `gaps` says, an empty cell's count is lost, and an absent row's is in the next."""
    empty_days = _empty_days(counts, rows.days)
    absent_days, seem_lost = _absent_days(counts, rows.days)
    if seem_lost:
        raise InputError(
            f"there is no row for {rows.date_of(min(absent_days))}, and the next seems not to hold "
            f"its cases. Say in [fit.observe] what a gap means: {GAPS_ADVICE}."
        )
    warnings = []
    if empty_days:
        warnings.append(
            f"{column} has an empty cell for {rows.date_of(min(empty_days))}, whose count is taken "
            f"as lost. Set {GAPS_ADVICE}"
        )
    if absent_days:
        warnings.append(
            f"{column} has no row for {rows.date_of(min(absent_days))}, whose count is taken to be "
            f"in the next report. Set {GAPS_ADVICE}"
        )
    return warnings


def _empty_days(counts: Counts, days: np.ndarray) -> list[int]:
    """Those with an empty cell between two counts, in any zone."""
    is_known = np.isfinite(counts.values)
    is_explained = counts.excluded[:, None] | counts.suppressed
    is_empty = counts.reported & np.isnan(counts.values) & ~is_explained
    has_earlier = is_known.cumsum(0) > 0
    has_later = is_known[::-1].cumsum(0)[::-1] > 0
    return days[(is_empty & has_earlier & has_later).any(1)].tolist()


def _absent_days(counts: Counts, days: np.ndarray) -> tuple[list[int], bool]:
    """The first day of each gap in the rows; and whether the next reports are too small to hold
    those days' cases."""
    absent = []
    reported = if_lost = if_accumulated = 0.0
    for values, is_reported in zip(counts.values.T, counts.reported.T, strict=True):
        reports = np.flatnonzero(is_reported)
        lengths = np.diff(days[reports])
        usual_length = periods.usual_length(days[reports])
        for gap in np.flatnonzero(periods.after_a_gap(lengths, usual_length)):
            absent.append(days[reports[gap]] + usual_length)
            around = values[reports[gap : gap + 3]]
            if len(around) < 3 or not np.isfinite(around).all():
                continue
            # What one usual interval would have had, by the reports on both sides.
            earlier, after_gap, later = around
            share = lengths[gap] / (lengths[gap] + lengths[gap + 1])
            usual_count = abs(earlier) ** (1 - share) * abs(later) ** share
            reported += after_gap
            if_lost += usual_count
            if_accumulated += usual_count * lengths[gap] / usual_length
    is_nearer_to_lost = reported**2 < if_lost * if_accumulated
    return absent, bool(if_lost > MANY_CASES and is_nearer_to_lost)


def truncation_warnings(learnt: Observations, series: Observed) -> list[str]:
    """For a series without `truncation`, if its newest rows are far from what they will become."""
    newest = learnt.take((learnt.day == learnt.day.max()) & (learnt.observed >= 0))
    counts = newest.observed + 0.5
    if not newest.size:
        return []
    share = counts.sum() / (counts / newest.completeness).sum()
    if abs(np.log(share)) < max(NOTABLE_REVISION, float(np.mean(newest.doubt)) / 2):
        return []
    fate = (
        f"grow by about {1 / share - 1:.0%}" if share < 1 else f"fall by about {1 - 1 / share:.0%}"
    )
    return [
        f"its versions show that the last row of {series.column} will {fate}, and the fit takes it "
        'as final. Set truncation = "from_versions" in [fit.observe]'
    ]


def running_total(counts: Counts) -> np.ndarray:
    """Of new counts. One that is unknown adds nothing, and leaves a gap."""
    return np.where(np.isfinite(counts.values), np.nancumsum(counts.values, 0), np.nan)


def require_varying(observations: Observations, values: np.ndarray) -> None:
    """`values` are the column's own, within the window."""
    if observations.size < 2:
        raise InputError("there are fewer than two values to fit")
    if np.ptp(observations.observed) > 0:
        return
    if np.nanmax(values) == np.nanmin(values):
        what = f"is {np.nanmax(values):g}"
    else:
        what = f"comes to {observations.observed[0]:g}"
    raise InputError(f"it {what} throughout, so there is nothing to fit")


def require_possible(observations: Observations, series: Observed, rows: Rows) -> None:
    """Refuse a report that the series' noise cannot give."""
    noise = series.noise
    reports = observations.observed - observations.offset
    is_possible = noise.is_possible(reports)
    if is_possible.all():
        return
    first = is_possible.argmin()
    message = (
        f"it gives {reports[first]:g} on {rows.date_of(observations.day[first])}, but the "
        f"{series.loss} loss takes {noise.takes}. Leave the date out with fit.exclude, or use "
        f'loss = "{noise.wider_loss}".'
    )
    if noise.is_count and reports[first] < 0:
        message += " For corrections, see `negative` in [fit.observe]."
    raise InputError(message)
