"""A forecast from a fit."""

from pathlib import Path

import numpy as np
import xarray as xr

from ...engine.common import hardware
from ...engine.common.errors import InputError, located
from ...engine.common.files import sha256
from ...engine.io.inputs import Inputs
from ...engine.scenario.scenario import Scenario
from ...engine.store.attributes import About
from ...engine.store.places import flattened
from ...engine.store.read import as_results
from ..likelihood.problem import Fittable
from . import quantiles
from .predictive import ForecastStart, paths, require_smooth


def forecast(fit: xr.Dataset | str | Path, *, horizon: int = 14) -> xr.Dataset:
    """Forecast what will be reported after a fit's last data.

    Args:
        fit: What `calibrate` returned, or the path of its store.
        horizon: The days ahead.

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
    quantiles.check_horizon(horizon)
    result = flattened(as_results(fit))
    if result.attrs["kind"] != "fit":
        raise InputError(f"a forecast starts from a fit, and this is a {result.attrs['kind']}")
    if "draws" not in result:
        raise InputError("this fit holds no draws. Fit it again, with --overwrite.")
    zones = result["zone"].values.tolist() if "zone" in result.dims else []
    stored = [
        result[f"basis_{field}"].values.reshape(result.sizes["series"], -1)
        for field in ForecastStart._fields[1:]
    ]
    origin = int(stored[0][np.isfinite(stored[1])].max())
    fittable = _fittable(result, origin + horizon)
    require_smooth(fittable)
    # Knots that the fit did not reach are filled in by the walk.
    known = dict(zip(result["parameter"].values.tolist(), result["draws"].values.T, strict=True))
    draws = np.column_stack(
        [known.get(key, np.full(result.sizes["draw"], np.nan)) for key in fittable.unknowns.keys]
    )
    rng = np.random.default_rng(fittable.scenario.spec.seed)
    with hardware.computing("float64"):
        samples = paths(fittable, ForecastStart(draws, *stored), origin, horizon, rng)
    values = np.array([quantiles.quantiles_of(one) for one in samples.values()])
    day = result["curve_date"].values[0].astype("datetime64[D]") + origin
    targets = [quantiles.target_name(*key) for key in samples]
    history = np.array([_history(result, *key) for key in samples])
    return quantiles.as_dataset(
        "forecast",
        values[None, None],
        ([fittable.scenario.model.name], [day], targets, zones),
        (result["date"].values, history),
        result.attrs,
        About(result).warnings,
    )


def _fittable(result: xr.Dataset, days: int) -> Fittable:
    """The case data are not needed again, but any zones, mobility and ages are."""
    start = result["curve_date"].values[0].astype("datetime64[D]").item()
    about = About(result)
    scenario = Scenario.stored(about.scenario, about.model, about.paths)
    scenario = scenario.replace({"start": start, "sweep": {}})
    with located("the fit's scenario"):
        inputs = Inputs(scenario.find, scenario.spec.files)
        fittable = Fittable(scenario, days, inputs, np.datetime64(start, "D"))
    for name, path in fittable.inputs.paths.items():
        if sha256(path) != about.inputs[name]:
            raise InputError(f"{path} has changed since the fit. Fit again, with --overwrite.")
    return fittable


def _history(result: xr.Dataset, name: str, form: str) -> np.ndarray:
    observed = result[f"observed_{name}"]
    if f"interval_{name}" in result:
        observed = observed / result[f"interval_{name}"] * (1 if form == "inc" else np.nan)
    return observed.values.reshape(result.sizes["date"], -1)
