"""A fit, fully checked, before anything is computed."""

from functools import cached_property
from typing import Any

import numpy as np

from ...engine.common.errors import InputError, located
from ...engine.common.formatting import counted
from ...engine.io.inputs import Inputs
from ...engine.population.strata import Strata
from ...engine.problem import feasibility
from ...engine.problem.compartmental import Problem
from ...engine.problem.idle_keys import idle_keys
from ...engine.scenario import expression
from ...engine.scenario.expression import Expression
from ...engine.scenario.scenario import Scenario
from ...engine.schema.scenario import MAX_DAYS
from ...engine.simulators.single_run import NO_GRADIENT
from ...engine.store.attributes import as_attributes
from ...engine.store.provenance import provenance
from ...kernels.compartmental.system import Request
from ..optimisers import choice
from .observations import Points, read_observations
from .parameters import FreeParameters

CANDIDATES_PER_START = 32


class Fittable:
    """The model's side of a fit, over `days`. It reads no case data."""

    def __init__(self, scenario: Scenario, days: int, inputs: Inputs) -> None:
        spec = scenario.spec
        assert spec.fit
        self.scenario, self.fit, self.inputs = scenario, spec.fit, inputs
        if days > MAX_DAYS:
            raise InputError(f"that comes to {days:,} days; the limit is {MAX_DAYS:,}")
        self.derived = _derived(scenario)
        labels = Strata(scenario, inputs).labels
        with located("fit.free"):
            self.unknowns = FreeParameters(scenario, days, labels)
            # Outputs are summed over whatever the data do not tell apart.
            summed = [dim for dim in labels if dim != "zone" or not spec.fit.zone]
            totalled = self.unknowns.scheduled(scenario).replace({"output": {"sum_over": summed}})
            request = Request(days, tuple(spec.fit.series))
            self.problem = Problem(totalled, self.unknowns.keys, request, self.derived, inputs)


class FitSetup(Fittable):
    """Runs go on for `beyond` days after the window. An `optimiser` replaces the scenario's."""

    def __init__(self, scenario: Scenario, beyond: int = 0, optimiser: Any = None) -> None:
        if isinstance(optimiser, str) and scenario.spec.fit:
            scenario, optimiser = scenario.replace({"fit.optimiser": optimiser}), None
        spec = scenario.spec
        with located(scenario.origin):
            if spec.fit is None:
                raise InputError("there is no [fit] table, which names the data and what is free")
            if spec.precision != "float64":
                raise InputError("precision: a fit needs float64")
            if spec.traits.is_random:
                raise InputError(
                    f"a fit follows gradients, which the {spec.engine} engine lacks; use ode"
                )
            if spec.triggers:
                raise InputError(NO_GRADIENT)
            inputs = Inputs(scenario.find, spec.files)
            zones = Strata(scenario, inputs).labels.get("zone")
            with located("fit.data"):
                scenario.find(spec.fit.data)
            self.data = read_observations(spec.fit, inputs, spec.start, zones)
            super().__init__(scenario, self.data.span + beyond, inputs)
            self.require_enough(self.data.points)
            inputs.cautions += idle_keys([scenario], self.problem.varied.values())
            self._own_optimiser = optimiser is not None
            self.optimiser = choice.chosen(
                optimiser if self._own_optimiser else spec.fit.optimiser, len(self.unknowns.keys)
            )
            with located("fit.free"):
                spread = self.unknowns.spread(CANDIDATES_PER_START * spec.fit.starts, spec.seed)
                self.candidates = self._feasible(spread)

    def require_enough(self, points: Points) -> None:
        """A key with a prior, or a knot that follows another, needs no observation of its own."""
        keys = len(self.unknowns.keys) - len(self.unknowns.centres)
        if (observations := len(points.day)) <= max(keys, 1):
            raise InputError(
                f"{counted(observations, 'observation')} cannot determine "
                f"{counted(max(keys, 1), 'free key')}"
            )
        for number, name in enumerate(self.fit.series):
            if len(np.unique(points.observed[points.series == number])) < 2:
                raise InputError(f"the data on {name} do not vary, so there is nothing to fit")

    @cached_property
    def attrs(self) -> dict[str, Any]:
        objects = [self.optimiser.name] * self._own_optimiser
        found = provenance("fit", self.scenario, self.inputs, self.problem.strata.notes, objects)
        paths = {name: str(path.absolute()) for name, path in self.inputs.paths.items()}
        found |= as_attributes(paths=paths, schedules=self.unknowns.schedules)
        return found | {"optimiser": self.optimiser.name}

    @property
    def fingerprint(self) -> str:
        return self.attrs["fingerprint"]

    def _feasible(self, values: np.ndarray) -> np.ndarray:
        """Bounds may take in impossible corners, such as more infected than people."""
        allowed = feasibility.allowed(self.problem, self.unknowns.columns(values))
        if not allowed.any():
            with located("nothing within the bounds is possible"):
                feasibility.check(self.problem, self.unknowns.columns(values))
        return values[allowed]


def _derived(scenario: Scenario) -> dict[str, Expression]:
    """The observed series that are expressions in the model's outputs."""
    assert scenario.spec.fit
    model, found = scenario.model, {}
    for name, one in scenario.spec.fit.series.items():
        with located(f"fit.observe.{name}"):
            tree = model.resolve(one.output or name, also=scenario.parameters)
            for flow in expression.names(tree) & {*model.flow_names} if one.kind != "level" else ():
                raise InputError(f"{flow} is a rate per day; counts come from total_{flow}")
            if one.output:
                if name in (*model.outputs, *scenario.parameters) or not expression.NAME.fullmatch(
                    name
                ):
                    raise InputError("with `output`, give the series a plain name of its own")
                found[name] = tree
    return found
