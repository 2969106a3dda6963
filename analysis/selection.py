"""Picking runs and variables out of a sweep, in bounded memory."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..engine.errors import InputError, unknown
from ..engine.results import swept_keys
from ..engine.wording import counted, number_text
from ..kernels.system import Status

READ_AT_ONCE = 32 << 20


def variables(results: xr.Dataset, show: Sequence[str]) -> list[str]:
    """The names in `show`, or else every result, in the order in which the scenario asked."""
    stored = [name for name in json.loads(results.attrs["results"]) if name in results]
    for name in show:
        if name not in stored:
            raise unknown("result", name, stored)
    return list(show) or stored


def good_runs(results: xr.Dataset) -> np.ndarray:
    good = np.flatnonzero(results["status"].values == Status.GOOD)
    if not len(good):
        raise InputError("no run has finished well, so there is nothing to show")
    return good


def pieces(array: xr.DataArray, runs: np.ndarray) -> list[xr.DataArray]:
    """The given runs of `array`, as lazy pieces that are each small enough to load."""
    size = max(1, READ_AT_ONCE * array.sizes["run"] // max(array.nbytes, 1))
    return [array.isel(run=runs[first : first + size]) for first in range(0, len(runs), size)]


def times(results: xr.Dataset) -> np.ndarray:
    return results["date" if "date" in results.coords else "time"].values


def varied_keys(results: xr.Dataset) -> list[str]:
    """The swept keys that take more than one value."""
    return [
        key for key in swept_keys(results) if (results[key].values != results[key].values[0]).any()
    ]


def run_label(results: xr.Dataset, run: int) -> str:
    values = {key: results[key].values[run] for key in varied_keys(results)}
    parts = [f"{key} = {x if isinstance(x, str) else number_text(x)}" for key, x in values.items()]
    return ", ".join(parts)


def heading(results: xr.Dataset) -> str:
    """The title, with the number of runs and of those that are missing from the picture."""
    status = results["status"].values
    notes = [counted(len(status), "run")] if len(status) > 1 else []
    for count, what in (((status > Status.GOOD).sum(), "failed"), ((status == 0).sum(), "not run")):
        notes += [f"{count:,} {what}"] if count else []
    title = results.attrs["title"] + (f" ({', '.join(notes)})" if notes else "")
    return "\n".join([title, *json.loads(results.attrs["notes"])])


def described(results: xr.Dataset, name: str) -> str:
    meaning = json.loads(results.attrs["model"])["meanings"].get(name)
    return f"{name}: {meaning}" if meaning and len(meaning) < 50 else name
