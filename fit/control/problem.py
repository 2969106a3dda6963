"""A scenario's [optimise] table, fully checked, before anything is computed."""

import copy
from typing import Any, NamedTuple

import numpy as np

from ...engine.common.errors import InputError, located, unknown
from ...engine.expressions import expression
from ...engine.expressions.expression import Expression
from ...engine.gradients.single_run import NO_GRADIENT
from ...engine.io.inputs import Inputs
from ...engine.population.strata import Strata
from ...engine.problem.compartmental import Problem, request_of
from ...engine.problem.idle_keys import idle_keys
from ...engine.problem.structure import Steering
from ...engine.scenario.scenario import Scenario
from ...engine.simulators.registry import engine_for
from ...engine.store.provenance import provenance
from ...engine.sweep.design import Grid, design_of
from ...engine.sweep.from_fit import Fitted
from ...kernels.compartmental.system import Request, Status
from .controls import Controls

LIMITS = "optimise.limits."
RUNNING_COST, FINAL_COST = "cost:running", "cost:final"
MAX_PLANS, MAX_VALUES = 100_000, 200_000_000


class Outcome(NamedTuple):
    """Of plans, by plan and draw. All is NaN for a run that failed."""

    cost: np.ndarray
    # Then by output and day. Those that are limited come first.
    curves: np.ndarray


class ControlProblem:
    """Each *point* of the sweep gets a plan, which meets every one of a fit's draws."""

    def __init__(self, declared: Scenario) -> None:
        self.inputs = Inputs(declared.find, declared.spec.files)
        with located(declared.origin):
            _check_engine(declared)
            fitted = None
            scenario = declared
            if declared.spec.sweep.fit:
                fitted = Fitted(declared, self.inputs)
                scenario = fitted.scenario
            assert scenario.spec.optimise
            self.scenario = scenario
            self.spec = scenario.spec.optimise
            usual = request_of(scenario)
            self.days = usual.days
            self.controls = Controls(scenario, Strata(scenario, self.inputs), self.days)
            self._read_sweep(fitted)
            self.outputs = list(dict.fromkeys([*self.spec.limits, *usual.names]))
            # The search needs only the limited outputs, and the results all of them.
            self.searched = self._problem(list(self.spec.limits))
            self.reported = self._problem(self.outputs)
            self._check_numbers()
            self._engine = engine_for(self.reported)
        steered = [f"parameters.{name}" for name in self.controls.tables]
        self.inputs.scenario_warnings += idle_keys(
            [scenario], [*self.reported.varied.values(), *steered]
        )
        if fitted:
            self.inputs.scenario_warnings += fitted.warnings(self.inputs)
        notes = self.reported.strata.notes
        self.attrs: dict[str, Any] = provenance("plan", scenario, self.inputs, notes)
        self.fingerprint: str = self.attrs["fingerprint"]

    def _read_sweep(self, fitted: Fitted | None) -> None:
        scenario = self.scenario
        design = Grid(scenario) if fitted else design_of(scenario, self.inputs)
        self.points = design.size
        self.draws = fitted.count if fitted else 1
        self.plans = self.points * self.spec.starts
        values = self.plans * self.draws * self.days * max(1, len(self.spec.limits))
        if self.plans > MAX_PLANS or values > MAX_VALUES:
            raise InputError(
                f"points × starts come to {self.plans:,}, and with draws, days and limits to "
                f"{values:,}. The limits are {MAX_PLANS:,} and {MAX_VALUES:,}."
            )
        self.swept = design.swept(np.arange(self.points))
        for key, column in self.swept.items():
            if column.dtype == object:
                raise InputError(f"sweep.values: a plan is swept over numbers, and {key} has texts")
            if key.startswith(LIMITS) and key.removeprefix(LIMITS) not in self.spec.limits:
                raise unknown("limit", key.removeprefix(LIMITS), self.spec.limits)
        # By point and limit.
        self.limits = np.empty((self.points, len(self.spec.limits)))
        for number, (text, limit) in enumerate(self.spec.limits.items()):
            self.limits[:, number] = self.swept.get(LIMITS + text, limit)
        self._by_point = {k: x for k, x in self.swept.items() if not k.startswith(LIMITS)}
        steered = {scenario.full_key(key) for key in self.controls.parts}
        for key in self._by_point:
            if scenario.full_key(key) in steered:
                raise InputError(f"{key} is both swept and controlled")
        taken = steered | set(map(scenario.full_key, self._by_point))
        drawn = fitted.values.items() if fitted else ()
        self._by_draw = {key: x for key, x in drawn if scenario.full_key(key) not in taken}

    def _problem(self, outputs: list[str]) -> Problem:
        scenario = self.scenario
        parts = self.controls.parts

        def tree(key: str, text: str | None) -> Expression:
            with located(key):
                return scenario.model.resolve(text or "0", also=scenario.parameters)

        totals = {f"curve:{n}": tree(f"{LIMITS}{x}", x) for n, x in enumerate(outputs)}
        request = Request(self.days, tuple(totals), (), (RUNNING_COST, FINAL_COST))
        totals[FINAL_COST] = tree("optimise.final_cost", self.spec.final_cost)
        integrals = {RUNNING_COST: tree("optimise.cost", self.spec.cost)}
        by = {name: part.spec.by for name, part in parts.items() if part.spec.by}
        varied = [*self._by_point, *self._by_draw, *(n for n, x in parts.items() if not x.table)]
        steering = Steering(self.controls.tables, by, totals, integrals)
        plain = scenario.replace({"output": {}})
        return Problem(plain, varied, request, None, self.inputs, steering)

    def _check_numbers(self) -> None:
        """At both bounds of the controls, since a search goes there."""
        box = self.controls.box
        dynamics = self.searched.dynamics
        trees = [*dynamics.flow_trees, *(call for _, call in dynamics.timeline.jumps)]
        read = set().union(*map(expression.names, trees))
        for name, table in self.controls.tables.items():
            if not any(x.startswith(f"{table.key}:level") for x in read | dynamics.reported):
                raise InputError(f"optimise.controls.{name}: no flow, cost or limit reads it")
        for side, bound in (("min", box.lower), ("max", box.upper)):
            problem = copy.copy(self.reported)
            columns = self.columns(np.arange(self.points)[:, None], np.arange(self.draws))
            for key, numbers in self.controls.as_numbers(bound).items():
                if key in problem.fixed.tables:
                    problem.fixed |= {key: np.ravel(numbers)[:1]}
                if not numbers.ndim:
                    columns[key] = np.full((self.points, self.draws), numbers)
            with located(f"with each control at its `{side}`"):
                problem.check({key: x.ravel() for key, x in columns.items()})

    @property
    def cost_varies_by_draw(self) -> bool:
        dynamics = self.searched.dynamics
        (final,) = (output.trees[0] for output in dynamics.outputs if output.name == FINAL_COST)
        trees = final, dict(dynamics.integrals)[RUNNING_COST]
        names = set().union(*map(expression.names, trees))
        return any(not name.startswith(("controls.", "cells:")) for name in names)

    def columns(self, points: np.ndarray, draws: np.ndarray) -> dict[str, np.ndarray]:
        """The swept and the fitted values, in the shape that the two arrays have together."""
        points, draws = np.broadcast_arrays(points, draws)
        swept = {key: np.asarray(column, float)[points] for key, column in self._by_point.items()}
        return swept | {key: column[draws] for key, column in self._by_draw.items()}

    def outcome(self, points: np.ndarray, values: np.ndarray) -> Outcome:
        """Of a plan for each of `points`, by the scenario's own engine and to its tolerance."""
        shape = len(points), self.draws
        by_plan_and_draw = self.columns(points[:, None], np.arange(self.draws))
        columns = {key: column.ravel() for key, column in by_plan_and_draw.items()}
        columns |= self.controls.as_numbers(np.repeat(values, self.draws, 0))
        outputs, status = self._engine.compute(columns, np.arange(np.prod(shape)))
        cost = outputs[f"final_{RUNNING_COST}"] + outputs[f"final_{FINAL_COST}"]
        curves = np.stack([outputs[name] for name in self.reported.request.series], 1)
        has_failed = status != Status.GOOD
        cost[has_failed] = np.nan
        curves[has_failed] = np.nan
        return Outcome(cost.reshape(shape), curves.reshape(*shape, *curves.shape[1:]))


def _check_engine(scenario: Scenario) -> None:
    spec = scenario.spec
    if spec.optimise is None:
        raise InputError("there is no [optimise] table, which names the cost and the controls")
    if spec.traits.is_random:
        raise InputError(
            f"a plan is found by gradients, which the {spec.engine} engine lacks. Find it with "
            'engine = "ode", and replay it here as a schedule.'
        )
    if spec.triggers:
        raise InputError(NO_GRADIENT)
    if spec.precision != "float64" or spec.replicates > 1 or spec.backend == "fused":
        raise InputError('a plan needs float64, one replicate, and no backend = "fused"')
