"""The single run that an analysis is about."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..engine.errors import InputError, located
from ..engine.plan import Plan
from ..engine.problem import Problem
from ..engine.reproduction import Generations, checked_roles
from ..engine.scenario import Scenario
from ..engine.stages import staged
from ..engine.wording import number_text
from ..kernels.system import Request, cast


class Subject:
    """Its problem reports every compartment and stage, in every cell."""

    def __init__(self, scenario: Scenario, run: int, needs_days: bool) -> None:
        changes: dict[str, Any] = {"output": {"max_waves": scenario.spec.output.max_waves}}
        if (
            not needs_days
            and scenario.spec.days is None
            and "days" not in scenario.spec.sweep.values
        ):
            changes["days"] = 1
        changes["output"]["final"] = [scenario.model.compartments[0]]
        plan = Plan(scenario.replace(changes | {"precision": "float64"}))
        if not 0 <= run < plan.design.size:
            raise InputError(
                f"there is no run {run}: this sweep has runs 0 to {plan.design.size - 1}"
            )
        ((variant, _, self.varied),) = plan.by_variant(np.array([run]))
        chosen = plan.problems[variant]
        everything = staged(chosen.scenario.model, chosen.spec.stages).compartments
        request = Request(chosen.request.days, everything, max_waves=chosen.request.max_waves)
        with located(scenario.origin):
            self.problem = Problem(chosen.scenario, self.varied, request)
            self.roles = checked_roles(self.problem)
        own = {key: np.float64(column[0]) for key, column in self.varied.items()}
        self.values = self.problem.fixed | self.problem.by_full_key(own)

        swept = {key: plan.design.values(np.array([run]))[key][0] for key in plan.design.axes}
        label = ", ".join(
            f"{key} = {x if isinstance(x, str) else number_text(x)}" for key, x in swept.items()
        )
        self.title = (scenario.spec.title or scenario.model.name) + (
            f" (run {run}: {label})" if label else ""
        )

    def generations(self, changes: dict[str, Any] | None = None) -> Generations:
        values = cast(self.values | (changes or {}), jnp.float64)
        return Generations(self.problem.dynamics, self.roles, values)
