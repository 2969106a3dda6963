"""All that a forecast needs of a fit, and how a fit's store holds it."""

from collections.abc import Mapping, Sized
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...engine.distributions.noise import LARGEST_DISPERSION
from ..methods.inference import Inference, Paths
from ..model.posterior import FitModel
from ..model.random_walk import RandomWalk

# The days of data that a trend is taken from.
RECENT = 126
LATENESS = ("age", "completeness", "doubt")


class ForecastStart(NamedTuple):
    """Arrays are by series and location, unless they say more."""

    # By draw and key.
    draws: np.ndarray
    # The last report: its day, and the level or running total.
    day: np.ndarray
    value: np.ndarray
    # The scale of a report's noise; and by draw first, if it differs between them.
    scale: np.ndarray
    scale_by_draw: np.ndarray | None
    # The mean number of days that a report of new counts covers.
    interval: np.ndarray
    # For a share: the mean number of those who were tested.
    trials: np.ndarray
    # By series, day and zone: counts or levels on the RECENT days up to the origin.
    daily: np.ndarray
    # If any series has a truncation. By `LATENESS` first, and then as `daily`, for each day's row.
    lateness: np.ndarray | None
    # By parameter: the walk of its knots in each draw, where that was learnt.
    walks: Mapping[str, RandomWalk]
    # Of a particle filter. Its curves are the series', by path, day up to its own, and zone.
    paths: Paths | None


def start_of(inference: Inference, day: int) -> ForecastStart:
    """For an origin on this `day`."""
    posterior = inference.posterior
    observations = posterior.observations
    last = posterior.data.last_reports(day)
    place = observations.series, observations.location
    counts = np.zeros(last.day.shape)
    np.add.at(counts, place, 1)
    counts[counts == 0] = np.nan

    def mean_by_place(by_observation: np.ndarray) -> np.ndarray:
        totals = np.zeros(counts.shape)
        np.add.at(totals, place, by_observation)
        return totals / counts

    draw_scales = np.minimum(inference.draw_scales, LARGEST_DISPERSION)
    scale_by_draw = None
    if len(draw_scales) and np.ptp(draw_scales, axis=0).any():
        # A mean of the observations' scales is a weighted sum of a draw's.
        weights = map(mean_by_place, inference.report_scales(np.eye(draw_scales.shape[1])))
        scale_by_draw = np.tensordot(draw_scales, list(weights), 1)

    daily = posterior.data.daily(day)[:, -RECENT:]
    padding = [(0, 0), (RECENT - daily.shape[1], 0), (0, 0)]
    paths = inference.paths
    if paths:
        series = {name: paths.curves[name][:, : paths.day + 1] for name in posterior.fit.series}
        paths = paths._replace(
            curves={n: posterior.model.by_location(n, x) for n, x in series.items()}
        )
    return ForecastStart(
        draws=inference.draws,
        day=last.day,
        value=last.value,
        scale=mean_by_place(inference.report_scales(inference.optima.scales[0])),
        scale_by_draw=scale_by_draw,
        interval=mean_by_place(observations.interval),
        trials=mean_by_place(observations.trials).round(),
        daily=np.pad(daily, padding, constant_values=np.nan),
        lateness=_lateness(inference, day),
        walks=inference.walks,
        paths=paths,
    )


def _lateness(inference: Inference, day: int) -> np.ndarray | None:
    if inference.posterior.likelihood.lateness is None:
        return None
    data = inference.posterior.data
    rows = data.unpooled.take((data.unpooled.day <= day) & (data.unpooled.day > day - RECENT))
    series, _, locations = data.reported.shape
    lateness = np.full((len(LATENESS), series, RECENT, locations), np.nan)
    fields = np.array([getattr(rows, name) for name in LATENESS])
    ends = RECENT + rows.day - day
    for row, (end, length) in enumerate(zip(ends, rows.interval, strict=True)):
        days = slice(max(end - length, 0), end)
        lateness[:, rows.series[row], days, rows.location[row]] = fields[:, row, None]
    return lateness


def as_variables(start: ForecastStart, places: Mapping[str, Sized]) -> dict[str, Any]:
    """As a fit's store holds it, beside the draws. `places` are the dimensions of the locations."""
    by_location = {
        "basis_day": (("series",), start.day),
        "basis_value": (("series",), start.value),
        "basis_noise": (("series",), start.scale),
        "basis_interval": (("series",), start.interval),
        "basis_daily": (("series", "recent_day"), start.daily),
    }
    if np.any(start.trials > 1):
        by_location["basis_trials"] = ("series",), start.trials
    if start.lateness is not None:
        for name, array in zip(LATENESS, start.lateness, strict=True):
            by_location[f"basis_{name}"] = ("series", "recent_day"), array
    if start.scale_by_draw is not None:
        by_location["basis_noise_draws"] = ("draw", "series"), start.scale_by_draw
    variables: dict[str, Any] = {}
    if start.paths:
        curves = np.stack(list(start.paths.curves.values()), 1)
        by_location["basis_path"] = ("path", "series", "path_day"), curves
        variables = _state_variables(start.paths)
    for name, (dims, array) in by_location.items():
        shape = *array.shape[:-1], *map(len, places.values())
        variables[name] = (*dims, *places), array.reshape(shape)
    for name, walk in start.walks.items():
        variables |= {f"law_{part}_{name}": ("draw", x) for part, x in walk._asdict().items()}
    return variables


def _state_variables(paths: Paths) -> dict[str, Any]:
    """A trigger's parts are the same in all cells."""
    by_cell = [array.reshape(len(array), -1) for array in paths.state.values()]
    return {
        "basis_path_draw": ("path", paths.draw),
        "basis_state": (("path", "state", "cell"), np.stack(np.broadcast_arrays(*by_cell), 1)),
        "state": np.array(list(paths.state), dtype=object),
    }


def stored_start(fit: xr.Dataset, model: FitModel) -> ForecastStart:
    """Knots that the fit did not reach are NaN in the draws."""

    def by_location(name: str, *dims: str) -> np.ndarray:
        stored = fit[name].transpose(*dims, ...)
        return stored.values.reshape(*stored.shape[: len(dims)], -1)

    columns = dict(zip(fit["parameter"].values.tolist(), fit["draws"].values.T, strict=True))
    absent = np.full(fit.sizes["draw"], np.nan)
    day = by_location("basis_day", "series")
    # Format 1 kept no recent days.
    daily = np.full((len(day), RECENT, day.shape[1]), np.nan)
    if "basis_daily" in fit:
        daily = by_location("basis_daily", "series", "recent_day")
    scale_by_draw = None
    if "basis_noise_draws" in fit:
        scale_by_draw = by_location("basis_noise_draws", "draw", "series")
    walks = {
        name: RandomWalk._make(fit[f"law_{part}_{name}"].values for part in RandomWalk._fields)
        for name in model.space.knots
        if f"law_drift_{name}" in fit
    }
    lateness = None
    if "basis_age" in fit:
        lateness = np.array([by_location(f"basis_{x}", "series", "recent_day") for x in LATENESS])
    paths = None
    if "basis_state" in fit:
        curves = by_location("basis_path", "series", "path", "path_day")
        states = fit["basis_state"].values.swapaxes(0, 1)
        paths = Paths(
            draw=fit["basis_path_draw"].values,
            curves=dict(zip(model.observation.names, curves, strict=True)),
            day=fit.sizes["path_day"] - 1,
            state=dict(zip(fit["state"].values.tolist(), states, strict=True)),
        )
    return ForecastStart(
        draws=np.column_stack([columns.get(key, absent) for key in model.space.keys]),
        day=day,
        value=by_location("basis_value", "series"),
        scale=by_location("basis_noise", "series"),
        scale_by_draw=scale_by_draw,
        interval=by_location("basis_interval", "series"),
        trials=by_location("basis_trials", "series")
        if "basis_trials" in fit
        else np.ones(day.shape),
        daily=daily,
        lateness=lateness,
        walks=walks,
        paths=paths,
    )
