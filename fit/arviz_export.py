"""A posterior in the form that ArviZ takes."""

from pathlib import Path
from typing import Any

import xarray as xr

from ..engine.common.errors import InputError
from ..engine.store.attributes import StoreMetadata
from ..engine.store.read import as_results


def to_arviz(fit: xr.Dataset | str | Path) -> Any:
    """Hand a fit's posterior to ArviZ, which the extra `arviz` installs.

    Args:
        fit: What `calibrate` returned after NUTS, particle MCMC or ABC, or its store's path.

    Returns:
        A variable for each key, the divergences and the data: an `xarray.DataTree` with ArviZ 1,
        and an `arviz.InferenceData` with earlier releases.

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
    try:
        import arviz
    except ImportError:
        raise InputError('ArviZ is not installed: pip install "epibatch[arviz]"') from None
    # Its arguments changed with ArviZ 1.
    from_dict: Any = arviz.from_dict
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
    observed = xr.Dataset(
        {name: result[f"observed_{name}"] for name in StoreMetadata(result).observed}
    )
    if arviz.__version__.startswith("0."):
        inference_data = from_dict(**groups)
        inference_data.add_groups(observed_data=observed)
        return inference_data
    tree = from_dict(groups)
    tree["observed_data"] = observed
    return tree
