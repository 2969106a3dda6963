"""How a case series depends on its own past: partial autocorrelation and the autoregression."""

import numpy as np
import xarray as xr

from ...engine.common.days import ONE_DAY
from ...engine.common.errors import InputError
from ...engine.common.formatting import counted
from ...fit.forecasting.autoregression import continued, logarithms, regress, smoothed
from .case_series import CaseSeries

MOST_LAGS = 14
SHIFTS = np.arange(-7, 8)
PATHS = 4000
FILTER = (
    "The smoothing filter alone gives white noise partial autocorrelations of 0.65 and −0.46, so "
    "it inflates the order and R². To do without it, set smooth = false."
)


def partial_autocorrelation(series: CaseSeries) -> xr.Dataset:
    return _partial(_logs(series)[1])


def autoregression(series: CaseSeries) -> xr.Dataset:
    dates, logs, raw = _logs(series)
    order = series.spec.order or int(_partial(logs)["order"])
    found = regress(logs, order)
    fitted, actual = found.fittedvalues, logs[order:]
    centred = [(x - x.mean()) / (x.std() or 1) for x in (fitted, actual)]
    crossed = np.pad(np.correlate(centred[0], centred[1], "full") / len(actual), len(SHIFTS))
    # The forecast is of the counts as reported, so it rests on no filter.
    paths = continued(raw, order, series.spec.horizon, PATHS, np.random.default_rng(0))
    last = dates[-1] + series.spec.smooth * ONE_DAY
    variables = {
        "coefficient": ("term", found.params),
        "standard_error": ("term", found.bse),
        "t": ("term", found.tvalues),
        "p": ("term", found.pvalues),
        "r2": found.rsquared,
        "f": found.fvalue,
        "order": order,
        "cross_correlation": ("shift", crossed[len(crossed) // 2 + SHIFTS]),
        "observed": ("date", np.exp(logs)),
        "fitted": ("date", np.exp(np.concatenate([np.full(order, np.nan), fitted]))),
        "forecast": (("quantile", "forecast_date"), np.quantile(paths, [0.05, 0.5, 0.95], axis=0)),
    }
    coordinates = {
        "term": np.array(["a0", *(f"a{lag + 1}" for lag in range(order)), "b"], dtype=object),
        "shift": SHIFTS,
        "date": dates.astype("datetime64[s]"),
        "quantile": [0.05, 0.5, 0.95],
        "forecast_date": (last + (1 + np.arange(paths.shape[1])) * ONE_DAY).astype("datetime64[s]"),
    }
    return xr.Dataset(variables, coordinates, {"data": "data" + ", smoothed" * series.spec.smooth})


def _logs(series: CaseSeries) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The dates and the logarithms to analyse, and the logarithms before any smoothing."""
    dates, daily = series.daily()
    logs = logarithms(daily)
    if len(logs) < 10 or not np.ptp(logs):
        raise InputError(f"this needs ten days whose counts vary, and there are {len(logs)} days")
    if empty := int(np.sum(daily <= 0)):
        series.warnings.append(f"{counted(empty, 'day')} without new cases: interpolated.")
    if not series.spec.smooth:
        return dates, logs, logs
    series.warnings.append(FILTER)
    return dates[1:-1], smoothed(logs), logs


def _partial(logs: np.ndarray) -> xr.Dataset:
    """The order is the last of the leading lags that stand out from zero."""
    from statsmodels.tsa.stattools import pacf

    lags = min(MOST_LAGS, len(logs) // 4)
    values, limit = np.asarray(pacf(logs, lags, method="ols"))[1:], 1.96 / np.sqrt(len(logs))
    order = max(1, int(np.logical_and.accumulate(np.abs(values) > limit).sum()))
    variables = {"pacf": ("lag", values), "limit": limit, "order": order}
    return xr.Dataset(variables, {"lag": np.arange(1, lags + 1)})
