"""Calibration from end to end."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..engine.common.errors import located
from ..engine.jobs.runner import Runner
from ..engine.jobs.whole import Computed, WholeJob
from ..engine.scenario.scenario import Scenario, as_scenario
from .data.case_table import open_case_table
from .methods.registry import METHODS, backend_of, method_name, require_method, shared_units
from .model.build import FitProblem, as_one_fit, build_problem
from .results import as_dataset, run_draws


def calibrate(
    scenario: Scenario | str | Path,
    out: str | Path | None = None,
    *,
    overwrite: bool = False,
    progress: Callable[[str], object] | bool | None = None,
    optimiser: Any = None,
) -> xr.Dataset:
    """Fit the free keys of a scenario's `[fit]` table to its data.

    Args:
        scenario: A scenario, or the path of its file.
        out: A store for the result. If it holds this very fit already, it is only opened. A fit
            that was stopped goes on from what it had finished.
        overwrite: Whether to replace an earlier store at `out`.
        progress: `True` shows a bar. A function is called with each stage and its progress.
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
    return FitJob(as_scenario(scenario), out, overwrite, optimiser).result(progress)


def check_fit(scenario: Scenario, optimiser: Any = None) -> FitProblem:
    """Read a scenario's data, and refuse whatever could not be fitted."""
    if isinstance(optimiser, str) and scenario.spec.fit:
        scenario = scenario.replace({"fit.optimiser": optimiser})
        optimiser = None
    with located(scenario.origin):
        require_method(scenario.spec, has_own_optimiser=optimiser is not None)
        problem = build_problem(scenario, open_case_table(scenario), optimiser)
        shared_units(problem.search)
    return problem


class FitJob(WholeJob):
    def __init__(
        self, scenario: Scenario, out: str | Path | None, overwrite: bool, optimiser: Any = None
    ) -> None:
        super().__init__(out, overwrite)
        self.problem = as_one_fit(check_fit(scenario, optimiser))
        self.command = ["fit"]
        self.fingerprint = self.problem.attrs["fingerprint"]
        self.files = self.problem.inputs.paths | scenario.own_files
        self.shared_units, self.unit_name = shared_units(self.problem.search)

    def compute(self, runner: Runner) -> Computed:
        search = self.problem.search
        spec = search.posterior.model.scenario.spec
        method = method_name(spec)
        inference = METHODS[method].infer(search, np.random.default_rng(spec.seed), runner)
        runs = run_draws(inference, runner.unkept_stage("running the draws"))
        result = as_dataset(self.problem, inference, runs)
        backend = backend_of(search._replace(posterior=inference.posterior))
        return Computed(result, f"{result.attrs['optimiser']}, {method}", backend)
