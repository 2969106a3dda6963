"""From a scenario to its `Posterior`. All is checked here, before anything is computed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...engine.common.errors import InputError, located
from ...engine.expressions import expression
from ...engine.expressions.expression import Expression
from ...engine.io.inputs import Inputs
from ...engine.io.objects import is_object
from ...engine.population.resolution import Groups, Resolution
from ...engine.population.strata import Strata
from ...engine.problem.compartmental import Problem
from ...engine.problem.idle_keys import idle_keys, outside_the_run
from ...engine.problem.structure import Steering
from ...engine.scenario.scenario import Scenario
from ...engine.schema.scenario import MAX_DAYS
from ...engine.store.attributes import as_attributes
from ...engine.store.provenance import provenance
from ...kernels.compartmental.system import Request
from ..data.case_data import CaseData
from ..data.case_table import CaseTable
from ..data.observations import Observations
from ..optimisers import choice
from ..optimisers.choice import Optimiser
from .checks import hand_pooling_warnings, require_enough_data, require_spreads_in_priors_only
from .free_keys import build_space
from .likelihood import build_likelihood
from .observation import build_observation_model
from .posterior import FitModel, Posterior
from .priors import prior_warnings
from .separate_zones import numbers_by_zone, without_zones
from .simulator import Simulator
from .starting_points import OwnStart, read_own_start, spread_candidates


def build_model(
    scenario: Scenario,
    days: int,
    inputs: Inputs,
    day_zero: np.datetime64,
    coarse: Mapping[str, Mapping[str, Groups]],
    keys: Sequence[str] | None = None,
) -> FitModel:
    """Over so many `days`. `keys` are those whose values will be given, if not the free ones.

    `coarse` has, by series and axis, the groups of levels that its table reports on.
    """
    spec = scenario.spec
    assert spec.fit
    if days > MAX_DAYS:
        raise InputError(f"that comes to {days:,} days; the limit is {MAX_DAYS:,}")
    derived = _derived_outputs(scenario)
    axes = Strata(scenario, inputs).axes
    resolutions = {
        name: Resolution.of(axes, spec.fit.table_of(name).columns, coarse.get(name, {}))
        for name in spec.fit.observe
    }
    with located("fit.free"):
        space = build_space(scenario, days, axes, day_zero, None)
        # Other outputs are summed over whatever no series tells apart.
        summed = [x for x in axes if not any(x in own.labels for own in resolutions.values())]
        changes: dict[str, Any] = {"output": {"sum_over": summed}}
        if spec.fit.window or not spec.day_zero:
            changes["start"] = day_zero.item()
        problem = Problem(
            space.added_to(scenario).replace(changes),
            space.keys if keys is None else keys,
            Request(days, tuple(spec.fit.series), max_waves=spec.output.max_waves),
            derived,
            inputs,
            Steering(resolutions=resolutions),
        )
        if keys is None and spec.fit.prior_expressions:
            space = build_space(scenario, days, axes, day_zero, problem)
    model = FitModel(
        scenario=scenario,
        day_zero=day_zero,
        space=space,
        simulator=Simulator(problem, derived),
        observation=build_observation_model(spec.fit, problem, day_zero),
    )
    require_spreads_in_priors_only(model)
    return model


def build_posterior(model: FitModel, data: CaseData) -> Posterior:
    return Posterior(model, data, build_likelihood(model.observation, model.fit, data))


class Search(NamedTuple):
    """What a method is given: a posterior, and how to look for its optimum."""

    posterior: Posterior
    # By candidate and key: the points among which starts are chosen.
    candidates: np.ndarray
    own_start: OwnStart | None
    optimiser: Optimiser


@dataclass(frozen=True, eq=False)
class FitProblem:
    """A scenario's fit. With `fit.separately` its data keep their zones, and its model has none."""

    declared: Scenario
    inputs: Inputs
    search: Search
    # With `fit.separately`: what sets each zone apart, by full key.
    zone_numbers: list[dict[str, float]]
    # Whether Python gave the optimiser, so that the scenario does not tell it.
    has_own_optimiser: bool
    own_warnings: list[str]
    # Once a zone has been picked, its name.
    zone: str | None = None

    @property
    def posterior(self) -> Posterior:
        return self.search.posterior

    @property
    def input_warnings(self) -> list[str]:
        """About the files and the scenario."""
        return [*self.inputs.warnings, *self.own_warnings]

    @property
    def warnings(self) -> list[str]:
        """Those, and any about the data."""
        return [*self.input_warnings, *self.posterior.data.warnings]

    @cached_property
    def attrs(self) -> dict[str, Any]:
        """Those attributes of its store that do not depend on the result."""
        model = self.posterior.model
        paths = self.inputs.paths
        objects = [self.search.optimiser.name] if self.has_own_optimiser else []
        notes = model.simulator.problem.strata.notes
        attrs = provenance("fit", self.declared, self.inputs, notes, objects)
        # Tables from Python go with their process. The cases may be a line list, and are not kept.
        tables = {
            name: [path.name, path.read_text("utf-8")]
            for name, path in paths.items()
            if is_object(path) and name not in model.fit.files
        }
        attrs |= as_attributes(
            paths={name: str(path.absolute()) for name, path in paths.items()},
            schedules=model.space.schedules,
            objects=tables,
        )
        if self.posterior.data.coarse:
            attrs |= as_attributes(groups=self.posterior.data.coarse)
        if self.zone is not None:
            scenario = model.scenario.spec.document() | {"parameters": model.scenario.parameters}
            attrs |= as_attributes(scenario=scenario)
            attrs["title"] += f": {self.zone}"
        return attrs


def build_problem(
    scenario: Scenario,
    table: CaseTable,
    optimiser: Any = None,
    days_ahead: int = 0,
    data: CaseData | None = None,
) -> FitProblem:
    """Runs go on for `days_ahead` after the window. An `optimiser` replaces the scenario's, and
    `data` the table as it stands."""
    fit = table.fit
    inputs = table.inputs
    data = data or table.read()
    if not fit.free:
        raise InputError("fit.free: name at least one key to fit")
    modelled = scenario
    zone_numbers = []
    if fit.separately:
        zone_numbers = numbers_by_zone(scenario, inputs)
        largest = max(zone_numbers, key=lambda numbers: numbers["population"])
        modelled = without_zones(scenario, largest)
    model = build_model(modelled, data.span + days_ahead, inputs, data.day_zero, data.coarse)
    require_enough_data(model, data.observations, in_batch=False)
    chosen = choice.choose(fit.optimiser if optimiser is None else optimiser, len(model.space.keys))
    own_start, start_warnings = read_own_start(model, inputs)
    search = Search(
        posterior=build_posterior(model, data),
        candidates=spread_candidates(model),
        own_start=own_start,
        optimiser=chosen._replace(most_steps=fit.max_steps or chosen.most_steps),
    )

    problem = model.simulator.problem
    own_keys = [
        x for key, x in problem.varied.items() if key.split(".")[0] not in model.space.brought
    ]
    warnings = [*prior_warnings(fit), *idle_keys([modelled], own_keys)]
    warnings += hand_pooling_warnings(scenario)
    # A window moves over the schedules, and a forecast may yet reach them.
    if not (fit.window or days_ahead):
        warnings += outside_the_run(problem, model.space.columns(search.candidates)).values()
    return FitProblem(
        declared=scenario,
        inputs=inputs,
        search=search,
        zone_numbers=zone_numbers,
        has_own_optimiser=optimiser is not None,
        own_warnings=[*warnings, *start_warnings],
    )


def as_one_fit(problem: FitProblem) -> FitProblem:
    """The fit that a store holds. Of zones that are fitted separately, that is only one."""
    fit = problem.declared.spec.fit
    if not (fit and fit.separately):
        return problem
    data = problem.posterior.data
    zone, *others = np.unique(data.observations.cell)
    if others:
        raise InputError(
            "fit.separately gives each zone a fit of its own, and a store holds one. Forecast "
            "them all with `epibatch forecast`, or pick one with --set "
            f"fit.where.{fit.zone}={data.locations[zone]}"
        )
    warnings = [warning for warning in data.warnings if "there are no data on" not in warning]
    scenario = without_zones(problem.declared, problem.zone_numbers[zone])
    model = build_model(scenario, data.span, problem.inputs, data.day_zero, {})
    search = problem.search._replace(
        posterior=build_posterior(model, data.of_zone(zone)._replace(warnings=warnings)),
        candidates=spread_candidates(model),
    )
    return replace(problem, search=search, zone=data.locations[zone])


def build_member(
    problem: FitProblem, data: CaseData, zone: int | None, among: Observations, size: int
) -> Search:
    """One fit of a batch, on other `data` and perhaps of one `zone`.

    It shares compiled code with all whose observations are like those `among`, and at most `size`.
    """
    model = problem.posterior.model
    template = model.simulator.problem
    numbers = {}
    if zone is not None:
        numbers = problem.zone_numbers[zone]
        data = data.of_zone(zone)
    if model.fit.window:
        # Day 0 moves with the window, and dated numbers stay on their dates.
        shift = float((model.day_zero - data.day_zero).astype(int))
        numbers = numbers | {key: float(template.fixed[key]) + shift for key in template.dated}
        days = template.request.days
        model = replace(
            model,
            day_zero=data.day_zero,
            space=build_space(model.scenario, days, template.strata.axes, data.day_zero, template),
            observation=build_observation_model(model.fit, template, data.day_zero),
        )
    model = replace(model, simulator=model.simulator.with_numbers(numbers))
    require_enough_data(model, data.observations, in_batch=True)
    likelihood = build_likelihood(model.observation, model.fit, data, among)
    return problem.search._replace(
        posterior=Posterior(model, data, likelihood, padded_size=size),
        candidates=spread_candidates(model),
    )


def _derived_outputs(scenario: Scenario) -> dict[str, Expression]:
    """The observed series that are expressions in the model's outputs."""
    assert scenario.spec.fit
    model = scenario.model
    derived = {}
    for name, series in scenario.spec.fit.series.items():
        with located(f"fit.observe.{name}"):
            tree = model.resolve(series.output or name, also=scenario.parameters)
            rates = sorted(expression.names(tree) & set(model.flow_names))
            if rates and series.kind != "level":
                raise InputError(f"{rates[0]} is a rate per day; counts come from total_{rates[0]}")
            if not series.output:
                continue
            is_taken = name in model.outputs or name in scenario.parameters
            if is_taken or not expression.NAME.fullmatch(name):
                raise InputError("with `output`, give the series a plain name of its own")
            derived[name] = tree
    return derived
