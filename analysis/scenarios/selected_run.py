"""The single run that an analysis is about."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr

from ...engine.common import hardware
from ...engine.common.errors import InputError, located
from ...engine.common.formatting import settings_text
from ...engine.problem.base import BaseProblem
from ...engine.problem.compartmental import Problem
from ...engine.problem.values.numbers import Numbers
from ...engine.scenario.scenario import Scenario
from ...engine.simulators.next_generation import NextGeneration, checked_infected_states
from ...engine.store.attributes import as_attributes
from ...engine.sweep.sweep import Sweep
from ...kernels.compartmental.system import cast
from ..sweeps.selection import View


class Choice(NamedTuple):
    """One run of a scenario's sweep, and what the user asked of it."""

    problem: BaseProblem
    # Its swept values, each as an array of one.
    varied: dict[str, np.ndarray]
    run: int
    view: View


def of_one_run(
    analysis: Callable[[Choice], xr.Dataset], needs_days: bool = False
) -> Callable[[Scenario, View], xr.Dataset]:
    """An analysis of the run that the view picks. It may bring a title of its own."""

    def of_scenario(scenario: Scenario, view: View) -> xr.Dataset:
        problem, varied, title = _chosen_run(scenario, view.run or 0, needs_days)
        with located(scenario.origin), hardware.computing("float64"):
            found = analysis(Choice(problem, varied, view.run or 0, view))
        title = found.attrs.get("title") or title
        return found.assign_attrs(title=title, **as_attributes(notes=problem.strata.notes))

    return of_scenario


def _chosen_run(
    scenario: Scenario, run: int, needs_days: bool
) -> tuple[BaseProblem, dict[str, np.ndarray], str]:
    """Its problem, its swept values, and a title."""
    spec = scenario.spec
    output = {"max_waves": spec.output.max_waves, "final": ["N"]}
    changes: dict[str, Any] = {"output": output, "precision": "float64"}
    if not needs_days and spec.days is None and "days" not in spec.sweep.values:
        changes["days"] = 1
    sweep = Sweep(scenario if spec.traits.has_spins else scenario.replace(changes))
    sweep.check_runs()
    if not 0 <= run < sweep.design.size:
        raise InputError(f"there is no run {run}: this sweep has runs 0 to {sweep.design.size - 1}")
    ((variant, _, varied),) = sweep.by_variant(np.array([run]))
    label = settings_text(
        {key: sweep.design.values(np.array([run]))[key][0] for key in sweep.design.keys}
    )
    title = (spec.title or scenario.model.name) + (f" (run {run}: {label})" if label else "")
    problem = sweep.problems[variant]
    return problem, {key: varied[key] for key in problem.varied}, title


class SelectedRun:
    """A run of a compartmental model, whose problem reports every stage in every cell."""

    def __init__(self, choice: Choice) -> None:
        chosen, varied, run, _ = choice
        if not isinstance(chosen, Problem):
            raise InputError("spins have no reproduction number; try mean_field")
        self.varied, self.run, self.roles = varied, run, checked_infected_states(chosen)
        request = chosen.request._replace(series=chosen.dynamics.scheme.compartments, final=())
        self.problem = Problem(chosen.scenario, varied, request)
        own = {key: np.float64(column[0]) for key, column in varied.items()}
        self.values = self.problem.fixed | self.problem.by_full_key(own)

    @property
    def state_size(self) -> int:
        return self.problem.strata.residents.size * len(self.problem.request.series)

    def next_generation(self, values: Numbers | None = None) -> NextGeneration:
        numbers = cast(self.values if values is None else values, jnp.float64)
        return NextGeneration(self.problem.dynamics, self.roles, numbers)
