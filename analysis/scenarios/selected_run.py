"""The single run that an analysis is about."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ...engine.common.errors import InputError
from ...engine.common.formatting import settings_text
from ...engine.problem.base import Outline
from ...engine.problem.compartmental import Problem
from ...engine.scenario.scenario import Scenario
from ...engine.simulators.next_generation import Generations, checked_roles
from ...engine.sweep.plan import Plan
from ...kernels.compartmental.system import cast


def chosen_run(
    scenario: Scenario, run: int, needs_days: bool
) -> tuple[Outline, dict[str, np.ndarray], str]:
    """One run of a scenario's sweep: its problem, its swept values, and a title."""
    spec = scenario.spec
    output = {"max_waves": spec.output.max_waves, "final": ["N"]}
    changes: dict[str, Any] = {"output": output, "precision": "float64"}
    if not needs_days and spec.days is None and "days" not in spec.sweep.values:
        changes["days"] = 1
    plan = Plan(scenario if spec.engine == "spin" else scenario.replace(changes))
    plan.check_runs()
    if not 0 <= run < plan.design.size:
        raise InputError(f"there is no run {run}: this sweep has runs 0 to {plan.design.size - 1}")
    ((variant, _, varied),) = plan.by_variant(np.array([run]))
    label = settings_text(
        {key: plan.design.values(np.array([run]))[key][0] for key in plan.design.keys}
    )
    title = (spec.title or scenario.model.name) + (f" (run {run}: {label})" if label else "")
    return plan.problems[variant], varied, title


class Subject:
    """Its problem reports every compartment and stage, in every cell."""

    def __init__(self, chosen: Outline, varied: dict[str, np.ndarray], run: int) -> None:
        if not isinstance(chosen, Problem):
            raise InputError("spins have no reproduction number; try mean_field")
        self.varied, self.run, self.roles = varied, run, checked_roles(chosen)
        request = chosen.request._replace(series=chosen.dynamics.scheme.compartments, final=())
        self.problem = Problem(chosen.scenario, varied, request)
        own = {key: np.float64(column[0]) for key, column in varied.items()}
        self.values = self.problem.fixed | self.problem.by_full_key(own)

    def generations(self, changes: dict[str, Any] | None = None) -> Generations:
        values = cast(self.values | (changes or {}), jnp.float64)
        return Generations(self.problem.dynamics, self.roles, values)
