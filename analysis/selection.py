"""Picking runs and variables out of a sweep, in bounded memory."""

import itertools
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..engine.errors import InputError, unknown
from ..engine.expression import is_weighted_sum
from ..engine.model import Model
from ..engine.results import swept_keys
from ..engine.wording import counted, number_text
from ..kernels.system import Status

READ_AT_ONCE = 32 << 20


class View(NamedTuple):
    """What the user picked: variables, one run, and the zone to compare with."""

    show: list[str]
    run: int | None = None
    zone: str | None = None


class ZoneCurves(NamedTuple):
    """One series of one run, by day and zone."""

    name: str
    title: str
    names: list[str]
    amounts: np.ndarray
    people: np.ndarray
    reference: int

    @property
    def inhabited(self) -> np.ndarray:
        return self.people.max(0) > 0

    @property
    def shares(self) -> np.ndarray:
        return self.amounts / np.where(self.people > 0, self.people, np.inf)

    @property
    def overall(self) -> np.ndarray:
        return self.amounts.sum(1) / self.people.sum(1)


def zone_curves(results: xr.Dataset, view: View) -> ZoneCurves:
    """By default the series is I or else the first, and the reference zone the seeded one."""
    if results.attrs["kind"] != "sweep" or not {"zone", "time"} <= set(results.dims):
        raise InputError("this needs a sweep with a series by zone; ask for one in [output] series")
    series = [name for name in variables(results, []) if "time" in results[name].dims]
    if len(view.show) > 1:
        raise InputError("zones are compared on one series at a time")
    name = view.show[0] if view.show else "I" if "I" in series else series[0]
    if name not in series:
        raise unknown("series", name, series)
    if not adds_up(results, name):
        raise InputError(f"{name} does not count people, so it has no share of a zone")
    one = narrowed(results, view._replace(run=view.run or 0))
    good_runs(one)
    run, ages = one.isel(run=0), ["age"] if "age" in results.dims else []
    amounts, people = (
        run[name].sum(ages).values,
        run["N" if "N" in series else "residents"].sum(ages).values,
    )
    if "population" in swept_keys(results) and "N" not in series:
        people = people * float(run["population"]) / people.sum()
    names = list(map(str, results["zone"].values))
    curves = ZoneCurves(
        name, heading(one), names, amounts, np.broadcast_to(people, amounts.shape), 0
    )
    if view.zone is not None and view.zone not in names:
        raise unknown("zone", view.zone, names)
    first_day = curves.shares[np.argmax(amounts.any(1))]
    return curves._replace(
        reference=names.index(view.zone) if view.zone else int(first_day.argmax())
    )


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
    model = Model(**json.loads(results.attrs["model"]))
    return name not in model.observables or is_weighted_sum(
        model.observables[name], set(model.outputs)
    )


def cell_names(results: xr.Dataset, dims: Sequence[Any]) -> list[str]:
    return [
        ", ".join(cell) for cell in itertools.product(*(map(str, results[d].values) for d in dims))
    ]


def trigger_names(results: xr.Dataset) -> list[str]:
    return [
        name
        for name in json.loads(results.attrs["scenario"])["triggers"]
        if f"on_day_{name}" in results
    ]


def variables(results: xr.Dataset, show: Sequence[str]) -> list[str]:
    """The names in `show`, or else every result, in the order in which the scenario asked."""
    stored = [name for name in json.loads(results.attrs["results"]) if name in results]
    stored = [name for name in stored if "wave" not in results[name].dims]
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
    return titled(results, f" ({', '.join(notes)})" if notes else "")


def titled(results: xr.Dataset, addition: str = "") -> str:
    """The title, above the notes that must go with the results."""
    return "\n".join([results.attrs["title"] + addition, *json.loads(results.attrs["notes"])])


def described(results: xr.Dataset, name: str) -> str:
    meaning = json.loads(results.attrs["model"])["meanings"].get(name)
    return f"{name}: {meaning}" if meaning and len(meaning) < 50 else name
