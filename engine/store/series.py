"""One observed series of a stored fit, cell by cell."""

import itertools
from collections.abc import Iterator

import xarray as xr

from .attributes import StoreMetadata


def cell_dims(fit: xr.Dataset, series: str) -> list[str]:
    """Those of its zones, ages or levels."""
    return [str(dim) for dim in fit[f"observed_{series}"].dims if dim != "date"]


def cells_of(fit: xr.Dataset, series: str) -> Iterator[tuple[str, dict[str, str]]]:
    """Each label, as keys write it, with what selects it."""
    dims = cell_dims(fit, series)
    for labels in itertools.product(*(fit[dim].values.tolist() for dim in dims)) if dims else ():
        yield ".".join(labels), dict(zip(dims, labels, strict=True))


def r2_by_cell(fit: xr.Dataset, series: str) -> xr.DataArray | None:
    """It is stored under the name of the series' first axis, as in `zone_r2_cases`."""
    dims = cell_dims(fit, series)
    if not dims:
        return None
    has_own_groups = series in StoreMetadata(fit).groups
    axis = dims[0].removesuffix(f"_{series}") if has_own_groups else dims[0]
    return fit[f"{axis}_r2_{series}"]
