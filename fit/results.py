"""A fit as a dataset: estimates, curves, scores and the fate of each start."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..engine.common.days import ONE_DAY
from ..engine.schema.fit import COUNTING, WEEKDAYS
from ..engine.store.attributes import as_attributes
from ..engine.store.places import unflattened
from .forecasting.predictive import as_variables, start_of
from .inference.descent import Optima
from .inference.uncertainty import Uncertainty
from .likelihood import priors
from .likelihood.by_series import BySeries
from .likelihood.losses import Loss, Squares
from .likelihood.problem import FitSetup
from .likelihood.report_checks import short_run_in
from .likelihood.trajectories import RT, as_reported, band, published_curves
from .observed.points import NO_DAY

START_STATUS = {"converged": 1, "failed": 2, "not_converged": 3}
PRIOR_POINTS = 101
REPORTS_SIMULATED = 500_000


class Runs(NamedTuple):
    """Row 0 is the estimate, and the others are draws."""

    curves: dict[str, np.ndarray]
    values: np.ndarray
    noise: np.ndarray

    @staticmethod
    def chosen(draws: int, most: int) -> np.ndarray:
        """Evenly spaced, since the draws of a chain resemble their neighbours."""
        count = min(draws, most)
        return np.arange(count) * draws // max(count, 1)


def as_dataset(
    setup: FitSetup, loss: Loss, optima: Optima, uncertainty: Uncertainty, runs: Runs
) -> xr.Dataset:
    data, fit, unknowns = setup.data, setup.fit, setup.unknowns
    if "age" in data.places:
        flat = {n: x.reshape(*x.shape[:2], -1) for n, x in runs.curves.items() if n != RT}
        runs = runs._replace(curves=runs.curves | flat)
    method = "pmcmc" if setup.scenario.spec.traits.is_random else fit.intervals
    about = {"level": fit.level, "method": method}
    variables: dict[str, Any] = {
        "estimate": ("parameter", optima.values[0]),
        "lower": ("parameter", uncertainty.ends[0], about),
        "upper": ("parameter", uncertainty.ends[1], about),
        "on_bound": ("parameter", uncertainty.side.astype(np.int8)),
        "draws": (("draw", "parameter"), uncertainty.draws),
        **_starts(loss, optima, uncertainty.agrees),
        **_observed(setup, loss, uncertainty, runs),
        **_posterior(setup, loss, uncertainty),
        **_weekdays(setup, runs.values),
    }
    for name, curves in runs.curves.items():
        variables |= _with_band("curve", name, curves, fit.level)
    basis = start_of(setup, loss, optima, uncertainty, int(data.points.day.max()))
    variables |= as_variables(basis, bool(data.zones))
    time = np.arange(data.span + 1)
    coordinates = {
        "parameter": np.array(unknowns.keys, dtype=object),
        "series": np.array(list(fit.series), dtype=object),
        "date": data.dates.astype("datetime64[s]"),
        "time": time,
        "curve_date": ("time", (data.day_zero + time * ONE_DAY).astype("datetime64[s]")),
        **({"zone": np.array(data.zones, dtype=object)} if data.zones else {}),
    }
    if any(one.weekday for one in fit.series.values()):
        coordinates["weekday"] = np.array(WEEKDAYS, dtype=object)
    if diagnosis := uncertainty.diagnosis:
        each = len(uncertainty.draws) // diagnosis.chains
        coordinates["chain"] = "draw", np.repeat(np.arange(diagnosis.chains), each)
    warnings = [*setup.inputs.warnings, *data.warnings, *uncertainty.warnings]
    warnings += short_run_in(fit, setup.reporting, data, optima.values[0])
    texts = as_attributes(observed=list(fit.series), warnings=warnings)
    return unflattened(xr.Dataset(variables, coordinates, setup.attrs | texts), data.places)


def r_squared(observed: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Over the first axis. NaN where the data do not vary."""
    known = np.isfinite(observed)
    with np.errstate(all="ignore"):
        spread = np.nansum((observed - np.nansum(observed, 0) / known.sum(0)) ** 2, 0)
        return 1 - np.nansum((fitted - observed) ** 2, 0) / np.where(spread > 0, spread, np.nan)


def _median(scores: np.ndarray) -> float:
    return float(np.nanmedian(scores)) if np.isfinite(scores).any() else np.nan


def _starts(loss: Loss, optima: Optima, agrees: np.ndarray) -> dict[str, Any]:
    ran = np.isfinite(optima.objective)
    status = np.where(optima.converged, START_STATUS["converged"], START_STATUS["not_converged"])
    flags = {"flag_values": list(START_STATUS.values()), "flag_meanings": " ".join(START_STATUS)}
    scores = loss.score(loss.points.observed, optima.fitted, optima.objective)
    return {
        "start_estimate": (("start", "parameter"), optima.values),
        "start_loss": ("start", np.where(ran, scores, np.inf)),
        "start_status": (
            "start",
            np.where(ran, status, START_STATUS["failed"]).astype(np.int8),
            flags,
        ),
        "start_agrees": ("start", agrees.astype(np.int8)),
    }


def _with_band(form: str, name: str, runs: np.ndarray, level: float) -> dict[str, Any]:
    dims = ("time", "zone")[: runs.ndim - 1]
    lower, upper = band(runs[1:], [(1 - level) / 2, (1 + level) / 2])
    found = {form: runs[0], f"lower_{form}": lower, f"upper_{form}": upper}
    unbanded = name == RT and np.isnan(lower).all()
    return {f"{key}_{name}": (dims, x) for key, x in found.items() if key == form or not unbanded}


def _posterior(setup: FitSetup, loss: Loss, uncertainty: Uncertainty) -> dict[str, Any]:
    """A sampler's diagnosis, its draws of the noise, and each prior over the range of the draws."""
    if not (diagnosis := uncertainty.diagnosis):
        return {}
    assert isinstance(loss, BySeries)
    unknowns, (low, high) = setup.unknowns, np.quantile(uncertainty.draws, [0.001, 0.999], axis=0)
    ends = np.clip(
        [low - (high - low) / 2, high + (high - low) / 2], unknowns.lower, unknowns.upper
    )
    grid = np.linspace(ends[0], ends[1], PRIOR_POINTS, axis=1)
    prior = np.full(grid.shape, np.nan)
    for place, free in unknowns.declared.items():
        prior[place] = priors.density(free, grid[place])
    found = {
        "r_hat": ("parameter", diagnosis.r_hat),
        "ess": ("parameter", diagnosis.ess),
        "diverged": ("draw", diagnosis.diverged.astype(np.int8)),
        "prior_value": (("parameter", "prior_point"), grid),
        "prior_density": (("parameter", "prior_point"), prior),
    }
    for level in np.flatnonzero(loss.is_fitted):
        name, noise = list(setup.fit.series)[loss.series_of[level]], uncertainty.noise[:, level]
        form, noise = (
            ("dispersion", noise) if loss.level_kinds[level] in COUNTING else ("sd", noise**0.5)
        )
        found[f"draws_{form}_{name}"] = ("draw", noise)
    return found


def _weekdays(setup: FitSetup, values: np.ndarray) -> dict[str, Any]:
    found, level = {}, setup.fit.level
    for name, channel in zip(setup.fit.series, setup.reporting.channels, strict=False):
        if channel.weekdays:
            factors = channel.factors(values)
            rows = factors[0], *band(factors[1:], [(1 - level) / 2, (1 + level) / 2])
            for end, row in zip(("", "lower_", "upper_"), rows, strict=True):
                found[f"{end}weekday_{name}"] = ("weekday", row)
    return found


def _report_band(
    setup: FitSetup, loss: Loss, uncertainty: Uncertainty, model: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """By end and point: where the reports should lie. `model` and `noise` are by draw."""
    good = np.flatnonzero(np.isfinite(model).all(1))
    if not len(good):
        return np.full((2, model.shape[1]), np.nan)
    rows = np.resize(good, np.clip(REPORTS_SIMULATED // model.shape[1], 400, 4000))
    is_plain = isinstance(loss, Squares)
    variances = uncertainty.variances if is_plain else 1 / loss.weights(model, noise)[rows]
    rng, level = np.random.default_rng([setup.scenario.spec.seed, 1]), setup.fit.level
    reports = loss.simulated(model[rows], variances, rng)
    # Ends that are whole numbers would hold far more than `level` of small counts.
    counts = np.isin(loss.kinds, COUNTING)[loss.points.series]
    reports += counts * rng.uniform(-0.5, 0.5, reports.shape)
    ends = np.quantile(reports, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return np.where(counts, np.maximum(ends, loss.points.offset), ends)


def _observed(setup: FitSetup, loss: Loss, uncertainty: Uncertainty, runs: Runs) -> dict[str, Any]:
    data, points, fit, found = setup.data, setup.data.points, setup.fit, {}
    dims = ("date", "zone") if data.zones else ("date",)
    published = published_curves(setup, data.day_zero)
    curves = as_reported(setup, runs.curves, runs.values)
    model = points.read_off([*curves.values()]) + points.offset
    low, high = _report_band(setup, loss, uncertainty, model[1:], runs.noise[1:])
    inside = (low <= points.observed) & (points.observed <= high)
    for number, (name, one) in enumerate(fit.series.items()):
        observed, fitted = (data.on_dates(x, number) for x in (points.observed, model[0]))
        expected, own = curves[name], points.series == number
        found[f"lower_report_{name}"] = (dims, data.on_dates(low, number))
        found[f"upper_report_{name}"] = (dims, data.on_dates(high, number))
        found[f"coverage_{name}"] = ((), inside[own].mean() if np.isfinite(low).all() else np.nan)
        if one.kind in ("increments", "new"):
            found[f"interval_{name}"] = (dims, data.on_dates(points.day - points.since, number))
            totals = (np.where(np.isnan(x), np.nan, np.nancumsum(x, 0)) for x in (observed, fitted))
            found[f"total_r2_{name}"] = ((), _median(r_squared(*totals)))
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
        found[f"r2_{name}"] = ((), _median(by_zone))
        found |= {f"zone_r2_{name}": ("zone", by_zone)} if data.zones else {}
        noise = np.mean(loss.at_points(runs.noise[0])[own])
        if one.loss == "negative_binomial":
            found[f"dispersion_{name}"] = ((), noise)
        elif one.loss != "poisson" and not isinstance(loss, Squares):
            found[f"sd_{name}"] = ((), np.sqrt(noise))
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
