"""A fit by zone, by age or by both, seen with one axis of places, which is called `zone`."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr


def joined(places: Mapping[str, Sequence[str]]) -> list[str]:
    """A label for each place, as keys write it: "north", or "north.young"."""
    return [".".join(one) for one in itertools.product(*places.values())] if places else []


def flattened(fit: xr.Dataset) -> xr.Dataset:
    if "age" not in fit.dims:
        return fit
    if "zone" not in fit.dims:
        return _renamed(fit, "age", "zone")
    labels = joined({dim: fit[dim].values.tolist() for dim in ("zone", "age")})
    flat = fit.stack(place=("zone", "age")).drop_vars(["place", "zone", "age"])
    return flat.rename(place="zone").assign_coords(zone=np.array(labels, dtype=object))


def unflattened(fit: xr.Dataset, places: Mapping[str, Sequence[str]]) -> xr.Dataset:
    """As it is stored. `zone` must be the last dimension of each variable that has it."""
    if "age" not in places:
        return fit
    if "zone" not in places:
        return _renamed(fit, "zone", "age")
    sizes = [len(labels) for labels in places.values()]
    split = {
        name: ((*x.dims, "age"), x.values.reshape(*x.shape[:-1], *sizes), x.attrs)
        for name, x in fit.data_vars.items()
        if "zone" in x.dims
    }
    labels = {dim: np.array(names, dtype=object) for dim, names in places.items()}
    return fit.drop_dims("zone").assign(split).assign_coords(labels)


def _renamed(fit: xr.Dataset, old: str, new: str) -> xr.Dataset:
    scores = [name for name in map(str, fit.data_vars) if name.startswith(f"{old}_r2_")]
    return fit.rename({old: new} | {name: new + name.removeprefix(old) for name in scores})
