"""The two simple forecasters that a model has to beat. Each gives samples by path and day."""

from collections.abc import Callable

import numpy as np

from ...engine.schema.forecast import PATHS
from ..data.case_data import CaseData
from . import autoregression
from .targets import LEVEL, NEW, TOTAL, WEEK, ForecastTargets

# The autoregression has a linear trend, which holds for some weeks at most.
RECENT = 56
ORDER = 2


def flat(daily: np.ndarray, running: bool, horizon: int, rng: np.random.Generator) -> np.ndarray:
    """Nothing changes. The errors are those that this rule has made so far, taken both ways.

    New counts are carried forward at their mean over a week, which evens out weekends.
    """
    totals = np.concatenate([[0], np.cumsum(daily)])
    rates = (totals[WEEK:] - totals[:-WEEK]) / WEEK
    samples = []
    for ahead in range(1, horizon + 1):
        if running:
            middle = ahead * rates[-1]
            errors = totals[WEEK + ahead :] - totals[WEEK:-ahead] - ahead * rates[:-ahead]
        else:
            middle = daily[-1]
            errors = daily[ahead:] - daily[:-ahead]
        samples.append(middle + np.quantile([*errors, *-errors], np.linspace(0, 1, PATHS)))
    return np.maximum(np.array(samples).T, 0)


def autoregressive(
    daily: np.ndarray, running: bool, horizon: int, rng: np.random.Generator
) -> np.ndarray:
    if not (daily[-RECENT:] > 0).any():
        return np.zeros((PATHS, horizon))
    logs = autoregression.logarithms(daily[-RECENT:])
    paths = autoregression.continued(logs, ORDER, horizon, PATHS, rng)
    return paths.cumsum(1) if running else paths


BASELINES: dict[str, Callable[[np.ndarray, bool, int, np.random.Generator], np.ndarray]] = {
    "flat": flat,
    "autoregression": autoregressive,
}


def days_needed(horizon: int) -> int:
    return WEEK + horizon + 2


def continued(
    name: str,
    data: CaseData,
    series: int,
    form: str,
    targets: ForecastTargets,
    origin: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """The baseline `name`, by path, period and zone. NaN for a zone with too short a past.

    It takes the counts of the past as final.
    """
    is_past = data.days <= origin
    last = data.last_reports(origin)
    end_days = origin + targets.ends(data.date_of(origin))[targets.past :]
    zones = []
    for zone, values in enumerate(data.reported[series, is_past].T):
        days_ahead = end_days - last.day[series, zone]
        daily = np.zeros(0)
        if np.isfinite(values).any():
            daily = autoregression.every_day(data.days[is_past], values, running=form != LEVEL)
        if len(daily) < days_needed(days_ahead[-1]) - 1:
            zones.append(np.full((PATHS, len(days_ahead)), np.nan))
            continue
        if form == NEW:
            # The total of the last seven days is carried on as a level is.
            daily = np.convolve(daily, np.ones(WEEK), "valid")
        samples = BASELINES[name](daily, form == TOTAL, days_ahead[-1], rng)[:, days_ahead - 1]
        if form == TOTAL:
            samples = samples + last.value[series, zone]
        zones.append(samples)
    ahead = np.stack(zones, -1)
    past_days = origin + targets.ends(data.date_of(origin))[: targets.past]
    reported = np.full((targets.past, ahead.shape[2]), np.nan)
    if targets.past:
        is_known = past_days >= 0
        reported[is_known] = data.by_period(series, form == NEW, targets.length)[
            past_days[is_known]
        ]
    return np.concatenate([np.broadcast_to(reported, (PATHS, *reported.shape)), ahead], 1)
