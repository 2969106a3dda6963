"""One series of one run by zone, beside the zones' populations."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ...engine.common.errors import InputError, unknown
from ...engine.store.attributes import StoreMetadata
from .selection import View, chosen_series, good_runs, heading, narrowed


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
    """By default the reference zone is the seeded one."""
    if results.attrs["kind"] != "sweep" or not {"zone", "time"} <= set(results.dims):
        raise InputError("this needs a sweep with a series by zone; ask for one in [output] series")
    name = chosen_series(results, view)
    one = narrowed(results, view._replace(run=view.run or 0))
    good_runs(one)
    if "zone" not in results[name].dims:
        raise InputError(f"{name} is not by zone")
    run = one.isel(run=0)
    amounts = _by_zone(run[name])
    people = _by_zone(run["N" if "N" in results else "residents"])
    if "population" in StoreMetadata(results).swept and "N" not in results:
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


def _by_zone(array: xr.DataArray) -> np.ndarray:
    return array.sum([dim for dim in array.dims if dim not in ("time", "zone")]).values
