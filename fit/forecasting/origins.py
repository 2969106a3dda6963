"""The days that a backtest forecasts from, and what was reported after each."""

from datetime import date

import numpy as np

from ...engine.common.days import ONE_DAY
from ...engine.common.errors import InputError
from ...engine.common.formatting import counted
from ...engine.schema.fit import Fit
from ..inference.identifiability import listed
from ..observed.observations import Observations, last_reports
from .baselines import days_needed
from .targets import LEVEL, NEW, Outlook

MAX_ORIGINS = 10_000


def origins_of(
    data: Observations,
    versions: np.ndarray,
    span: tuple[date | str, date | str | None],
    every: int,
    horizon: int,
) -> tuple[np.ndarray, list[str]]:
    """The dates from the first to the last of `span` that suit the data, and notes on the rest."""
    reports = data.day_zero + np.unique(data.points.day) * ONE_DAY
    latest = versions[-1] if len(versions) else reports[-1]
    try:
        low, high = (np.datetime64(date.fromisoformat(str(x or latest))) for x in span)
    except ValueError as error:
        raise InputError(f"{error}. Write dates as in 2021-02-15.") from None
    if every < 1:
        raise InputError("origins must be at least 1 day apart")
    if len(versions):
        nominal = np.arange(low, high + ONE_DAY, every * ONE_DAY)
        newest = np.searchsorted(versions, nominal, "right")
        has_one = newest > np.searchsorted(versions, nominal - every * ONE_DAY, "right")
        if not has_one.any():
            raise InputError(
                f"origins from {low} to {high} have no version of the data. "
                f"There are versions from {versions[0]} to {versions[-1]}."
            )
        absent = nominal[~has_one].astype(str)
        note = f"Left out {counted(len(absent), 'origin')} with no version of the data: "
        origins, notes = nominal[has_one], [f"{note}{listed(absent)}."] if len(absent) else []
    else:
        usable = reports[reports >= reports[0] + days_needed(horizon) * ONE_DAY]
        if len(usable) < 2 or not usable[0] <= low <= min(high, usable[-2]):
            where = f"from {usable[0]} to {usable[-2]}" if len(usable) > 1 else "nowhere"
            raise InputError(
                f"origins from {low} to {high} do not suit the data. They need "
                f"{days_needed(horizon)} days of data before them and a report after, "
                f"so they can lie {where}."
            )
        nominal = np.arange(low, min(high, reports[-1] - ONE_DAY) + ONE_DAY, every * ONE_DAY)
        origins, notes = np.unique(reports[np.searchsorted(reports, nominal, "right") - 1]), []
    if len(origins) > MAX_ORIGINS:
        raise InputError(f"that makes {len(origins):,} origins; the limit is {MAX_ORIGINS:,}")
    return origins, notes


def by_date(data: Observations, fit: Fit, outlook: Outlook) -> np.ndarray:
    """By target, date of `data` and zone: what was reported for the period that ends then."""
    names, daily = list(fit.series), data.daily(data.span)
    reported = np.full(daily.shape, np.nan)
    reported[:, data.days] = data.reported
    found = []
    for name, form in outlook.targets:
        values = reported[number := names.index(name)]
        if form == NEW:
            values = period_totals(daily[number], np.isfinite(values), outlook.length)
        found.append(values[data.days])
    return np.array(found)


def period_totals(daily: np.ndarray, is_report: np.ndarray, length: int) -> np.ndarray:
    """By day and zone: the total of the `length` days up to it, where reports mark both ends."""
    padded = np.pad(daily, [(length, 0), (0, 0)], constant_values=np.nan)
    totals = np.lib.stride_tricks.sliding_window_view(padded[1:], length, 0).sum(-1)
    # A day that no report covers ends where the next report begins.
    began = np.pad(is_report | np.isnan(daily), [(length, 0), (0, 0)])[: len(daily)]
    return np.where(is_report & began, totals.round(6), np.nan)


def truth_of(data: Observations, fit: Fit, outlook: Outlook, origins: np.ndarray) -> np.ndarray:
    """By origin, target, period and zone; NaN where the reports do not tell."""
    values, names, daily = by_date(data, fit, outlook), list(fit.series), data.daily(data.span)
    found = np.full((len(origins), len(values), outlook.periods, values.shape[2]), np.nan)
    for row, origin in zip(found, origins, strict=True):
        ends, day = outlook.end_dates(origin), int((origin - data.day_zero).astype(int))
        has = np.isin(ends, data.dates)
        row[:, has] = values[:, np.searchsorted(data.dates, ends[has])]
        last = last_reports(data, day)["day"]
        for target, (name, form) in zip(row, outlook.targets, strict=True):
            if form not in (LEVEL, NEW):
                # After an unknown new count, the total since the origin is unknown too.
                number = names.index(name)
                lost = np.isnan(daily[number]).cumsum(0)
                before = np.take_along_axis(lost, last[number][None], 0)
                later = np.clip((ends - data.day_zero).astype(int), 0, data.span)
                target[lost[later] > before] = np.nan
    return found
