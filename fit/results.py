"""A fit as a dataset: estimates, curves, scores and the fate of each start."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..engine.common.days import ONE_DAY
from ..engine.jobs.runner import Stage
from ..engine.schema.fit import WEEKDAYS
from ..engine.store.attributes import as_attributes
from .data.observations import NO_DAY, Observations
from .forecasting.start import as_variables, start_of
from .methods.inference import Inference, misweighting_at
from .methods.registry import method_name, search_name
from .model.build import FitProblem
from .model.checks import run_in_warnings, share_warnings
from .model.posterior import FitModel
from .model.trajectories import (
    RT,
    band,
    central_quantiles,
    published_curves,
    simulate_curves,
    simulate_reports,
)
from .scoring import keeps_pointwise, likelihood_variables

START_STATUS = {"converged": 1, "failed": 2, "not_converged": 3}
# Of a sampler's many draws, so many are run for the bands.
BAND_DRAWS = 1000
PRIOR_POINTS = 101
# For the band of the reports: about so many in all, in between so many data sets.
REPORTS_SIMULATED = 500_000
DATA_SETS = (400, 4000)

# By name: dimensions, values and any attributes.
Variables = dict[str, Any]


class Runs(NamedTuple):
    """Row 0 is the estimate, and the others are draws."""

    # By name: by run, day and any cells.
    curves: dict[str, np.ndarray]
    values: np.ndarray
    scales: np.ndarray
    # By every draw and observation, where a sampler has more draws than the curves take.
    expected_by_draw: np.ndarray | None


def run_draws(inference: Inference, stage: Stage) -> Runs:
    """With a random engine, the estimate's curves are the mean of the draws'."""
    model = inference.posterior.model
    count = len(inference.draws)
    if inference.paths:
        rows = inference.paths.draw
    else:
        # Evenly spaced, since the draws of a chain resemble their neighbours.
        wanted = min(count, BAND_DRAWS) if inference.diagnosis else count
        rows = np.arange(wanted) * count // max(wanted, 1)
    values = np.vstack([inference.optima.values[:1], inference.draws[rows]])
    scales = np.vstack([inference.optima.scales[:1], inference.draw_scales[rows]])
    if inference.paths:
        curves = {name: np.concatenate([x[:1], x]) for name, x in inference.paths.curves.items()}
    else:
        curves = simulate_curves(model, values, stage)
    if model.scenario.spec.traits.is_random:
        for curve in curves.values():
            curve[0] = _mean_of_known(curve[1:])
    expected_by_draw = None
    if keeps_pointwise(inference) and len(rows) < count:
        expected_by_draw = simulate_reports(inference.posterior, inference.draws, stage)
    return Runs(curves, values, scales, expected_by_draw)


def as_dataset(problem: FitProblem, inference: Inference, runs: Runs) -> xr.Dataset:
    posterior = inference.posterior
    data = posterior.data
    fit = posterior.fit
    estimate = inference.optima.values[0]
    about = {"level": fit.level, "method": method_name(posterior.model.scenario.spec)}
    variables: Variables = {
        "estimate": ("parameter", estimate),
        "lower": ("parameter", inference.ends[0], about),
        "upper": ("parameter", inference.ends[1], about),
        "on_bound": ("parameter", inference.on_bound.astype(np.int8)),
        "draws": (("draw", "parameter"), inference.draws),
        **_starts(inference),
        **_observed(inference, runs),
        **_posterior(inference),
        **_weekdays(inference, runs.values),
        **_common_laws(inference),
    }
    places = _dims_of_locations(posterior.model)
    labels = dict(places)
    for name, curves in runs.curves.items():
        dims = {} if name == RT else posterior.model.dims_of(name)
        labels |= dims
        variables |= _with_band(f"curve_{name}", curves, list(dims), fit.level)
    start = start_of(inference, int(data.observations.day.max()))
    variables |= as_variables(start, places)
    variables |= inference.variables

    engine_warnings = []
    if posterior.model.scenario.spec.traits.is_random:
        engine_warnings = posterior.simulator.engine.warnings(posterior.space.columns(estimate))
    warnings = [
        *problem.warnings,
        *inference.warnings,
        *engine_warnings,
        *run_in_warnings(posterior.model, data.observations, estimate),
        *share_warnings(posterior, inference.optima.expected[0]),
    ]
    attrs = problem.attrs | {"optimiser": search_name(problem.search)}
    attrs |= as_attributes(observed=list(fit.series), warnings=list(dict.fromkeys(warnings)))
    coordinates = _coordinates(inference)
    coordinates |= {dim: np.array(own, dtype=object) for dim, own in labels.items()}
    return xr.Dataset(variables, coordinates, attrs)


def _dims_of_locations(model: FitModel) -> dict[str, list[str]]:
    """Those that all the series share, or else one for the locations of them all."""
    first, *others = map(model.dims_of, model.observation.names)
    return first if all(dims == first for dims in others) else {"location": model.locations}


def r_squared(observed: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Over the first axis. NaN where the data do not vary."""
    with np.errstate(all="ignore"):
        total = np.nansum((observed - _mean_of_known(observed)) ** 2, 0)
        return 1 - np.nansum((fitted - observed) ** 2, 0) / np.where(total > 0, total, np.nan)


def _mean_of_known(array: np.ndarray) -> np.ndarray:
    """Over the first axis. Unlike `nanmean`, it does not warn where nothing is known."""
    with np.errstate(invalid="ignore"):
        return np.nansum(array, 0) / (~np.isnan(array)).sum(0)


def _median(scores: np.ndarray) -> float:
    return float(np.nanmedian(scores)) if np.isfinite(scores).any() else np.nan


def _coordinates(inference: Inference) -> Variables:
    posterior = inference.posterior
    data = posterior.data
    time = np.arange(data.span + 1)
    coordinates = {
        "parameter": np.array(posterior.space.keys, dtype=object),
        "series": np.array(list(posterior.fit.series), dtype=object),
        "date": data.dates.astype("datetime64[s]"),
        "time": time,
        "curve_date": ("time", (data.day_zero + time * ONE_DAY).astype("datetime64[s]")),
    }
    if any(series.weekdays for series in posterior.model.observation.series):
        coordinates["weekday"] = np.array(WEEKDAYS, dtype=object)
    if inference.diagnosis:
        chains = inference.diagnosis.chains
        coordinates["chain"] = "draw", np.repeat(np.arange(chains), len(inference.draws) // chains)
    return coordinates


def _starts(inference: Inference) -> Variables:
    optima = inference.optima
    has_run = np.isfinite(optima.objective)
    status = np.where(optima.converged, START_STATUS["converged"], START_STATUS["not_converged"])
    status = np.where(has_run, status, START_STATUS["failed"])
    flags = {"flag_values": list(START_STATUS.values()), "flag_meanings": " ".join(START_STATUS)}
    loss = inference.posterior.likelihood.reported_loss(optima.expected, optima.objective)
    return {
        "start_estimate": (("start", "parameter"), optima.values),
        "start_loss": ("start", np.where(has_run, loss, np.inf)),
        "start_status": ("start", status.astype(np.int8), flags),
        "start_agrees": ("start", inference.agrees.astype(np.int8)),
    }


def _with_band(name: str, runs: np.ndarray, cells: list[str], level: float) -> Variables:
    dims = "time", *cells
    variables = {name: (dims, runs[0])}
    lower, upper = band(runs[1:], level)
    # For a large state, R_t is found in one run only.
    has_no_band = name == f"curve_{RT}" and np.isnan(runs[2:]).all()
    if not has_no_band:
        variables |= {f"lower_{name}": (dims, lower), f"upper_{name}": (dims, upper)}
    return variables


def _posterior(inference: Inference) -> Variables:
    """A sampler's diagnosis, its draws of the scales, and each prior around the draws."""
    diagnosis = inference.diagnosis
    if not diagnosis:
        return {}
    space = inference.posterior.space
    likelihood = inference.posterior.likelihood
    low, high = np.quantile(inference.draws, [0.001, 0.999], axis=0)
    margin = (high - low) / 2
    first, last = np.clip([low - margin, high + margin], space.lower, space.upper)
    grid = np.linspace(first, last, PRIOR_POINTS, axis=1)
    density = np.full(grid.shape, np.nan)
    for place, key_prior in space.key_priors.items():
        density[place] = np.exp(key_prior.log_prob(grid[place]))

    variables = {}
    if diagnosis.r_hat is not None:
        variables = {"r_hat": ("parameter", diagnosis.r_hat), "ess": ("parameter", diagnosis.ess)}
    variables |= {
        "diverged": ("draw", diagnosis.diverged.astype(np.int8)),
        "prior_value": (("parameter", "prior_point"), grid),
        "prior_density": (("parameter", "prior_point"), density),
    }
    for number, series in enumerate(likelihood.model.series):
        if series.noise.scale_key and not series.stated_scale:
            is_own = likelihood.observations.series == number
            # The mean of its observations' scales is a weighted sum of a draw's.
            weights = inference.report_scales(np.eye(len(likelihood.series_of)))[:, is_own].mean(1)
            scales = inference.draw_scales[:, weights > 0] @ weights[weights > 0]
            name = f"draws_{series.noise.scale_key}_{series.name}"
            variables[name] = "draw", series.noise.stated(scales)
    return variables


def _common_laws(inference: Inference) -> Variables:
    """Of each pooled key: the median and the central interval of its prior, at the estimate."""
    posterior = inference.posterior
    groups = posterior.space.prior.pooling
    if not groups:
        return {}
    shares = np.array([0.5, *central_quantiles(posterior.fit.level)])
    laws = np.full((len(shares), len(posterior.space.keys)), np.nan)
    for group in groups:
        law = group.at(inference.optima.values[0]).distribution()
        laws[:, group.keys.argmax(1)] = law.ppf(shares[:, None])
    names = "law_median", "law_lower", "law_upper"
    return {name: ("parameter", values) for name, values in zip(names, laws, strict=True)}


def _weekdays(inference: Inference, values: np.ndarray) -> Variables:
    variables = {}
    for series in inference.posterior.model.observation.series:
        if series.weekdays:
            factors = series.weekday_factors(values)
            lower, upper = band(factors[1:], inference.posterior.fit.level)
            variables[f"weekday_{series.name}"] = "weekday", factors[0]
            variables[f"lower_weekday_{series.name}"] = "weekday", lower
            variables[f"upper_weekday_{series.name}"] = "weekday", upper
    return variables


def _report_band(inference: Inference, expected: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """By end and observation: the posterior predictive interval. The arguments are by draw."""
    posterior = inference.posterior
    observations = posterior.observations
    good = np.flatnonzero(np.isfinite(expected).all(1))
    if not len(good):
        return np.full((2, observations.size), np.nan)
    rows = np.resize(good, np.clip(REPORTS_SIMULATED // observations.size, *DATA_SETS))
    rng = np.random.default_rng([posterior.model.scenario.spec.seed, 1])
    own_scales = inference.report_scales(scales[rows])
    reports = posterior.likelihood.sample(expected[rows], own_scales, rng)
    # Ends that are whole numbers would hold far more than `level` of small counts.
    is_count = posterior.likelihood.where_noise(lambda noise: noise.is_count)
    reports += is_count * rng.uniform(-0.5, 0.5, reports.shape)
    ends = np.quantile(reports, central_quantiles(posterior.fit.level), axis=0)
    return np.where(is_count, np.maximum(ends, observations.offset), ends)


def _observed(inference: Inference, runs: Runs) -> Variables:
    """All that is by observed series."""
    posterior = inference.posterior
    data = posterior.data
    observations = data.observations
    published = published_curves(posterior.model)
    reported = posterior.model.reported(runs.curves, runs.values)
    expected = posterior.likelihood.expected_from(reported, runs.values)
    low, high = _report_band(inference, expected[1:], runs.scales[1:])
    is_covered = (low <= observations.observed) & (observations.observed <= high)

    by_draw = runs.expected_by_draw
    if by_draw is None and keeps_pointwise(inference):
        by_draw = expected[1:]
    variables = likelihood_variables(inference, expected[0], by_draw)
    for number, (name, series) in enumerate(posterior.fit.series.items()):
        cells = list(posterior.model.dims_of(name))
        dims = "date", *cells
        observed = data.on_dates(observations.observed, number)
        coverage = is_covered[observations.series == number].mean()
        variables[f"lower_report_{name}"] = dims, data.on_dates(low, number)
        variables[f"upper_report_{name}"] = dims, data.on_dates(high, number)
        variables[f"coverage_{name}"] = (), coverage if np.isfinite(low).all() else np.nan
        if series.truncation:
            completeness = posterior.likelihood.completeness(runs.values[0])
            variables[f"completeness_{name}"] = dims, data.on_dates(completeness, number)
        if series.is_count:
            fitted = data.on_dates(expected[0], number)
            curves = np.diff(reported[number], axis=1, prepend=np.nan)
            total_r2 = r_squared(_running_total(observed), _running_total(fitted))
            variables[f"interval_{name}"] = dims, data.on_dates(observations.interval, number)
            variables[f"total_r2_{name}"] = (), _median(total_r2)
        else:
            curves = reported[number] + _offsets(observations, number, reported[number])
            fitted = curves[0, data.days]
        variables |= _with_band(f"expected_{name}", curves, cells, posterior.fit.level)

        about = {"column": series.column, "kind": series.kind}
        if series.out_of:
            about["out_of"] = series.out_of
        if series.detection_limit is not None:
            about["detection_limit"] = series.detection_limit
            fitted = np.maximum(fitted, series.detection_limit)
        r2_by_zone = r_squared(observed, fitted)
        variables[f"observed_{name}"] = dims, observed, about
        variables[f"fitted_{name}"] = dims, fitted
        variables[f"rmse_{name}"] = (), np.sqrt(np.nanmean((fitted - observed) ** 2))
        # Over zones, one R² of all the data would mostly say that large zones have more cases.
        variables[f"r2_{name}"] = (), _median(r2_by_zone)
        if cells:
            first_axis = next(iter(data.resolutions[name].labels))
            variables[f"{first_axis}_r2_{name}"] = cells, r2_by_zone
        variables |= _scale(inference, number)
        source = posterior.model.scenario.model.spec.published
        if source and name in published:
            r2 = float(r_squared(observed, published[name][data.days]))
            about = {"source": source.source, "r2": r2}
            variables[f"published_{name}"] = "time", published[name], about
    return variables


def _scale(inference: Inference, number: int) -> Variables:
    """One series' `sd` or `dispersion` at the estimate, averaged over its reports."""
    posterior = inference.posterior
    likelihood = posterior.likelihood
    series = likelihood.model.series[number]
    if not series.noise.scale_key:
        return {}
    scales = likelihood.at_observations(inference.optima.scales[0])
    scales = scales * misweighting_at(posterior, inference.optima)
    stated = series.noise.stated(scales[posterior.observations.series == number].mean())
    about = {"from_residuals": 1} if likelihood.model.shares_variance else {}
    return {f"{series.noise.scale_key}_{series.name}": ((), stated, about)}


def _running_total(counts: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(counts), np.nan, np.nancumsum(counts, 0))


def _offsets(observations: Observations, series: int, runs: np.ndarray) -> np.ndarray:
    """By run, 1 and any cells: what lifts a running total to the first one reported."""
    by_zone = runs.reshape(*runs.shape[:2], -1)
    offsets = np.zeros((len(runs), 1, by_zone.shape[2]))
    own = observations.take((observations.series == series) & (observations.since != NO_DAY))
    offsets[:, 0, own.cell] = own.offset - by_zone[:, own.since, own.cell]
    return offsets.reshape(len(runs), 1, *runs.shape[2:])
