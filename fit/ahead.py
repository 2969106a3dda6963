"""`forecast`: from a stored fit, or from a scenario that is fitted first."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..engine.common import hardware
from ..engine.common.days import ONE_DAY
from ..engine.common.errors import InputError, located
from ..engine.common.files import sha256
from ..engine.common.printing import raise_warnings
from ..engine.common.progress import reporting
from ..engine.io.inputs import Inputs
from ..engine.scenario.scenario import Scenario, as_scenario
from ..engine.schema.forecast import Forecast
from ..engine.store.attributes import About
from ..engine.store.places import flattened
from ..engine.store.read import as_results
from .calibration import calibrate
from .forecasting import quantiles
from .forecasting.batch import Batch
from .forecasting.origins import by_date
from .forecasting.predictive import BLEND, forecasts, require_smooth, stored_start
from .forecasting.targets import NEW, WEEK, Outlook, Target, check_horizon
from .inference.multistart import Progress
from .likelihood.problem import Fittable, checked_register


def forecast(
    fit: xr.Dataset | Scenario | str | Path,
    *,
    horizon: int = 14,
    changes: Mapping[str, Any] | None = None,
    progress: Progress | bool | None = None,
) -> xr.Dataset:
    """Forecast what will be reported after the last data.

    Args:
        fit: What `calibrate` returned, or the path of its store; or a scenario to fit first.
        horizon: The days ahead.
        changes: New values for the keys of `[forecast]`, as in `{"forecast.period": "week"}`.
        progress: `True` shows a bar. A function is called with the name of each stage of a fit.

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
    for key in (key for key in changes or {} if key.partition(".")[0] != "forecast"):
        raise InputError(f"changes: {key} is no key of [forecast]")
    if isinstance(fit, Scenario) or (not isinstance(fit, xr.Dataset) and Path(fit).is_file()):
        scenario = as_scenario(fit).replace(changes or {})
        if scenario.spec.fit and (scenario.spec.fit.separately or scenario.spec.fit.as_of):
            with reporting(progress) as report:
                return _as_a_batch(scenario, horizon, report)
        fit = calibrate(scenario, progress=progress)
    return _from_fit(flattened(as_results(fit)), horizon, changes or {})


def _as_a_batch(scenario: Scenario, horizon: int, report: Progress) -> xr.Dataset:
    """From the last report, as the last origin of a backtest would be."""
    spec, fit = scenario.spec.forecast or Forecast(), scenario.spec.fit
    assert fit
    with located(scenario.origin):
        register = checked_register(scenario)
        data = register.read()
    outlook = Outlook.of(fit, spec, horizon, data.dates)
    origin = data.day_zero + data.unpooled.day.max(keepdims=True) * ONE_DAY
    batch = Batch(scenario, register, outlook, origin, is_past=False)
    made = batch.made(np.arange(1), report)
    notes = [*register.inputs.warnings, *data.warnings, *batch.on_troubles(made.troubles)]
    raise_warnings([*notes, *outlook.notes])
    labels, history = (batch.models, origin, data.zones), (data.dates, by_date(data, fit, outlook))
    values, about = made.values.swapaxes(0, 1), batch.setup.attrs
    return quantiles.as_dataset("forecast", values, outlook, labels, history, about, notes)


def _from_fit(result: xr.Dataset, horizon: int, changes: Mapping[str, Any]) -> xr.Dataset:
    if result.attrs["kind"] != "fit":
        raise InputError(f"a forecast starts from a fit, and this is a {result.attrs['kind']}")
    if "draws" not in result:
        raise InputError("this fit holds no draws. Fit it again, with --overwrite.")
    about, dates = About(result), result["date"].values.astype("datetime64[D]")
    day_zero = result["curve_date"].values[0].astype("datetime64[D]")
    scenario = Scenario.stored(about.scenario, about.model, about.paths, about.objects)
    scenario = scenario.replace({"start": day_zero.item(), "sweep": {}, **changes})
    spec, fit = scenario.spec.forecast or Forecast(), scenario.spec.fit
    assert fit
    outlook = Outlook.of(fit, spec, horizon, dates)
    day = int(result["basis_day"].values[np.isfinite(result["basis_value"].values)].max())
    origin = day_zero + day * ONE_DAY
    if "basis_daily" not in result and (spec.blend or outlook.ends(origin)[0] < outlook.length):
        raise InputError(
            "this fit keeps no recent reports, which a blend and a week under way need. "
            "Fit it again, with --overwrite."
        )
    fittable = _fittable(scenario, about, day + outlook.days, day_zero)
    require_smooth(fittable)
    rng = np.random.default_rng(scenario.spec.seed)
    with hardware.computing("float64"):
        samples = forecasts(fittable, stored_start(result, fittable), outlook, (day, origin), rng)
    values = np.array([[quantiles.summarised(x, spec.samples) for x in one] for one in samples])
    zones = result["zone"].values.tolist() if "zone" in result.dims else []
    raise_warnings(outlook.notes)
    return quantiles.as_dataset(
        "forecast",
        values[:, None],
        outlook,
        ([scenario.model.name, BLEND][: len(values)], np.array([origin]), zones),
        (dates, np.array([_history(result, target, outlook) for target in outlook.targets])),
        result.attrs,
        about.warnings,
    )


def _fittable(scenario: Scenario, about: About, days: int, day_zero: np.datetime64) -> Fittable:
    """The case data are not needed again, but any zones, mobility and ages are."""
    with located("the fit's scenario"):
        fittable = Fittable(scenario, days, Inputs(scenario.find, scenario.spec.files), day_zero)
    for name, path in fittable.inputs.paths.items():
        if sha256(path) != about.inputs[name]:
            raise InputError(f"{path} has changed since the fit. Fit again, with --overwrite.")
    return fittable


def _history(result: xr.Dataset, target: Target, outlook: Outlook) -> np.ndarray:
    """By date and zone, in the target's unit. NaN where the fit keeps the data in another form."""
    observed = result[f"observed_{target.series}"]
    if (interval := result.get(f"interval_{target.series}")) is None:
        observed = observed * (np.nan if target.form == NEW else 1)
    elif target.form != NEW:
        observed = observed * np.nan
    elif outlook.length == WEEK and (interval == 1).sum() > interval.count() / 2:
        observed = observed.where(interval == 1).rolling(date=WEEK).sum()
    else:
        observed = observed / interval * outlook.length
    return observed.values.reshape(result.sizes["date"], -1)
