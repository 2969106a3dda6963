"""Calibration from end to end."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..engine.common import hardware
from ..engine.common.progress import reporting
from ..engine.scenario.scenario import Scenario, as_scenario
from ..engine.store import publish
from ..engine.store.read import open_results
from ..engine.sweep.blocks import checked_shard
from .inference.multistart import Progress, Searcher, best_of_groups, succeeded
from .inference.uncertainty import assess, estimate_alone
from .likelihood.problem import FitSetup
from .likelihood.trajectories import curves_of
from .particles.search import ParticleSearcher
from .results import Runs, as_dataset
from .storing.shards import Parts
from .storing.whole import finished

# Of a posterior's many draws, so many are run for the bands.
BAND_DRAWS = 1000


def calibrate(
    scenario: Scenario | str | Path,
    out: str | Path | None = None,
    *,
    overwrite: bool = False,
    progress: Progress | bool | None = None,
    optimiser: Any = None,
) -> xr.Dataset:
    """Fit the free keys of a scenario's `[fit]` table to its data.

    Args:
        scenario: A scenario, or the path of its file.
        out: A store for the result. If it holds this very fit already, it is only opened.
        overwrite: Whether to replace an earlier store at `out`.
        progress: `True` shows a bar. A function is called with the name of each stage.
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
    setup = FitSetup(as_scenario(scenario), optimiser=optimiser).alone()
    if out is not None and publish.can_reuse(Path(out), setup.fingerprint, overwrite):
        return open_results(out).load()
    with hardware.computing("float64"), reporting(progress) as report:
        return _conclude(_searcher(setup, report), None, out, overwrite)


def calibrate_shard(
    scenario: Scenario, out: Path, shard: tuple[int, int], overwrite: bool, progress: Progress
) -> xr.Dataset | None:
    """Descend from a share of the starts. The shard that finds the others done concludes."""
    (index, shards), setup = checked_shard(shard, overwrite), FitSetup(scenario).alone()
    if publish.can_reuse(out, setup.fingerprint, overwrite=False):
        return open_results(out).load()
    parts = Parts(out, setup.fingerprint, shards)
    with hardware.computing("float64"):
        searcher = _searcher(setup, progress)
        if index in parts.missing():
            parts.save(index, searcher.as_part(searcher.starts[index::shards]))
        return None if parts.missing() else _conclude(searcher, parts.joined()[0], out, False)


class GradientSearcher(Searcher):
    """A fit by gradients. A shard's part holds shares of each key's range."""

    def as_part(self, starts: np.ndarray) -> np.ndarray:
        ends, unknowns = self.descend(starts).values if len(starts) else starts, self.setup.unknowns
        return (ends - unknowns.lower) / (unknowns.upper - unknowns.lower)

    def concluded(self, parts: np.ndarray | None) -> xr.Dataset:
        setup, (lower, upper) = self.setup, self.setup.unknowns.box[:2]
        starts = self.starts if parts is None else lower + (upper - lower) * parts
        ((optima, beliefs),) = best_of_groups([[self]], [starts], self.report)
        succeeded(optima)
        self.report(f"estimating intervals ({setup.fit.intervals})")
        rng = np.random.default_rng(setup.scenario.spec.seed)
        try:
            found = assess(self.objective, optima, setup.fit, rng, self.report, beliefs)
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            found = estimate_alone(self.objective, optima, error)
        self.report("running the draws")
        rows = Runs.chosen(len(found.draws), BAND_DRAWS if found.diagnosis else len(found.draws))
        values = np.vstack([optima.values[:1], found.draws[rows]])
        noise = np.vstack([optima.noise[:1], found.noise[rows]])
        runs = Runs(curves_of(setup, values), values, noise)
        return as_dataset(setup, self.objective.loss, optima, found, runs)

    @property
    def backend(self) -> str:
        return self.objective.predictor.backend


def _searcher(setup: FitSetup, progress: Progress) -> GradientSearcher | ParticleSearcher:
    is_random = setup.scenario.spec.traits.is_random
    return (ParticleSearcher if is_random else GradientSearcher)(setup, progress)


def _conclude(
    searcher: GradientSearcher | ParticleSearcher,
    parts: np.ndarray | None,
    out: str | Path | None,
    overwrite: bool,
) -> xr.Dataset:
    result = searcher.concluded(parts)
    method = f"{result.attrs['optimiser']}, {result['lower'].attrs['method']}"
    return finished(result, method, searcher.backend, out, overwrite)
