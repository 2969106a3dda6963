"""A posterior in the form that ArviZ takes."""

import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..engine.common.errors import InputError
from ..engine.store.attributes import StoreMetadata
from ..engine.store.read import as_results

NOT_INSTALLED = 'ArviZ is not installed: pip install "epibatch[arviz]"'


def to_arviz(fit: xr.Dataset | str | Path) -> Any:
    """Hand a fit's posterior to ArviZ, which the extra `arviz` installs.

    Args:
        fit: What `calibrate` returned after NUTS, particle MCMC or ABC, or its store's path.

    Returns:
        A variable for each key, the divergences, the data and the log-likelihood of each
        observation: an `xarray.DataTree` with ArviZ 1, and an `arviz.InferenceData` before it.

    Examples:
        >>> from epibatch.engine import Scenario
        >>> from epibatch.fit import calibrate
        >>> ill = [round(500 * 0.9**day) for day in range(10)]
        >>> rows = [f"2030-01-{day + 1:02},{count}" for day, count in enumerate(ill)]
        >>> _ = Path("generated.csv").write_text("\\n".join(["date,I", *rows]))
        >>> fit = {"data": "generated.csv", "observe": {"I": "I"}, "loss": "poisson"}
        >>> fit |= {"intervals": "nuts", "free": {"gamma": {"min": 0.01, "max": 1}}}
        >>> scenario = Scenario(model="sir", population=500, initial={"I": 500}, fit=fit)
        >>> to_arviz(calibrate(scenario)).posterior["gamma"].shape
        (4, 1000)
    """
    result = as_results(fit)
    if "chain" not in result.coords:
        raise InputError('this holds no posterior. Fit with intervals = "nuts".')
    by_chain = int(result["chain"].max()) + 1, -1
    keys = result["parameter"].values.tolist()
    draws = dict(zip(keys, result["draws"].values.T, strict=True))
    for name in map(str, result.data_vars):
        if name.startswith("draws_"):
            draws[name.removeprefix("draws_")] = result[name].values
    groups = {
        "posterior": {name: values.reshape(by_chain) for name, values in draws.items()},
        "sample_stats": {"diverging": result["diverged"].values.reshape(by_chain).astype(bool)},
    }
    if "point_log_likelihood" in result:
        pointwise = result["point_log_likelihood"].values.astype(float)
        groups["log_likelihood"] = {"reports": pointwise.reshape(*by_chain, pointwise.shape[1])}
    observed = xr.Dataset(
        {name: result[f"observed_{name}"] for name in StoreMetadata(result).observed}
    )
    data = _from_groups(groups)
    if _is_before_1():
        data.add_groups(observed_data=observed)
    else:
        data["observed_data"] = observed
    return data


def has_arviz() -> bool:
    return find_spec("arviz") is not None


def leave_one_out(pointwise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By observation: its PSIS-LOO log predictive density, and Pareto's k (Vehtari et al. 2017).

    `pointwise` is the log-likelihood by draw and observation.
    """
    draws = len(pointwise)
    largest_weights = np.sort(-pointwise, 0)[-int(min(draws / 5, 3 * draws**0.5)) :]
    # ArviZ 1 refuses a flat tail. As in ArviZ 0, it is not smoothed, and its k is infinite.
    has_tail = np.ptp(largest_weights, axis=0) > 1e-12
    densities = np.log(draws) - np.logaddexp.reduce(-pointwise, 0)
    pareto_k = np.full(len(densities), np.inf)
    if has_tail.any():
        densities[has_tail], pareto_k[has_tail] = _smoothed(pointwise[:, has_tail])
    return densities, pareto_k


def _smoothed(pointwise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    data = _from_groups(
        {
            "posterior": {"total": pointwise.sum(1)[None]},
            "log_likelihood": {"reports": pointwise[None]},
        }
    )
    # The caller reports a large k in its own words.
    with warnings.catch_warnings(action="ignore"):
        found = _arviz().loo(data, pointwise=True, reff=1.0)
    densities = found.loo_i if _is_before_1() else found.elpd_i
    return np.asarray(densities), np.asarray(found.pareto_k)


def _arviz() -> Any:
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            import arviz
    except ImportError:
        raise InputError(NOT_INSTALLED) from None
    return arviz


def _is_before_1() -> bool:
    return _arviz().__version__.startswith("0.")


def _from_groups(groups: dict[str, Any]) -> Any:
    return _arviz().from_dict(**groups) if _is_before_1() else _arviz().from_dict(groups)
