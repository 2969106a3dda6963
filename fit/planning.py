"""`optimise`: the cheapest plan that keeps outputs within their limits."""

from collections.abc import Callable
from pathlib import Path

import xarray as xr

from ..engine.common.errors import located
from ..engine.jobs.runner import Runner
from ..engine.jobs.whole import Computed, WholeJob
from ..engine.scenario.scenario import Scenario, as_scenario
from .control.problem import ControlProblem
from .control.results import as_dataset
from .control.search import search_plans


def optimise(
    scenario: Scenario | str | Path,
    out: str | Path | None = None,
    *,
    overwrite: bool = False,
    progress: Callable[[str], object] | bool | None = None,
) -> xr.Dataset:
    """Find the controls of a scenario's `[optimise]` table that cost least within its limits.

    Args:
        scenario: A scenario, or the path of its file.
        out: A store for the result. If it holds this very plan already, it is only opened. A
            search that was stopped goes on from what it had finished.
        overwrite: Whether to replace an earlier store at `out`.
        progress: `True` shows a bar. A function is called with each stage and its progress.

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
    return PlanJob(as_scenario(scenario), out, overwrite).result(progress)


class PlanJob(WholeJob):
    def __init__(self, scenario: Scenario, out: str | Path | None, overwrite: bool) -> None:
        super().__init__(out, overwrite)
        self.problem = ControlProblem(scenario)
        self.command = ["optimise"]
        self.fingerprint = self.problem.fingerprint
        self.files = self.problem.inputs.paths | scenario.own_files
        self.shared_units = self.problem.plans
        self.unit_name = "starts of all the points"

    def compute(self, runner: Runner) -> Computed:
        with located(self.problem.scenario.origin):
            values, converged = search_plans(self.problem, runner)
        runner.announce("checking the plans")
        result = as_dataset(self.problem, values, converged)
        return Computed(result, "lbfgs on an augmented Lagrangian", "xla")
