"""Calibration from end to end."""

from collections.abc import Callable
from pathlib import Path

import xarray as xr

from ..engine import destination, hardware
from ..engine.provenance import provenance
from ..engine.results import open_results
from ..engine.scenario import Scenario, as_scenario
from .dataset import as_dataset
from .search import search
from .setup import FitSetup
from .uncertainty import laplace


def calibrate(
    scenario: Scenario | str | Path,
    out: str | Path | None = None,
    *,
    overwrite: bool = False,
    progress: Callable[[str], object] | None = None,
) -> xr.Dataset:
    """Fit the free keys of a scenario's [fit] table to its data.

    With `out` the result is also stored there; if that store holds this very fit, it is only
    opened. `progress(stage)` hears of each stage of the work.
    """
    setup = FitSetup(as_scenario(scenario))
    strata = setup.problem.strata
    inputs = strata.inputs | {setup.fit.data: setup.data.path}
    attributes = provenance("fit", setup.scenario, inputs, strata.notes)
    fingerprint = attributes["fingerprint"]
    if out is not None and destination.can_reuse(Path(out), fingerprint, overwrite):
        return open_results(out).load()

    report = progress or (lambda stage: None)
    with hardware.computing("float64"):
        found = search(setup, report)
        report("estimating intervals")
        result = as_dataset(setup, found, laplace(found), attributes)

    def write(path: Path) -> None:
        result.to_zarr(path, zarr_format=3, consolidated=False)  # pyright: ignore[reportArgumentType, reportCallIssue]

    if out is not None:
        destination.publish(Path(out), write, fingerprint, overwrite)
    return result
