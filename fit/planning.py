"""`optimise`: the cheapest plan that keeps outputs within their limits."""

from pathlib import Path

import numpy as np
import xarray as xr

from ..engine.common import hardware
from ..engine.common.errors import located
from ..engine.common.progress import reporting
from ..engine.scenario.scenario import Scenario, as_scenario
from ..engine.store import publish
from ..engine.store.read import open_results
from .control.goal import Goal
from .control.results import as_dataset
from .control.search import Search
from .inference.multistart import Progress
from .storing.shards import Parts
from .storing.whole import finished


def optimise(
    scenario: Scenario | str | Path,
    out: str | Path | None = None,
    *,
    overwrite: bool = False,
    progress: Progress | bool | None = None,
) -> xr.Dataset:
    """Find the controls of a scenario's `[optimise]` table that cost least within its limits.

    Args:
        scenario: A scenario, or the path of its file.
        out: A store for the result. If it holds this very plan already, it is only opened.
        overwrite: Whether to replace an earlier store at `out`.
        progress: `True` shows a bar. A function is called with the name of each stage.

    Returns:
        `cost`, whether the plan is `feasible`, and on `time` each `control_X` and `curve_X`. With
        a sweep each has the dimension `run` too.

    Examples:
        >>> goal = {"cost": "-beta", "limits": {"I": 0.3}}
        >>> goal["controls"] = {"beta": {"min": 0, "max": 1}}
        >>> plan = optimise(Scenario(model="sir", days=200, optimise=goal))
        >>> round(plan["control_beta"].values[0].item(), 2)
        0.15
    """
    goal = Goal(as_scenario(scenario))
    if out is not None and publish.can_reuse(Path(out), goal.fingerprint, overwrite):
        return open_results(out).load()
    with reporting(progress) as report:
        plans = _searched(goal, np.arange(goal.plans), report)
    return _concluded(goal, plans, out, overwrite)


def optimise_shard(
    scenario: Scenario, out: Path, shard: tuple[int, int], progress: Progress
) -> xr.Dataset | None:
    """Search from a share of the starts. The shard that finds the others done concludes."""
    (index, shards), goal = shard, Goal(scenario)
    if publish.can_reuse(out, goal.fingerprint, overwrite=False):
        return open_results(out).load()
    parts = Parts(out, goal.fingerprint, shards)
    if index in parts.missing():
        numbers = np.array_split(np.arange(goal.plans), shards)[index]
        parts.save(index, *_searched(goal, numbers, progress))
    return None if parts.missing() else _concluded(goal, parts.joined(), out, False)


def _searched(goal: Goal, numbers: np.ndarray, report: Progress) -> list[np.ndarray]:
    if not len(numbers):
        return [np.zeros((0, goal.controls.size)), np.zeros(0, bool)]
    with hardware.computing("float64"), located(goal.scenario.origin):
        return list(Search(goal, report).plans(numbers))


def _concluded(
    goal: Goal, plans: list[np.ndarray], out: str | Path | None, overwrite: bool
) -> xr.Dataset:
    with hardware.computing("float64"):
        found = as_dataset(goal, *plans)
    return finished(found, "lbfgs on an augmented Lagrangian", "xla", out, overwrite)
