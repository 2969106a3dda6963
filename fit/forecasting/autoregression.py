"""The autoregression of Soukhovolsky and Kovalev 2020, which analyses and backtests share."""

from typing import Any

import numpy as np

from ...engine.common.errors import InputError

HANN = (0.24, 0.52, 0.24)
LEAST_ROOM = 10


def every_day(days: np.ndarray, values: np.ndarray, running: bool) -> np.ndarray:
    """Straight lines between reports. A `running` total becomes new counts, from its second day."""
    known = np.isfinite(values)
    filled = np.interp(np.arange(days[known][0], days[known][-1] + 1), days[known], values[known])
    return np.diff(filled) if running else filled


def logarithms(daily: np.ndarray) -> np.ndarray:
    """Days without cases have none, and are interpolated."""
    if not len(days := np.flatnonzero(daily > 0)):
        raise InputError("no day has any cases")
    return np.log(np.interp(np.arange(len(daily)), days, daily[days]))


def smoothed(logs: np.ndarray) -> np.ndarray:
    """Two days shorter. Each value has seen the next day's, so no forecast may start from it."""
    return np.convolve(logs, HANN, "valid")


def regress(logs: np.ndarray, order: int) -> Any:
    """Ordinary least squares for a0, a1 … and b in  x(t) = a0 + Σ a_j x(t − j) + b t."""
    from statsmodels.regression.linear_model import OLS

    if len(logs) < 2 * order + 4:
        raise InputError(f"{len(logs)} days are too few for an autoregression of order {order}")
    days = np.arange(order, len(logs))
    lagged = [logs[days - lag] for lag in range(1, order + 1)]
    return OLS(logs[days], np.column_stack([np.ones(len(days)), *lagged, days])).fit()


def continued(
    logs: np.ndarray, order: int, horizon: int, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Paths of daily counts, each with its own coefficients and its own noise."""
    regression = regress(logs, order)
    a0, *lags, b = rng.multivariate_normal(
        regression.params, regression.cov_params(), count, "ignore"
    ).T
    paths = [np.full(count, value) for value in logs[-order:]]
    # Some coefficients make a path explode. It may grow by the whole range of the past once more.
    top = logs.max() + max(np.ptp(logs), np.log(LEAST_ROOM)) * max(1, horizon / len(logs))
    for day in range(len(logs), len(logs) + horizon):
        past = sum(a * paths[-lag] for lag, a in enumerate(lags, 1))
        paths.append(
            np.minimum(a0 + past + b * day + rng.normal(0, regression.scale**0.5, count), top)
        )
    return np.exp(np.array(paths[order:]).T)
