"""Forecasts from past origins, each made from the data up to its day, and then scored."""

from datetime import date
from pathlib import Path

import numpy as np
import xarray as xr

from ...engine.common import hardware
from ...engine.common.errors import InputError, located
from ...engine.common.formatting import counted
from ...engine.scenario.scenario import Scenario, as_scenario
from ..inference.multistart import Progress, Searcher
from ..inference.uncertainty import assess
from ..likelihood.observations import Observations, last_reports
from ..likelihood.problem import FitSetup
from . import quantiles
from .autoregression import every_day
from .baselines import BASELINES, days_needed
from .predictive import paths, require_smooth, start_of


def backtest(
    scenario: Scenario | str | Path,
    first: date | str,
    last: date | str | None = None,
    *,
    horizon: int = 14,
    every: int = 7,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Forecast from past dates, beside two baselines, and score the forecasts.

    The scenario is fitted anew at each origin. An origin moves back to the last date with a report.

    Args:
        scenario: A scenario with a `[fit]` table, or the path of its file.
        first: The first origin.
        last: The last origin; by default, the end of the data.
        horizon: The days ahead.
        every: The days between two origins.
        progress: Is called with a line of text as each origin begins.

    Returns:
        What `forecast` gives, with `truth`, `wis`, `coverage_50` and `coverage_90`.

    Examples:
        >>> from epibatch.engine import Scenario
        >>> ill = [round(500 * 0.9**day) for day in range(30)]
        >>> rows = [f"2030-01-{day + 1:02},{count}" for day, count in enumerate(ill)]
        >>> _ = Path("generated.csv").write_text("\\n".join(["date,I", *rows]))
        >>> fit = {"data": "generated.csv", "observe": {"I": "I"}}
        >>> fit["free"] = {"gamma": {"min": 0.01, "max": 1}}
        >>> keys = {"population": 500, "initial": {"I": 500}, "fit": fit}
        >>> scenario = Scenario(model="sir", **keys)
        >>> scores = backtest(scenario, "2030-01-20", horizon=3)["wis"]
        >>> bool(scores.sel(model="sir").mean() < scores.sel(model="flat").mean())
        True
    """
    quantiles.check_horizon(horizon)
    setup = FitSetup(as_scenario(scenario), beyond=horizon)
    require_smooth(setup)
    data, series = setup.data, setup.fit.series
    origins = _origins(data, first, last, every, horizon)
    with located(f"at the first origin, {data.day_zero + origins[0]}"):
        setup.require_enough(data.points.take(data.points.day <= origins[0]))
    keys = [(name, "" if one.kind == "level" else "cum") for name, one in series.items()]
    values, unfinished = [], 0
    with hardware.computing("float64"):
        for number, origin in enumerate(origins, 1):
            if progress:
                progress(f"origin {number} of {len(origins)}, {data.day_zero + origin}")
            # An origin's chance is its own, whichever others are tried.
            rng = np.random.default_rng([setup.scenario.spec.seed, origin])
            points = data.points.take(data.points.day <= origin)
            searcher = Searcher(setup, lambda stage: None, points)
            optima = searcher.best(searcher.starts)
            unfinished += not optima.converged[0]
            uncertainty = assess(searcher.objective, optima, setup.fit, rng)
            basis = start_of(setup, searcher.objective.loss, optima, uncertainty, origin)
            own = paths(setup, basis, origin, horizon, rng)
            samples = [[own[key] for key in keys]] + [
                [
                    _baseline(name, data, i, bool(form), origin, horizon, rng)
                    for i, (_, form) in enumerate(keys)
                ]
                for name in BASELINES
            ]
            values.append([[quantiles.quantiles_of(one) for one in model] for model in samples])
    notes = [*setup.inputs.warnings, *data.warnings]
    notes += [f"The fit had not converged at {counted(unfinished, 'origin')}."] * bool(unfinished)
    models = [setup.scenario.model.name, *BASELINES]
    found = quantiles.as_dataset(
        "backtest",
        np.array(values).swapaxes(0, 1),
        (
            models,
            list(data.day_zero + origins),
            [quantiles.target_name(*key) for key in keys],
            data.zones,
        ),
        (data.dates, data.reported),
        setup.attrs,
        notes,
    )
    return quantiles.scored(found, _truth(setup, origins, horizon))


def _origins(
    data: Observations, first: date | str, last: date | str | None, every: int, horizon: int
) -> np.ndarray:
    reports = np.unique(data.points.day)
    try:
        ends = [date.fromisoformat(str(x)) for x in (first, last or data.day_zero + reports[-1])]
    except ValueError as error:
        raise InputError(f"{error}. Write dates as in 2021-02-15.") from None
    if every < 1:
        raise InputError("origins must be at least 1 day apart")
    low, high = ((np.datetime64(end) - data.day_zero).astype(int) for end in ends)
    usable = reports[reports >= reports[0] + days_needed(horizon)]
    if len(usable) < 2 or not usable[0] <= low <= min(high, usable[-2]):
        span = (
            " to ".join(str(data.day_zero + day) for day in usable[[0, -2]])
            if len(usable) > 1
            else "nowhere"
        )
        raise InputError(
            f"origins from {ends[0]} to {ends[1]} do not suit the data. They need "
            f"{days_needed(horizon)} days of data before them and a report after, "
            f"so they can lie from {span}."
        )
    nominal = np.arange(low, min(high, reports[-1] - 1) + 1, every)
    return np.unique(reports[np.searchsorted(reports, nominal, "right") - 1])


def _baseline(
    name: str,
    data: Observations,
    series: int,
    running: bool,
    origin: int,
    horizon: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """By path, day and zone. NaN for a zone with too short a past."""
    past, last, zones = data.days <= origin, last_reports(data, origin), []
    for zone, values in enumerate(data.reported[series, past].T):
        ahead = horizon + origin - last["day"][series, zone]
        daily = (
            every_day(data.days[past], values, running) if np.isfinite(values).any() else values[:0]
        )
        if len(daily) < days_needed(ahead) - 1:
            zones.append(np.full((1, horizon), np.nan))
        else:
            samples = BASELINES[name](daily, running, ahead, rng)[:, -horizon:]
            zones.append(samples + running * last["value"][series, zone])
    return np.stack(np.broadcast_arrays(*zones), -1)


def _truth(setup: FitSetup, origins: np.ndarray, horizon: int) -> np.ndarray:
    """By origin, series, day and zone; NaN on days without a report."""
    data, points = setup.data, setup.data.points
    daily = np.full((len(data.reported), data.span + horizon + 1, data.reported.shape[2]), np.nan)
    daily[:, data.days] = data.reported
    truth = np.array([daily[:, origin + 1 : origin + horizon + 1] for origin in origins])
    # After an unknown new count, the total since the origin is unknown too.
    kinds = np.array([one.kind for one in setup.fit.series.values()])
    broken = (np.diff(points.group) == 0) & (points.since[1:] > points.day[:-1])
    for at in 1 + np.flatnonzero(broken & (kinds[points.series[1:]] == "new")):
        for row in np.flatnonzero(origins < points.since[at]):
            truth[
                row, points.series[at], points.since[at] - origins[row] - 1 :, points.zone[at]
            ] = np.nan
    return truth
