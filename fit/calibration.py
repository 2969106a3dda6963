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
    """Fit the free keys of a scenario's `[fit]` table to its data.

    Args:
        scenario: A scenario, or the path of its file.
        out: A store for the result. If it holds this very fit already, it is only opened.
        overwrite: Whether to replace an earlier store at `out`.
        progress: Is called with the name of each stage as it begins.
        optimiser: A name or any optax transformation, in place of the scenario's.

    Returns:
        Estimates with their intervals, draws, curves with their bands, and the fate of each start.

    Examples:
        >>> from epibatch.engine import Scenario
        >>> ill = [round(500 * 0.9**day) for day in range(30)]
        >>> rows = [f"2030-01-{day + 1:02},{count}" for day, count in enumerate(ill)]
        >>> _ = Path("generated.csv").write_text("\\n".join(["date,I", *rows]))
        >>> fit = {"data": "generated.csv", "observe": {"I": "I"}}
        >>> fit["free"] = {"gamma": {"min": 0.01, "max": 1}}
        >>> keys = {"population": 500, "initial": {"I": 500}, "fit": fit}
        >>> scenario = Scenario(model="sir", **keys)
        >>> calibrate(scenario)["estimate"].values.round(3)
        array([0.105])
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
