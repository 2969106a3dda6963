"""Picking runs and variables out of a sweep, in bounded memory."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...engine.common.errors import InputError, unknown
from ...engine.common.formatting import counted, settings_text
from ...engine.common.progress import Listener
from ...engine.expressions.expression import is_weighted_sum
from ...engine.scenario.model import Model
from ...engine.store.attributes import StoreMetadata, titled
from ...kernels.compartmental.system import Status

READ_AT_ONCE = 32 << 20


class View(NamedTuple):
    """What the user picked: variables, a run, a zone, a power, critical parameters and an axis."""

    show: list[str]
    run: int | None = None
    zone: str | None = None
    exponent: float | None = None
    critical: Sequence[str] = ()
    by: str | None = None
    # For the burden averted: the day or date that it counts from, and what it is divided by.
    since: Any = None
    per: str | None = None
    # Hears how far a long analysis has come.
    listener: Listener = Listener()


def narrowed(results: xr.Dataset, view: View) -> xr.Dataset:
    """The results of the chosen run alone, with its values in the title."""
    if view.run is None:
        return results
    numbers = results["run"].values
    if view.run not in numbers:
        raise InputError(
            f"there is no run {view.run}: this sweep has runs {numbers[0]} to {numbers[-1]}"
        )
    position = int(np.argmax(numbers == view.run))
    label = ": ".join(filter(None, [f"run {view.run}", run_label(results, position)]))
    title = results.attrs["title"] + (f" ({label})" if len(numbers) > 1 else "")
    return results.isel(run=[position]).assign_attrs(title=title)


def adds_up(results: xr.Dataset, name: str) -> bool:
    """Whether an output counts people, so that a sum over zones or ages means something."""
    model = Model(**StoreMetadata(results).model)
    return name not in model.observables or is_weighted_sum(
        model.observables[name], set(model.outputs)
    )


def cell_dims(results: xr.Dataset, name: str) -> list[str]:
    """Those of its zones, ages and other axes."""
    return [str(dim) for dim in results[name].dims if dim not in ("run", "time")]


def cell_names(results: xr.Dataset, dims: Sequence[Any]) -> list[str]:
    return [
        ", ".join(cell) for cell in itertools.product(*(map(str, results[d].values) for d in dims))
    ]


def trigger_names(results: xr.Dataset) -> list[str]:
    return [
        name for name in StoreMetadata(results).scenario["triggers"] if f"on_day_{name}" in results
    ]


def variables(results: xr.Dataset, show: Sequence[str]) -> list[str]:
    """The names in `show`, or else every result, in the order in which the scenario asked."""
    stored = [name for name in StoreMetadata(results).results if name in results]
    stored = [name for name in stored if not {"wave", "snapshot_day"} & {*results[name].dims}]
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
    """The swept keys that take more than one value, apart from those drawn from a fit."""
    keys = StoreMetadata(results).swept[drawn_key_count(results) :]
    return [key for key in keys if (results[key].values != results[key].values[0]).any()]


def drawn_key_count(results: xr.Dataset) -> int:
    """How many of the swept keys come from a fit. They are the first."""
    about = StoreMetadata(results)
    sweep = about.scenario["sweep"]
    others = len(sweep["values"]) + bool(about.scenarios)
    return len(about.swept) - others if sweep.get("fit") else 0


def run_label(results: xr.Dataset, run: int) -> str:
    return settings_text({key: results[key].values[run] for key in varied_keys(results)})


def chosen_series(results: xr.Dataset, view: View) -> str:
    """The one series that an analysis is about: by default I, or else the first."""
    series = [name for name in variables(results, []) if "time" in results[name].dims]
    if not series or len(view.show) > 1:
        raise InputError("this takes one series over time; ask for one in [output] series")
    name = view.show[0] if view.show else "I" if "I" in series else series[0]
    if name not in series:
        raise unknown("series", name, series)
    if results[name].ndim > 2 and not adds_up(results, name):
        raise InputError(f"{name} does not count people, so it cannot be added up or shared out")
    return name


def totals(results: xr.Dataset, name: str, runs: np.ndarray) -> np.ndarray:
    """A series by run and day, summed over all its axes."""
    parts = (piece.values for piece in pieces(results[name], runs))
    return np.concatenate([part.reshape(*part.shape[:2], -1).sum(2) for part in parts])


def points(results: xr.Dataset) -> list[np.ndarray]:
    """The good runs, in groups of replicates. A fit's draws count as replicates."""
    good = good_runs(results)
    if drawn_key_count(results):
        table = pd.DataFrame({key: results[key].values[good] for key in varied_keys(results)})
        groups = table.groupby(list(table), sort=False).indices if table.size else {0: slice(None)}
        return [good[rows] for rows in groups.values()]
    firsts = (results["run"].values - results["replicate"].values)[good]
    return np.split(good, np.flatnonzero(np.diff(firsts)) + 1)


def point_coordinates(results: xr.Dataset, groups: list[np.ndarray]) -> dict[str, Any]:
    firsts = [runs[0] for runs in groups]
    values = {key: results[key].values[firsts] for key in varied_keys(results)}
    labels = [
        settings_text({key: x[point] for key, x in values.items()}) for point in range(len(firsts))
    ]
    return {
        key: ("point", x) for key, x in (values | {"label": np.array(labels, dtype=object)}).items()
    }


def people(results: xr.Dataset, run: int) -> float:
    """The population on day 0. If only the size of a lattice or graph is swept, the first one's."""
    swept = "population" in StoreMetadata(results).swept
    return float(results["population"].values[run] if swept else results.attrs["people"])


def snapshot_states(results: xr.Dataset) -> list[str]:
    if "snapshot" not in results:
        raise InputError("there are no snapshots; ask for some with lattice.snapshots = [0, 50]")
    return results["snapshot"].attrs["flag_meanings"].split()


def heading(results: xr.Dataset) -> str:
    """The title, with the number of runs and of those that are missing from the picture."""
    status = results["status"].values
    notes = [counted(len(status), "run")] if len(status) > 1 else []
    for count, what in (((status > Status.GOOD).sum(), "failed"), ((status == 0).sum(), "not run")):
        notes += [f"{count:,} {what}"] if count else []
    return titled(results, f" ({', '.join(notes)})" if notes else "")
