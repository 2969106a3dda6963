"""Calibration from end to end."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr

from ..engine import destination, hardware
from ..engine.blocks import checked_shard
from ..engine.results import open_results
from ..engine.scenario import Scenario, as_scenario
from .dataset import as_dataset
from .parts import Parts
from .search import Searcher
from .setup import FitSetup
from .uncertainty import laplace

Progress = Callable[[str], object]


def calibrate(
    scenario: Scenario | str | Path,
    out: str | Path | None = None,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Fit the free keys of a scenario's [fit] table to its data.

    With `out` the result is also stored there; if that store holds this very fit, it is only
    opened. `progress(stage)` hears of each stage of the work.
    """
    setup = FitSetup(as_scenario(scenario))
    if out is not None and destination.can_reuse(Path(out), setup.fingerprint, overwrite):
        return open_results(out).load()
    with hardware.computing("float64"):
        searcher = Searcher(setup, progress or (lambda stage: None))
        return _conclude(searcher, searcher.starts, out, overwrite, descended=False)


def calibrate_shard(
    scenario: Scenario, out: Path, shard: tuple[int, int], overwrite: bool, progress: Progress
) -> xr.Dataset | None:
    """Descend from a share of the starts. The shard that finds the others done concludes."""
    (index, shards), setup = checked_shard(shard, overwrite), FitSetup(scenario)
    if destination.can_reuse(out, setup.fingerprint, overwrite=False):
        return open_results(out).load()
    parts = Parts(out, setup.fingerprint, shards)
    with hardware.computing("float64"):
        searcher = Searcher(setup, progress)
        if index in parts.missing():
            starts = searcher.starts[index::shards]
            parts.save(
                index, searcher.descend(starts, explore=True).position if len(starts) else starts
            )
        return (
            None
            if parts.missing()
            else _conclude(searcher, parts.positions(), out, False, descended=True)
        )


def _conclude(
    searcher: Searcher, starts: np.ndarray, out: str | Path | None, overwrite: bool, descended: bool
) -> xr.Dataset:
    setup, found = searcher.setup, searcher.best(starts, explore=not descended)
    searcher.report("estimating intervals")
    result = as_dataset(setup, found, laplace(found), setup.attributes)

    def write(path: Path) -> None:
        result.to_zarr(path, zarr_format=3, consolidated=False)  # pyright: ignore[reportArgumentType, reportCallIssue]

    if out is not None:
        destination.publish(Path(out), write, setup.fingerprint, overwrite)
    return result
