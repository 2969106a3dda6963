"""A fit as a dataset: estimates, curves, scores and the fate of each start."""

from typing import Any

import numpy as np
import xarray as xr

from ..engine.store.attributes import as_attributes
from .forecasting.predictive import ForecastStart, start_of
from .inference.descent import Optima
from .inference.uncertainty import Uncertainty, agreeing
from .likelihood.objective import Objective
from .likelihood.observations import NO_DAY
from .likelihood.problem import FitSetup
from .likelihood.trajectories import RT, band, curves_of, published_curves

START_STATUS = {"converged": 1, "failed": 2, "not_converged": 3}


def as_dataset(
    setup: FitSetup, objective: Objective, optima: Optima, uncertainty: Uncertainty
) -> xr.Dataset:
    data, fit, unknowns = setup.data, setup.fit, setup.unknowns
    curves = curves_of(setup, np.vstack([optima.values[:1], uncertainty.draws]))
    about = {"level": fit.level, "method": fit.intervals}
    variables: dict[str, Any] = {
        "estimate": ("parameter", optima.values[0]),
        "lower": ("parameter", uncertainty.ends[0], about),
        "upper": ("parameter", uncertainty.ends[1], about),
        "on_bound": ("parameter", uncertainty.side.astype(np.int8)),
        "draws": (("draw", "parameter"), uncertainty.draws),
        **_starts(objective, optima),
        **_observed(setup, optima, curves),
    }
    for name, runs in curves.items():
        variables |= _with_band("curve", name, runs, fit.level)
    basis = start_of(setup, data.points, optima, uncertainty, int(data.points.day.max()))
    for field, values in zip(ForecastStart._fields[1:], basis[1:], strict=True):
        variables[f"basis_{field}"] = (
            (("series", "zone"), values) if data.zones else ("series", values[:, 0])
        )
    time = np.arange(data.span + 1)
    coordinates = {
        "parameter": np.array(unknowns.keys, dtype=object),
        "series": np.array(list(fit.series), dtype=object),
        "date": data.dates.astype("datetime64[s]"),
        "time": time,
        "curve_date": ("time", (data.day_zero + time).astype("datetime64[s]")),
        **({"zone": np.array(data.zones, dtype=object)} if data.zones else {}),
    }
    warnings = [*setup.inputs.warnings, *data.warnings, *uncertainty.warnings]
    texts = as_attributes(observed=list(fit.series), warnings=warnings)
    return xr.Dataset(variables, coordinates, setup.attrs | texts)


def r_squared(observed: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Over the first axis. NaN where the data do not vary."""
    known = np.isfinite(observed)
    with np.errstate(all="ignore"):
        spread = np.nansum((observed - np.nansum(observed, 0) / known.sum(0)) ** 2, 0)
        return 1 - np.nansum((fitted - observed) ** 2, 0) / np.where(spread > 0, spread, np.nan)


def _starts(objective: Objective, optima: Optima) -> dict[str, Any]:
    ran = np.isfinite(optima.objective)
    status = np.where(optima.converged, START_STATUS["converged"], START_STATUS["not_converged"])
    flags = {"flag_values": list(START_STATUS.values()), "flag_meanings": " ".join(START_STATUS)}
    scores = objective.loss.score(objective.loss.points.observed, optima.fitted, optima.objective)
    return {
        "start_estimate": (("start", "parameter"), optima.values),
        "start_loss": ("start", np.where(ran, scores, np.inf)),
        "start_status": (
            "start",
            np.where(ran, status, START_STATUS["failed"]).astype(np.int8),
            flags,
        ),
        "start_agrees": ("start", agreeing(optima).astype(np.int8)),
    }


def _with_band(form: str, name: str, runs: np.ndarray, level: float) -> dict[str, Any]:
    dims = ("time", "zone")[: runs.ndim - 1]
    lower, upper = band(runs[1:], [(1 - level) / 2, (1 + level) / 2])
    found = {form: runs[0], f"lower_{form}": lower, f"upper_{form}": upper}
    unbanded = name == RT and np.isnan(lower).all()
    return {f"{key}_{name}": (dims, x) for key, x in found.items() if key == form or not unbanded}


def _observed(setup: FitSetup, optima: Optima, curves: dict[str, np.ndarray]) -> dict[str, Any]:
    data, points, fit, found = setup.data, setup.data.points, setup.fit, {}
    dims = ("date", "zone") if data.zones else ("date",)
    published = published_curves(setup, data.day_zero)
    model = points.read_off([curves[name][:1] for name in fit.series])[0] + points.offset
    for number, (name, one) in enumerate(fit.series.items()):
        observed, fitted = (data.on_dates(x, number) for x in (points.observed, model))
        expected = curves[name]
        if one.kind in ("increments", "new"):
            found[f"interval_{name}"] = (dims, data.on_dates(points.day - points.since, number))
            expected = np.diff(expected, axis=1, prepend=np.nan)
        else:
            expected = expected + _offsets(setup, number, expected)
            fitted = expected[0, data.days]
        found |= _with_band("expected", name, expected, fit.level)
        found[f"observed_{name}"] = (dims, observed, {"column": one.column, "kind": one.kind})
        found[f"fitted_{name}"] = (dims, fitted)
        found[f"rmse_{name}"] = ((), np.sqrt(np.nanmean((fitted - observed) ** 2)))
        by_zone = r_squared(observed, fitted)
        # Over zones, one R² of all the points would mostly say that large zones have more cases.
        found[f"r2_{name}"] = ((), np.nanmedian(by_zone) if np.isfinite(by_zone).any() else np.nan)
        found |= {f"zone_r2_{name}": ("zone", by_zone)} if data.zones else {}
        if fit.loss == "negative_binomial":
            found[f"dispersion_{name}"] = ((), optima.noise[0, number])
        if (source := setup.scenario.model.spec.published) and name in published:
            about = {
                "source": source.source,
                "r2": float(r_squared(observed, published[name][data.days])),
            }
            found[f"published_{name}"] = ("time", published[name], about)
    return found


def _offsets(setup: FitSetup, series: int, runs: np.ndarray) -> np.ndarray:
    """By run and zone: what lifts a running total to the first one reported."""
    points = setup.data.points
    by_zone = runs.reshape(*runs.shape[:2], -1)
    offsets = np.zeros((len(runs), 1, by_zone.shape[2]))
    own = points.take((points.series == series) & (points.since != NO_DAY))
    offsets[:, 0, own.zone] = own.offset - by_zone[:, own.since, own.zone]
    return offsets.reshape(len(runs), 1, *runs.shape[2:])
