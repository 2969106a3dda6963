"""What the replicates of each point of a sweep say: bands, early extinction and thresholds."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import binomtest

from ...engine.common.errors import InputError
from . import selection
from .selection import View

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
LEVEL = 0.9
RESAMPLES = 400
# Three windows of time, each four times the last, need this many days.
LEAST_DAYS = 64


def bands(results: xr.Dataset, view: View) -> xr.Dataset:
    name, points = selection.chosen_series(results, view), selection.points(results)
    found = [
        np.quantile(selection.totals(results, name, runs), QUANTILES, axis=0) for runs in points
    ]
    coordinates: dict[str, Any] = {"quantile": list(QUANTILES), "time": results["time"].variable}
    coordinates |= {"date": results["date"].variable} if "date" in results.coords else {}
    coordinates |= selection.point_coordinates(results, points)
    return xr.Dataset(
        {"value": (("point", "quantile", "time"), np.array(found))}, coordinates, {"series": name}
    )


def extinction(results: xr.Dataset, view: View) -> xr.Dataset:
    """An outbreak dies early if it ends without passing √N, or twice its start.

    Minor outbreaks have a size of order 1 and major ones of order N, so √N parts them cleanly.
    """
    name, points = selection.chosen_series(results, view), selection.points(results)
    rows = []
    for runs in points:
        curves, people = selection.totals(results, name, runs), selection.people(results, runs[0])
        cutoff = max(people**0.5, 2 * curves[0, 0])
        small, ended = curves.max(1) <= cutoff, curves[:, -1] == 0
        died = int((small & ended).sum())
        interval = binomtest(died, len(runs)).proportion_ci(LEVEL, "wilson")
        rows.append((died / len(runs), *interval, len(runs), (small & ~ended).sum(), cutoff))
    names = ("chance", "lower", "upper", "runs", "undecided", "cutoff")
    variables = {
        key: ("point", column) for key, column in zip(names, np.transpose(rows), strict=True)
    }
    return xr.Dataset(
        variables, selection.point_coordinates(results, points), {"series": name, "level": LEVEL}
    )


def threshold(results: xr.Dataset, view: View) -> xr.Dataset:
    """The value of the swept key at which the mean series follows a power of time.

    On logarithmic axes it bends down where the epidemic dies, and up where it spreads. If the
    power is known, the late slope is compared with that, which leaves out the first days.
    """
    name, points, keys = (
        selection.chosen_series(results, view),
        selection.points(results),
        selection.varied_keys(results),
    )
    if len(keys) != 1 or results[keys[0]].dtype.kind not in "if":
        raise InputError("a threshold needs a sweep of one number, from below it to above it")
    if (days := results.sizes["time"] - 1) < LEAST_DAYS:
        raise InputError(f"a threshold needs at least {LEAST_DAYS} days")
    # The means over (T/32, T/16), (T/8, T/4) and (T/2, T), with half weight on their ends.
    time = np.arange(days + 1)
    windows = np.array(
        [
            np.clip(np.minimum(time - end / 2, end - time) + 0.5, 0, 1)
            for end in (days / 16, days / 4, days)
        ]
    )
    windows /= windows.sum(1, keepdims=True)
    points = sorted(points, key=lambda runs: results[keys[0]].values[runs[0]])
    values = np.array([results[keys[0]].values[runs[0]] for runs in points], float)
    means, levels = [], []
    for runs in points:
        curves = selection.totals(results, name, runs)
        means.append(curves.mean(0))
        levels.append(curves @ windows.T)
    bend, estimate = _straight_at(
        values, np.array([level.mean(0) for level in levels]), view.exponent
    )
    rng = np.random.default_rng(0)
    again = [
        _straight_at(
            values, np.array([rng.choice(x, len(x)).mean(0) for x in levels]), view.exponent
        )[1]
        for _ in range(RESAMPLES)
    ]
    # Resamples that put it outside the sweep leave the interval open.
    trusted = min(map(len, points)) > 1 and np.mean(np.isnan(again)) < (1 - LEVEL) / 2
    lower, upper = (
        np.nanquantile(again, [(1 - LEVEL) / 2, (1 + LEVEL) / 2]) if trusted else (np.nan, np.nan)
    )
    variables = {"mean": (("point", "time"), np.array(means)), "bend": ("point", bend)}
    variables |= {"threshold": ((), estimate), "lower": ((), lower), "upper": ((), upper)}
    coordinates = {"time": time, **selection.point_coordinates(results, points)}
    return xr.Dataset(variables, coordinates, {"series": name, "key": keys[0], "level": LEVEL})


def _straight_at(
    values: np.ndarray, levels: np.ndarray, exponent: float | None
) -> tuple[np.ndarray, float]:
    """The bend at each value, and where it first turns upwards, coming from the side that dies."""
    with np.errstate(all="ignore"):
        early, late = np.diff(np.log(levels)).T / np.log(4)
        bend = late - (early if exponent is None else exponent)
    way = 1 if levels[0, 2] < levels[-1, 2] else -1
    values, ordered = values[::way], bend[::way]
    crosses = np.isfinite(ordered[:-1]) & (ordered[:-1] < 0) & (ordered[1:] >= 0)
    if crosses.any():
        index = crosses.argmax()
        return bend, float(np.interp(0, ordered[index : index + 2], values[index : index + 2]))
    return bend, np.nan
