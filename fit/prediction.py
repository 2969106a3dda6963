"""`forecast`: from a stored fit, or from a scenario that is fitted first."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..engine.common import hardware
from ..engine.common.days import ONE_DAY
from ..engine.common.errors import InputError, located
from ..engine.common.files import sha256
from ..engine.common.printing import raise_warnings
from ..engine.common.progress import listening
from ..engine.io.inputs import Inputs
from ..engine.jobs.runner import Runner
from ..engine.population.resolution import places_among
from ..engine.scenario.scenario import Scenario, as_scenario
from ..engine.schema.engines import traits_of
from ..engine.schema.forecast import Forecast
from ..engine.store.attributes import StoreMetadata
from ..engine.store.read import as_results
from .calibration import calibrate
from .data.case_data import leading
from .data.case_table import open_case_table
from .forecasting import quantiles
from .forecasting.batch import build_batch, require_forecastable
from .forecasting.hubs import read_tasks
from .forecasting.origins import by_date
from .forecasting.predictive import BLEND, sample_forecasts, why_no_forecast
from .forecasting.start import stored_start
from .forecasting.targets import NEW, WEEK, ForecastTargets, Target, build_targets, check_horizon
from .model.build import build_model
from .model.posterior import FitModel


def forecast(
    fit: xr.Dataset | Scenario | str | Path,
    *,
    horizon: int = 14,
    changes: Mapping[str, Any] | None = None,
    progress: Callable[[str], object] | bool | None = None,
) -> xr.Dataset:
    """Forecast what will be reported after the last data.

    Args:
        fit: What `calibrate` returned, or the path of its store; or a scenario to fit first.
        horizon: The days ahead.
        changes: New values for the keys of `[forecast]`, as in `{"forecast.period": "week"}`.
        progress: `True` shows a bar. A function is called with each stage of a fit.

    Returns:
        `value`, over `model`, `origin`, `target`, `horizon`, `location` and `quantile`.

    Examples:
        >>> from epibatch.fit import calibrate
        >>> from epibatch.engine import Scenario
        >>> ill = [round(500 * 0.9**day) for day in range(30)]
        >>> rows = [f"2030-01-{day + 1:02},{count}" for day, count in enumerate(ill)]
        >>> _ = Path("generated.csv").write_text("\\n".join(["date,I", *rows]))
        >>> fit = {"data": "generated.csv", "observe": {"I": "I"}}
        >>> fit["free"] = {"gamma": {"min": 0.01, "max": 1}}
        >>> keys = {"population": 500, "initial": {"I": 500}, "fit": fit}
        >>> scenario = Scenario(model="sir", **keys)
        >>> ahead = forecast(calibrate(scenario), horizon=7)["value"]
        >>> round(ahead.sel(horizon=7, quantile=0.5).item())
        11
    """
    check_horizon(horizon)
    changes = changes or {}
    for key in changes:
        if key.partition(".")[0] != "forecast":
            raise InputError(f"changes: {key} is no key of [forecast]")
    is_scenario = isinstance(fit, Scenario) or (isinstance(fit, str | Path) and Path(fit).is_file())
    if is_scenario:
        scenario = as_scenario(fit).replace(changes)  # pyright: ignore[reportArgumentType]
        with located(scenario.origin):
            require_forecastable(scenario)
        spec = scenario.spec.fit
        if spec and (spec.separately or any(table.has_versions for table, _ in spec.tables)):
            with listening(progress) as listener, hardware.computing("float64"):
                return _as_a_batch(scenario, horizon, Runner(listener=listener))
        fit = calibrate(scenario, progress=progress)
    return _from_fit(as_results(fit), horizon, changes)  # pyright: ignore[reportArgumentType]


def can_be_forecast(fit: xr.Dataset) -> bool:
    """Whether a stored fit has draws, and for a random engine the states to go on from."""
    is_random = traits_of(StoreMetadata(fit).scenario).is_random
    return fit.sizes.get("draw", 0) > 0 and ("basis_state" in fit or not is_random)


def _as_a_batch(scenario: Scenario, horizon: int, runner: Runner) -> xr.Dataset:
    """From the last report, as the last origin of a backtest would be."""
    with located(scenario.origin):
        table = open_case_table(scenario)
        data = table.read()
        spec = scenario.spec.forecast or Forecast()
        tasks = read_tasks(spec.hub, table.inputs)
    levels = tasks and tasks.levels
    targets = build_targets(table.fit, spec, horizon, data.leading_dates, levels=levels)
    origins = data.day_zero + data.unpooled.day.max(keepdims=True) * ONE_DAY
    batch = build_batch(scenario, table, targets, origins, is_past=False)
    values, failures = batch.forecast(runner.unkept_stage("fitting and forecasting"))
    warnings = [*batch.problem.warnings, *batch.failure_warnings(failures)]
    raise_warnings([*warnings, *targets.warnings])
    return quantiles.as_dataset(
        "forecast",
        values.swapaxes(0, 1),
        targets,
        models=batch.models,
        origins=origins,
        locations=data.locations,
        history_dates=data.dates,
        history=by_date(data, table.fit, targets),
        fit_attrs=batch.problem.attrs,
        warnings=warnings,
        tasks=tasks,
    )


def _from_fit(fit: xr.Dataset, horizon: int, changes: Mapping[str, Any]) -> xr.Dataset:
    if fit.attrs["kind"] != "fit":
        raise InputError(f"a forecast starts from a fit, and this is a {fit.attrs['kind']}")
    if "draws" not in fit:
        raise InputError("this fit holds no draws. Fit it again, with --overwrite.")
    about = StoreMetadata(fit)
    day_zero = fit["curve_date"].values[0].astype("datetime64[D]")
    scenario = Scenario.stored(about.scenario, about.model, about.paths, about.objects)
    scenario = scenario.replace({"start": day_zero.item(), "sweep": {}, **changes})
    assert scenario.spec.fit
    if reason := why_no_forecast(scenario.spec):
        raise InputError(reason)
    if scenario.spec.traits.is_random and "basis_state" not in fit:
        raise InputError(
            "this fit keeps no states of its filter to go on from. Fit it again, with --overwrite."
        )

    spec = scenario.spec.forecast or Forecast()
    dates = fit["date"].values.astype("datetime64[D]")
    has_report = [
        fit[f"observed_{x}"].notnull().values.reshape(len(dates), -1).any(1) for x in about.observed
    ]
    tasks = read_tasks(spec.hub, Inputs(scenario.find, scenario.spec.files))
    rhythm = leading(dates, np.array(has_report))
    targets = build_targets(scenario.spec.fit, spec, horizon, rhythm, levels=tasks and tasks.levels)
    last_day = int(fit["basis_day"].values[np.isfinite(fit["basis_value"].values)].max())
    origin = day_zero + last_day * ONE_DAY
    is_week_under_way = targets.ends(origin)[targets.past] < targets.length
    if "basis_daily" not in fit and (spec.blend or is_week_under_way):
        raise InputError(
            "this fit keeps no recent reports, which a blend and a week under way need. "
            "Fit it again, with --overwrite."
        )

    model = _model_of(scenario, about, last_day + targets.days, day_zero)
    rng = np.random.default_rng(scenario.spec.seed)
    with hardware.computing("float64"):
        by_model = sample_forecasts(model, stored_start(fit, model), targets, origin, rng)
    values = [
        [quantiles.summarised(x, targets.levels, spec.samples) for x in by_target]
        for by_target in by_model
    ]
    raise_warnings(targets.warnings)
    return quantiles.as_dataset(
        "forecast",
        np.array(values)[:, None],
        targets,
        models=[scenario.model.name, BLEND][: len(values)],
        origins=np.array([origin]),
        locations=model.locations,
        history_dates=dates,
        history=np.array([_history(fit, model, target, targets) for target in targets.targets]),
        fit_attrs=fit.attrs,
        warnings=about.warnings,
        tasks=tasks,
    )


def _model_of(
    scenario: Scenario, about: StoreMetadata, days: int, day_zero: np.datetime64
) -> FitModel:
    """The case data are not needed again, but any zones, mobility and ages are."""
    inputs = Inputs(scenario.find, scenario.spec.files)
    with located("the fit's scenario"):
        model = build_model(scenario, days, inputs, day_zero, about.groups)
    for name, path in inputs.paths.items():
        if sha256(path) != about.inputs[name]:
            raise InputError(f"{path} has changed since the fit. Fit again, with --overwrite.")
    return model


def _history(
    fit: xr.Dataset, model: FitModel, target: Target, targets: ForecastTargets
) -> np.ndarray:
    """By date and location, in the target's unit. NaN where the fit keeps another form."""
    observed = fit[f"observed_{target.series}"]
    interval = fit.get(f"interval_{target.series}")
    holds_new_counts = interval is not None
    if holds_new_counts != (target.form == NEW):
        observed = observed * np.nan
    elif interval is not None:
        is_mostly_daily = (interval == 1).sum() > interval.count() / 2
        if targets.length == WEEK and is_mostly_daily:
            observed = observed.where(interval == 1).rolling(date=WEEK).sum()
        else:
            observed = observed / interval * targets.length
    history = np.full((fit.sizes["date"], len(model.locations) or 1), np.nan)
    places = places_among(model.resolutions[target.series], model.locations)
    history[:, places] = observed.values.reshape(len(history), -1)
    return history
