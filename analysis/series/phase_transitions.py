"""Case series as phase transitions (Soukhovolsky and Kovalev 2020): threshold and spread."""

import numpy as np
import xarray as xr
from numpy.polynomial import Polynomial
from scipy import stats

from ...engine.common.days import ONE_DAY
from ...engine.common.errors import InputError
from .case_series import CaseSeries

DEGREE = 6
RESAMPLES = 200
# The stage of mass spread, by w².
STAGE = (0.1, 0.7)


def critical_count(series: CaseSeries) -> xr.Dataset:
    """The daily count that is seen most rarely between a low state and a high one.

    Counts span orders of magnitude, so their density is that of log(1 + count).
    """
    logs = np.log1p(np.maximum(series.daily()[1], 0))
    if len(np.unique(logs)) <= DEGREE:
        raise InputError(
            f"a polynomial of degree {DEGREE} needs more than {DEGREE} distinct counts"
        )
    grid = np.linspace(logs.min(), logs.max(), 200)
    state, curve, top = _state_function(logs, grid)
    resampled = np.random.default_rng(0).choice(logs, (RESAMPLES, len(logs)))
    tops = np.array([_state_function(one, grid)[2] for one in resampled if np.ptp(one)])
    found = tops[np.isfinite(tops)]
    lower, upper = (
        np.quantile(found, [0.05, 0.95]) if np.isfinite(top) and len(found) else (np.nan,) * 2
    )
    variables = {
        "state": ("count", state),
        "polynomial": ("count", curve),
        "critical_count": top,
        "lower": lower,
        "upper": upper,
        "found_share": len(found) / RESAMPLES,
    }
    return xr.Dataset(variables, {"count": np.expm1(grid)})


def _state_function(logs: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    density = stats.gaussian_kde(logs)(grid)
    state = 1 / np.maximum(density, 1e-6 * density.max())
    curve = Polynomial.fit(grid, state, DEGREE)(grid)
    peaks = 1 + np.flatnonzero((curve[1:-1] > curve[:-2]) & (curve[1:-1] > curve[2:]))
    top = grid[peaks[curve[peaks].argmax()]] if len(peaks) else np.nan
    return state, curve, float(np.expm1(top))


def spread(series: CaseSeries) -> xr.Dataset:
    """How fast w² falls, where w is the share of regions that have had no case."""
    listed = series.values.shape[1]
    if listed < 2:
        raise InputError("the spread is over regions: name their column, as in --set zone=state")
    if (regions := series.spec.regions or listed) < listed:
        raise InputError(f"regions = {regions}, but the table has {listed}")
    inside = series.dates >= series.first
    reached = np.logical_or.accumulate(series.values > 0).sum(1)[inside]
    dates, square = series.dates[inside], (1 - reached / regions) ** 2
    days, stage = (dates - dates[0]).astype(int), (square >= STAGE[0]) & (square <= STAGE[1])
    if stage.sum() < 3 or not np.ptp(square[stage]):
        raise InputError(f"w² must fall through {STAGE[1]} to {STAGE[0]} on at least three dates")
    slope, intercept, r, _, error = map(float, stats.linregress(days[stage], square[stage]))  # pyright: ignore[reportArgumentType]
    variables = {
        "w_squared": ("date", square),
        "in_stage": ("date", stage),
        "line": ("date", intercept + slope * days),
        "rate": -slope,
        "rate_error": error,
        "r2": r**2,
    }
    about = {"regions": regions, "t_c": str(dates[0] + round(-intercept / slope) * ONE_DAY)}
    return xr.Dataset(variables, {"date": dates.astype("datetime64[s]")}, about)
