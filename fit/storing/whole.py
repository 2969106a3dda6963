"""Storing a result that is made whole: a fit, a backtest or a plan."""

from pathlib import Path
from typing import Any

import xarray as xr

from ...engine.common.printing import raise_warnings
from ...engine.store import publish
from ...engine.store.attributes import About, as_attributes
from ...engine.store.chunks import PACKED
from ...engine.store.names import require_distinct_folders
from ...engine.store.provenance import writer


def finished(
    result: xr.Dataset, method: str, backend: str, out: str | Path | None, overwrite: bool
) -> xr.Dataset:
    """Note how `result` was made, pass on its warnings, and write it to `out` if that is given."""
    result.attrs |= as_attributes(arrays=list(result.variables), writers=[writer(method, backend)])
    raise_warnings(About(result).warnings)

    def write(path: Path) -> None:
        require_distinct_folders(path, map(str, result.variables))
        checked = {name: {"compressors": PACKED} for name in result.variables}
        options: dict[str, Any] = {
            "zarr_format": 3,
            "consolidated": False,
            "write_empty_chunks": True,
        }
        result.to_zarr(path, encoding=checked, **options)  # pyright: ignore[reportArgumentType, reportCallIssue]

    if out is not None:
        publish.publish(Path(out), write, result.attrs["fingerprint"], overwrite)
    return result
