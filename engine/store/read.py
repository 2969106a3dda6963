"""Opening what was stored."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..common.errors import InputError
from .attributes import FORMAT, StoreMetadata
from .damage import CheckedStore, Inspection
from .publish import checked_attributes

DATES = ("date", "curve_date", "point_date", "origin", "target_end_date")


def open_results(path: str | Path, *, unstack: bool = False) -> xr.Dataset:
    """Open a stored sweep, fit, backtest or plan.

    Args:
        path: The store.
        unstack: Whether to load a grid with one dimension for each swept key, in place of `run`.

    Returns:
        A dataset whose values are read when they are needed.

    Raises:
        InputError: If a file of the store is missing or damaged; now, or when it comes to be read.

    Examples:
        >>> from epibatch.engine import Scenario, run
        >>> sweep = {"values": {"beta": [0.1, 0.3], "gamma": [0.05, 0.1, 0.2]}}
        >>> _ = run(Scenario(model="sir", days=30, sweep=sweep), "grid.zarr")
        >>> open_results("grid.zarr", unstack=True)["I"].dims
        ('beta', 'gamma', 'time')
    """
    path = Path(path)
    inspection = Inspection(path, checked_attributes(path))
    inspection.require_whole()
    results = open_location(CheckedStore.of(inspection))
    return unstack_grid(results) if unstack else results


def as_results(results: xr.Dataset | str | Path) -> xr.Dataset:
    if not isinstance(results, xr.Dataset):
        return open_results(results)
    if results.attrs.get("format") != FORMAT:
        raise InputError("this dataset was not made by epibatch, or has lost its attributes")
    return results


def open_location(location: Any) -> xr.Dataset:
    options: dict[str, Any] = {"consolidated": False, "chunks": None, "zarr_format": 3}
    results = xr.open_zarr(location, drop_variables=["run"], decode_times=False, **options)
    for name in [name for name in DATES if name in results.variables]:
        results[name] = _as_dates(results[name].variable)
    # The runs count from 0, so their index need not be read into memory.
    return (
        results.assign_coords(run=pd.RangeIndex(results.sizes["run"]))
        if "run" in results.dims
        else results
    )


def _as_dates(stored: xr.Variable) -> xr.Variable:
    """In nanoseconds, as xarray gives them; but those reach only from 1678 to 2262."""
    dates = xr.coders.CFDatetimeCoder(time_unit="s").decode(stored).load()
    years = dates.values.astype("datetime64[Y]").astype(int) + 1970
    return dates.astype("datetime64[ns]") if 1678 <= years.min() <= years.max() < 2262 else dates


def unstack_grid(results: xr.Dataset) -> xr.Dataset:
    if results.attrs["kind"] != "sweep":
        raise InputError(f"only a sweep can be unstacked, and this is a {results.attrs['kind']}")
    if (design := StoreMetadata(results).scenario["sweep"]["design"]) != "grid":
        raise InputError(f"only a grid can be unstacked, and this design is {design}")
    about = StoreMetadata(results)
    keys = [*about.swept, "replicate"]
    if about.scenarios:
        grid = about.swept[len(about.swept) - 1 - len(about.scenario["sweep"]["values"]) : -1]
        keys = ["scenario", *["draw"] * ("draw" in results.coords), *grid, "replicate"]
    # Axes keep the order in which they were declared, which makes this a plain reshape.
    axes = {key: np.asarray(pd.unique(np.asarray(results[key].values))) for key in keys}
    if len(axes["replicate"]) == 1:
        del axes["replicate"]
    sizes = {key: len(values) for key, values in axes.items()}

    def reshaped(variable: xr.Variable) -> xr.Variable:
        shape = (*sizes.values(), *variable.shape[1:])
        return xr.Variable(
            (*sizes, *variable.dims[1:]), variable.values.reshape(shape), variable.attrs
        )

    data = {name: reshaped(array.variable) for name, array in results.data_vars.items()}
    others = {name: array for name, array in results.coords.items() if "run" not in array.dims}
    coordinates = {**axes, **others, "run": reshaped(results["run"].variable)}
    return xr.Dataset(data, coordinates, results.attrs)
