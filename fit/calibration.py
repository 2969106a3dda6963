"""Calibration from end to end."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..engine.common import hardware
from ..engine.common.printing import log_cautions
from ..engine.scenario.scenario import Scenario, as_scenario
from ..engine.store import publish
from ..engine.store.attributes import About, as_attributes
from ..engine.store.chunks import PACKED
from ..engine.store.provenance import writer
from ..engine.store.read import open_results
from ..engine.sweep.blocks import checked_shard
from .inference.multistart import Progress, Searcher
from .inference.uncertainty import assess
from .likelihood.problem import FitSetup
from .likelihood.trajectories import compiling_curves
from .results import as_dataset
from .shards import Parts


def calibrate(
    scenario: Scenario | str | Path,
    out: str | Path | None = None,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
    optimiser: Any = None,
) -> xr.Dataset:
    """Fit the free keys of a scenario's [fit] table to its data.

    With `out` the result is also stored there; if that store holds this very fit, it is only
    opened. `progress(stage)` hears of each stage of the work. `optimiser` is a name, or any
    optax transformation, in place of the scenario's.
    """
    setup = FitSetup(as_scenario(scenario), optimiser=optimiser)
    if out is not None and publish.can_reuse(Path(out), setup.fingerprint, overwrite):
        return open_results(out).load()
    with hardware.computing("float64"), compiling_curves(setup):
        searcher = Searcher(setup, progress or (lambda stage: None))
        return _conclude(searcher, searcher.starts, out, overwrite)


def calibrate_shard(
    scenario: Scenario, out: Path, shard: tuple[int, int], overwrite: bool, progress: Progress
) -> xr.Dataset | None:
    """Descend from a share of the starts. The shard that finds the others done concludes."""
    (index, shards), setup = checked_shard(shard, overwrite), FitSetup(scenario)
    if publish.can_reuse(out, setup.fingerprint, overwrite=False):
        return open_results(out).load()
    parts = Parts(out, setup.fingerprint, shards)
    # Parts hold shares of each key's range.
    lower, span = setup.unknowns.lower, setup.unknowns.upper - setup.unknowns.lower
    with hardware.computing("float64"):
        searcher = Searcher(setup, progress)
        if index in parts.missing():
            starts = searcher.starts[index::shards]
            ends = searcher.descend(starts).values if len(starts) else starts
            parts.save(index, (ends - lower) / span)
        if parts.missing():
            return None
        return _conclude(searcher, lower + span * parts.positions(), out, overwrite=False)


def _conclude(
    searcher: Searcher, starts: np.ndarray, out: str | Path | None, overwrite: bool
) -> xr.Dataset:
    setup, optima = searcher.setup, searcher.best(starts)
    searcher.report(f"estimating intervals ({setup.fit.intervals})")
    rng = np.random.default_rng(setup.scenario.spec.seed)
    uncertainty = assess(searcher.objective, optima, setup.fit, rng)
    searcher.report("running the draws")
    result = as_dataset(setup, searcher.objective, optima, uncertainty)

    method = f"{setup.optimiser.name}, {setup.fit.intervals}"
    result.attrs |= as_attributes(
        arrays=list(result.variables),
        writers=[writer(method, searcher.objective.predictor.backend)],
    )
    log_cautions(About(result).warnings)

    def write(path: Path) -> None:
        checked = {name: {"compressors": PACKED} for name in result.variables}
        options: dict[str, Any] = {
            "zarr_format": 3,
            "consolidated": False,
            "write_empty_chunks": True,
        }
        result.to_zarr(path, encoding=checked, **options)  # pyright: ignore[reportArgumentType, reportCallIssue]

    if out is not None:
        publish.publish(Path(out), write, setup.fingerprint, overwrite)
    return result
