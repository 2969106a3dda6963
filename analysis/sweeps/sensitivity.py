"""Sobol indices: the shares of a result's variance that each swept key accounts for."""

import numpy as np
import xarray as xr
from scipy.stats import sobol_indices

from ...engine.common.errors import InputError
from ...engine.store.attributes import StoreMetadata
from ...kernels.compartmental.system import Status
from . import selection
from .selection import View

LEVEL = 0.9
RESAMPLES = 200
ORDERS = {"first_order": "alone", "total_order": "with its interactions"}


def indices(results: xr.Dataset, view: View) -> xr.Dataset:
    """For each summary, or the one in `show`. Replicates are averaged first."""
    scenario, keys = StoreMetadata(results).scenario, StoreMetadata(results).swept
    if not scenario["sweep"]["sensitivity"]:
        raise InputError('this needs a sweep with design = "sobol" and sensitivity = true')
    shape = scenario["sweep"]["samples"], len(keys) + 2, scenario["replicates"]
    if missing := int(np.prod(shape) - (results["status"].values == Status.GOOD).sum()):
        raise InputError(
            f"{missing:,} runs are missing or failed, and leaving them out would bias the indices"
        )
    names = [name for name in selection.variables(results, view.show) if results[name].ndim == 1]
    if not names:
        raise InputError("this takes one number a run: ask in [output] for a peak or a final value")

    def estimate(values: np.ndarray) -> np.ndarray:
        if np.ptp(values) == 0 or not np.isfinite(values).all():
            return np.full((2, len(keys)), np.nan)
        # SciPy centres its arguments in place.
        given = {
            "f_A": values[None, :, 0].copy(),
            "f_B": values[None, :, 1].copy(),
            "f_AB": values.T[2:, None].copy(),
        }
        found = sobol_indices(func=given, n=len(values))  # pyright: ignore[reportArgumentType]
        return np.reshape([found.first_order, found.total_order], (2, -1))

    rows, rng = [], np.random.default_rng(0)
    for name in names:
        values = results[name].values.reshape(shape).mean(2)
        again = [estimate(rng.choice(values, len(values))) for _ in range(RESAMPLES)]
        rows.append(
            [estimate(values), *np.quantile(again, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0)]
        )
    variables = {
        f"{order}{end}": (("result", "key"), np.array(rows)[:, which, number])
        for number, order in enumerate(ORDERS)
        for which, end in enumerate(("", "_lower", "_upper"))
    }
    coordinates = {"result": np.array(names, dtype=object), "key": np.array(keys, dtype=object)}
    return xr.Dataset(variables, coordinates, {"level": LEVEL})
