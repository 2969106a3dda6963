"""The days that a backtest forecasts from, and what was reported after each."""

from datetime import date

import numpy as np

from ...engine.common.days import ONE_DAY
from ...engine.common.errors import InputError
from ...engine.common.formatting import counted, listed
from ...engine.schema.fit import Fit
from ..data.case_data import CaseData
from .baselines import days_needed
from .targets import NEW, TOTAL, ForecastTargets

MAX_ORIGINS = 10_000


def origins_of(
    data: CaseData, first: date | str, last: date | str | None, every: int, horizon: int
) -> tuple[np.ndarray, list[str]]:
    """The dates from the `first` to the `last` that suit the data, and warnings about the rest."""
    reports = data.day_zero + np.unique(data.observations.day) * ONE_DAY
    latest = data.versions[-1] if len(data.versions) else reports[-1]
    try:
        low, high = (np.datetime64(date.fromisoformat(str(x or latest))) for x in (first, last))
    except ValueError as error:
        raise InputError(f"{error}. Write dates as in 2021-02-15.") from None
    if every < 1:
        raise InputError("origins must be at least 1 day apart")
    warnings = []
    if len(data.versions):
        origins, warnings = _with_a_version(data.versions, low, high, every)
    else:
        origins = _on_reports(reports, low, high, every, horizon)
    if len(origins) > MAX_ORIGINS:
        raise InputError(f"that makes {len(origins):,} origins; the limit is {MAX_ORIGINS:,}")
    return origins, warnings


def _with_a_version(
    versions: np.ndarray, low: np.datetime64, high: np.datetime64, every: int
) -> tuple[np.ndarray, list[str]]:
    """Those that have a newer version of the table than the one before."""
    nominal = np.arange(low, high + ONE_DAY, every * ONE_DAY)
    published = np.searchsorted(versions, nominal, "right")
    published_before = np.searchsorted(versions, nominal - every * ONE_DAY, "right")
    has_version = published > published_before
    if not has_version.any():
        raise InputError(
            f"origins from {low} to {high} have no version of the data. "
            f"There are versions from {versions[0]} to {versions[-1]}."
        )
    if has_version.all():
        return nominal, []
    absent = nominal[~has_version].astype(str)
    warning = f"Left out {counted(len(absent), 'origin')} with no version of the data"
    return nominal[has_version], [f"{warning}: {listed(absent)}."]


def _on_reports(
    reports: np.ndarray, low: np.datetime64, high: np.datetime64, every: int, horizon: int
) -> np.ndarray:
    """Each moves back to the last date with a report."""
    usable = reports[reports >= reports[0] + days_needed(horizon) * ONE_DAY]
    if len(usable) < 2 or not usable[0] <= low <= min(high, usable[-2]):
        where = f"from {usable[0]} to {usable[-2]}" if len(usable) > 1 else "nowhere"
        raise InputError(
            f"origins from {low} to {high} do not suit the data. They need "
            f"{days_needed(horizon)} days of data before them and a report after, "
            f"so they can lie {where}."
        )
    nominal = np.arange(low, min(high, reports[-1] - ONE_DAY) + ONE_DAY, every * ONE_DAY)
    return np.unique(reports[np.searchsorted(reports, nominal, "right") - 1])


def by_date(data: CaseData, fit: Fit, targets: ForecastTargets) -> np.ndarray:
    """By target, date of `data` and zone: what was reported for the period that ends then."""
    by_target = []
    for name, form in targets.targets:
        by_day = data.by_period(list(fit.series).index(name), form == NEW, targets.length)
        by_target.append(by_day[data.days])
    return np.array(by_target)


def truth_of(data: CaseData, fit: Fit, targets: ForecastTargets, origins: np.ndarray) -> np.ndarray:
    """By origin, target, period and zone. NaN where the reports do not tell."""
    reported = by_date(data, fit, targets)
    # By series, day and zone: how many days' counts are unknown up to then.
    unknown_days = np.isnan(data.daily(data.span)).cumsum(1)
    truth = np.full((len(origins), len(reported), targets.periods, reported.shape[2]), np.nan)
    for at_origin, origin in zip(truth, origins, strict=True):
        ends = targets.end_dates(origin)
        is_reported = np.isin(ends, data.dates)
        at_origin[:, is_reported] = reported[:, np.searchsorted(data.dates, ends[is_reported])]
        last_report = data.last_reports(data.day_of(origin)).day
        end_days = np.clip((ends - data.day_zero).astype(int), 0, data.span)
        for values, (name, form) in zip(at_origin, targets.targets, strict=True):
            if form == TOTAL:
                # After an unknown new count, the total since the origin is unknown too.
                series = list(fit.series).index(name)
                before = np.take_along_axis(unknown_days[series], last_report[series][None], 0)
                values[unknown_days[series, end_days] > before] = np.nan
    return truth
