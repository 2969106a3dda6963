"""The two simple forecasters that a model has to beat. Each gives samples by path and day."""

from collections.abc import Callable

import numpy as np

from . import autoregression
from .predictive import PATHS

# New counts are carried forward at their mean over a week, which evens out weekends.
WEEK = 7
# The autoregression has a linear trend, which holds for some weeks at most.
RECENT = 56
ORDER = 2


def flat(daily: np.ndarray, running: bool, horizon: int, rng: np.random.Generator) -> np.ndarray:
    """Nothing changes. The errors are those that this rule has made so far, taken both ways."""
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
