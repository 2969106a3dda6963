"""A fit, fully checked, before anything is computed."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from ...engine.common.errors import InputError, located
from ...engine.common.formatting import counted
from ...engine.io.inputs import Inputs
from ...engine.io.objects import is_object
from ...engine.population.strata import Strata
from ...engine.problem import feasibility
from ...engine.problem.compartmental import Problem
from ...engine.problem.idle_keys import idle_keys, outside_the_run
from ...engine.scenario import expression
from ...engine.scenario.expression import Expression
from ...engine.scenario.scenario import Scenario
from ...engine.schema.fit import COUNTING
from ...engine.schema.scenario import MAX_DAYS, ScenarioSpec
from ...engine.simulators.single_run import NO_GRADIENT
from ...engine.store.attributes import as_attributes
from ...engine.store.provenance import provenance
from ...kernels.compartmental.system import Request
from ..observed.observations import Observations
from ..observed.points import Points
from ..observed.register import Register
from ..optimisers import choice
from . import priors, report_checks
from .by_series import loss_of
from .formulas import INTERVAL, Formula
from .parameters import FreeParameters
from .reporting import Reporting
from .separate_zones import numbers_by_zone, without_zones

CANDIDATES_PER_START = 32


class Fittable:
    """The model's side of a fit, over `days`. It reads no case data.

    `keys` are those whose values will be given, if they are not the free ones.
    """

    def __init__(
        self,
        scenario: Scenario,
        days: int,
        inputs: Inputs,
        day_zero: np.datetime64,
        keys: Sequence[str] | None = None,
    ) -> None:
        spec = scenario.spec
        assert spec.fit
        self.scenario, self.fit, self.inputs = scenario, spec.fit, inputs
        if days > MAX_DAYS:
            raise InputError(f"that comes to {days:,} days; the limit is {MAX_DAYS:,}")
        self.derived = _derived(scenario)
        self._labels = labels = Strata(scenario, inputs).labels
        with located("fit.free"):
            self.unknowns = FreeParameters(scenario, days, labels, day_zero)
            # Outputs are summed over whatever the data do not tell apart.
            summed = [dim for dim in labels if not getattr(spec.fit, dim)]
            changes = {"output": {"sum_over": summed}}
            changes |= {"start": day_zero.item()} if spec.fit.window or not spec.day_zero else {}
            totalled = self.unknowns.scheduled(scenario).replace(changes)
            request = Request(days, tuple(spec.fit.series))
            varied = self.unknowns.keys if keys is None else keys
            self.problem = Problem(totalled, varied, request, self.derived, inputs)
        self.reporting = Reporting.of(spec.fit, self.problem, day_zero)
        # By series: its dispersion or deviation, if that is stated.
        self.noises: list[Formula | None] = []
        for name, one in spec.fit.series.items():
            with located(f"fit.observe.{name}.{'sd' if one.sd else 'dispersion'}"):
                text = one.sd or one.dispersion
                self.noises.append(Formula.of(text, self.problem, [INTERVAL]) if text else None)


class FitSetup(Fittable):
    """Runs go on for `beyond` days after the window. An `optimiser` replaces the scenario's.

    With `fit.separately` the data keep their zones, but the model is that of one zone.
    """

    def __init__(
        self,
        scenario: Scenario,
        beyond: int = 0,
        optimiser: Any = None,
        register: Register | None = None,
    ) -> None:
        if isinstance(optimiser, str) and scenario.spec.fit:
            scenario, optimiser = scenario.replace({"fit.optimiser": optimiser}), None
        self.declared, spec = scenario, scenario.spec
        # Of a member of a batch: the numbers that may differ from the others', and the number of
        # points that they are all padded to.
        self.own: dict[str, float] | None = None
        self.most_points = 0
        with located(scenario.origin):
            register = register or checked_register(scenario)
            inputs, self.data = register.inputs, register.read()
            assert spec.fit
            if not spec.fit.free:
                raise InputError("fit.free: name at least one key to fit")
            _check_method(spec, optimiser)
            self._by_zone = [{}]
            if spec.fit.separately:
                self._by_zone = numbers_by_zone(scenario, Strata(scenario, inputs))
                scenario = without_zones(
                    scenario, max(self._by_zone, key=lambda x: x["population"])
                )
            super().__init__(scenario, self.data.span + beyond, inputs, self.data.day_zero)
            self.require_enough(self.data.points)
            inputs.cautions += priors.outside_bounds(spec.fit)
            inputs.cautions += idle_keys([scenario], self.problem.varied.values())
            self._own_optimiser = optimiser is not None
            self.optimiser = choice.chosen(
                optimiser if self._own_optimiser else spec.fit.optimiser, len(self.unknowns.keys)
            )
            self.loss = loss_of(self.fit, self.data.points, self.noises)
            self.candidates = self._candidates()
            if not (spec.fit.window or beyond):
                # A window moves over the schedules, and a forecast may yet reach them.
                varied = self.unknowns.columns(self.candidates)
                inputs.cautions += outside_the_run(self.problem, varied).values()

    def member(self, data: Observations, zone: int | None, among: Points, size: int) -> Self:
        """One fit of a batch, on other `data` and perhaps of one `zone`. It shares compiled code
        with all whose points are `among` these, and at most `size` of them."""
        one, numbers = copy.copy(self), self._by_zone[zone or 0]
        one.data, one.most_points = data if zone is None else data.of_zone(zone), size
        one.problem, problem = copy.copy(self.problem), self.problem
        if self.fit.window:
            shift = float((self.data.day_zero - data.day_zero).astype(int))
            numbers = numbers | {key: float(problem.fixed[key]) + shift for key in problem.dated}
            days = problem.request.days
            one.unknowns = FreeParameters(self.scenario, days, self._labels, data.day_zero)
            one.reporting = Reporting.of(self.fit, problem, data.day_zero)
        one.own = {key: x for key, x in numbers.items() if key not in problem.varied.values()}
        one.problem.fixed |= {key: np.float64(x) for key, x in one.own.items()}
        one.require_enough(one.data.points, in_batch=True)
        one.loss = loss_of(self.fit, one.data.points, self.noises, among)
        one.candidates = one._candidates()
        return one

    def alone(self) -> Self:
        """The fit that a store holds. Of zones that are fitted separately, that is only one."""
        if not self.declared.spec.fit or not self.declared.spec.fit.separately:
            return self
        zones, data = np.unique(self.data.points.zone), self.data
        if len(zones) > 1:
            raise InputError(
                "fit.separately gives each zone a fit of its own, and a store holds one. Forecast "
                "them all with `epibatch forecast`, or pick one with --set "
                f"fit.where.{self.declared.spec.fit.zone}={data.zones[zones[0]]}"
            )
        one, attrs = copy.copy(self), self.attrs
        one.data = data.of_zone(zones[0])._replace(
            warnings=[note for note in data.warnings if "there are no data on" not in note]
        )
        scenario = without_zones(self.declared, self._by_zone[zones[0]])
        Fittable.__init__(one, scenario, self.problem.request.days, self.inputs, data.day_zero)
        one.loss = loss_of(one.fit, one.data.points, one.noises)
        one.candidates = one._candidates()
        document = scenario.spec.document() | {"parameters": scenario.parameters}
        title = f"{attrs['title']}: {data.zones[zones[0]]}"
        one.attrs = attrs | as_attributes(scenario=document) | {"title": title}
        return one

    def _candidates(self) -> np.ndarray:
        with located("fit.free"):
            count, seed = CANDIDATES_PER_START * self.fit.starts, self.scenario.spec.seed
            spread = self._feasible(self.unknowns.spread(count, seed))
        return spread[report_checks.possible(self.fit, self.reporting, self.noises, spread)]

    def require_enough(self, points: Points, in_batch: bool = False) -> None:
        """A key with a prior, or a knot that follows another, needs no observation of its own."""
        keys = len(self.unknowns.keys) - len(self.unknowns.centres)
        if (observations := len(points.day)) <= max(keys, 1):
            raise InputError(
                f"{counted(observations, 'observation')} cannot determine "
                f"{counted(max(keys, 1), 'free key')}"
            )
        for number, (name, one) in enumerate(self.fit.series.items()):
            # In a quiet spell a count may well stay at 0, and its forecast is wanted all the same.
            least = 1 if in_batch and one.loss in COUNTING else 2
            if not len(values := np.unique(points.observed[points.series == number])):
                raise InputError(f"there are no data on {name}")
            if len(values) < least:
                raise InputError(f"the data on {name} do not vary, so there is nothing to fit")

    @cached_property
    def attrs(self) -> dict[str, Any]:
        objects = [self.optimiser.name] * self._own_optimiser
        found = provenance("fit", self.declared, self.inputs, self.problem.strata.notes, objects)
        paths = {name: str(path.absolute()) for name, path in self.inputs.paths.items()}
        found |= as_attributes(paths=paths, schedules=self.unknowns.schedules)
        # Such tables go with their process. The cases are not kept, since they may be a line list.
        own = {n: x for n, x in self.inputs.paths.items() if is_object(x) and n != self.fit.data}
        found |= as_attributes(
            objects={name: [x.name, x.read_text("utf-8")] for name, x in own.items()}
        )
        is_random = self.scenario.spec.traits.is_random
        return found | {"optimiser": "iterated filtering" if is_random else self.optimiser.name}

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


def checked_register(scenario: Scenario) -> Register:
    """The data of a scenario that has a likelihood."""
    spec = scenario.spec
    if spec.fit is None:
        raise InputError("there is no [fit] table, which names the data and what is free")
    if spec.precision != "float64":
        raise InputError("precision: a fit needs float64")
    if spec.traits.sites:
        raise InputError(
            f"a fit follows gradients or particles, and the {spec.engine} engine has neither; "
            "use ode or stochastic"
        )
    if spec.triggers:
        is_random = spec.traits.is_random
        raise InputError("the particle filter takes no triggers" if is_random else NO_GRADIENT)
    for name, one in spec.fit.series.items() if spec.traits.is_random else ():
        if one.delay or one.weekday:
            raise InputError(
                f"fit.observe.{name}: the particle filter takes no `delay` or `weekday`. "
                "Write a delay into the model, as a compartment."
            )
    inputs = Inputs(scenario.find, spec.files)
    labels = Strata(scenario, inputs).labels
    with located("fit.data"):
        scenario.find(spec.fit.data)
    return Register(spec, inputs, labels)


def _check_method(spec: ScenarioSpec, optimiser: Any) -> None:
    assert spec.fit
    method, chains = spec.fit.intervals, spec.fit.chain_count(spec.traits.is_random)
    if spec.traits.is_random and (optimiser or method not in ("laplace", "pmcmc")):
        raise InputError(
            f"{'an optimiser' if optimiser else f'fit.intervals = {method!r}'} needs gradients, "
            f"which the {spec.engine} engine lacks. It is fitted by iterated filtering, with "
            'intervals = "pmcmc".'
        )
    if method == "pmcmc" and not spec.traits.is_random:
        raise InputError('fit.intervals = "pmcmc" is for the stochastic engine; use "nuts"')
    if (method == "nuts" or spec.traits.is_random) and (
        spec.fit.draws % chains or spec.fit.draws < 4 * chains
    ):
        raise InputError(
            f"fit.draws counts all {chains} chains together, so it must be a multiple of that, "
            f"from {4 * chains} up"
        )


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
