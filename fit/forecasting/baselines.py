"""The two simple forecasters that a model has to beat. Each gives samples by path and day."""

from collections.abc import Callable

import numpy as np

from ...engine.common.days import ONE_DAY
from ...engine.schema.forecast import PATHS
from ..observed.observations import Observations, last_reports
from . import autoregression
from .targets import LEVEL, NEW, TOTAL, WEEK, Outlook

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
            middle, errors = daily[-1], daily[ahead:] - daily[:-ahead]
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
    data: Observations,
    series: int,
    form: str,
    outlook: Outlook,
    origin: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """The baseline `name`, by path, period and zone. NaN for a zone with too short a past."""
    past, last, zones = data.days <= origin, last_reports(data, origin), []
    for zone, values in enumerate(data.reported[series, past].T):
        ahead = outlook.ends(data.day_zero + origin * ONE_DAY) + origin - last["day"][series, zone]
        known = np.isfinite(values).any()
        daily = autoregression.every_day(data.days[past], values, form != LEVEL) if known else []
        if len(daily) < days_needed(ahead[-1]) - 1:
            zones.append(np.full((PATHS, len(ahead)), np.nan))
            continue
        # The total of the last seven days is carried on as a level is.
        daily = np.convolve(daily, np.ones(WEEK), "valid") if form == NEW else np.asarray(daily)
        samples = BASELINES[name](daily, form == TOTAL, ahead[-1], rng)[:, ahead - 1]
        zones.append(samples + (form == TOTAL) * last["value"][series, zone])
    return np.stack(zones, -1)
