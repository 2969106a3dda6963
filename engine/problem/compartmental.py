"""A scenario of compartments, made ready to compute: its numbers, structure and outputs."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import date
from difflib import get_close_matches
from typing import Any

import numpy as np
from jax.tree_util import tree_map

from ...kernels.compartmental import mixing
from ...kernels.compartmental.system import Request
from ..common.errors import InputError, located, require_known
from ..expressions import expression
from ..expressions.definitions import definitions, mentioned_in
from ..expressions.expression import Expression
from ..io.inputs import Inputs
from ..io.schedules import read_schedule
from ..scenario.expansion import expand
from ..scenario.scenario import Scenario
from . import feasibility
from .base import BaseProblem
from .dynamics import MOBILITY_SCALE
from .idle_keys import check_mixing
from .structure import Steering, Structure
from .values.given_people import GivenPeople
from .values.given_values import GivenValues
from .values.namings import namings_of
from .values.numbers import Numbers
from .values.starting_state import StartingState


class Problem(BaseProblem):
    """Of a compartmental model. `derived` defines further outputs, which `request` may name."""

    def __init__(
        self,
        scenario: Scenario,
        varied: Iterable[str] = (),
        request: Request | None = None,
        derived: Mapping[str, Expression] | None = None,
        inputs: Inputs | None = None,
        steering: Steering | None = None,
    ) -> None:
        super().__init__(scenario, varied, inputs)
        self.request = request or request_of(scenario)
        self.inputs.scenario_warnings += check_mixing(scenario)
        self.steering = steering = steering or Steering()
        self.definitions = self._definitions(steering)
        # The keys of the numbers that were given as dates, and so move with day 0.
        self.dated: list[str] = []
        strata, keys = self.strata, list(self.varied.values())
        namings = namings_of(
            scenario, strata, self.definitions, keys, steering.controls, steering.by
        )
        self.expansion = expansion = expand(scenario.model, strata.axes, namings)
        numbers = Numbers(dict(self.sites.keyed), cells=strata.cells, sites=self.sites.data)
        self._given = given = GivenValues(scenario, strata, expansion.indexer, keys, numbers)
        start = GivenPeople(
            scenario, strata, expansion.indexer, keys, given.varied, numbers
        ).build()
        self._add_population(numbers, start)
        self._add_timeline(numbers, steering)
        self._require_known_keys(numbers)
        structure = Structure(scenario, strata, expansion, self.definitions, steering, keys)
        self.dynamics = structure.dynamics(self.request, derived or {}, given, start)
        numbers.named.update(structure.named)
        numbers.queues.update(structure.queues)
        self.inputs.scenario_warnings += [*given.warnings, *structure.warnings]
        # Whether a number for all places together is changed in some of them.
        self.keeps_shares = structure.keeps_shares
        if self.dynamics.folded:
            numbers = self._with_folded_commuting(numbers)
        # Every number, apart from those that each run brings.
        self.fixed: Numbers = tree_map(
            lambda x: np.asarray(x, None if getattr(x, "dtype", None) == np.int32 else self.dtype),
            numbers,
        )
        self.coordinates = {
            "time": np.arange(self.request.days + 1),
            "wave": np.arange(1, self.request.max_waves + 1),
            "snapshot_day": np.array(sorted(set(self.spec.lattice.snapshots)), int),
            **{
                dim: np.arange(self.spec.lattice_side)
                for dim in ("site_row", "site_column")
                if self.sites.size
            },
            **{
                dim: np.array(names, dtype=object)
                for dim, names in strata.axes.labels(strata.axes).items()
            },
        }

    @property
    def variables(self) -> dict[str, tuple[str, ...]]:
        request = self.request
        dims = {output.name: output.dims for output in self.dynamics.outputs}
        found = [(name, ("time", *dims[name])) for name in request.series]
        for name in request.peak:
            found += [(f"{form}_{name}", dims[name]) for form in ("peak", "peak_day")]
        found += [(f"final_{name}", dims[name]) for name in request.final]
        for name in self.spec.triggers:
            found += [(f"{form}_{name}", ("wave",)) for form in ("on_day", "off_day")]
            found += [(f"{form}_{name}", ()) for form in ("waves", "days_under")]
        if self.spec.traits.sites == "lattice" and self.spec.lattice.snapshots:
            if (last := max(self.spec.lattice.snapshots)) > request.days:
                raise InputError(
                    f"lattice.snapshots: day {last} lies beyond the run's {request.days} days"
                )
            found += [("snapshot", ("snapshot_day", "site_row", "site_column"))]
        found += [("R0", ())] if self.spec.output.r0 else []
        names = [*(name for name, _ in found), *self.varied]
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"two results would be named {name!r}; rename the model's own")
        return dict(found)

    @property
    def people(self) -> float:
        residents = self.dynamics.residents(self.fixed, np)
        if residents is None:
            residents = sum(self.dynamics.starting_state(self.fixed, np).values())
        return float(np.sum(residents))

    def check(self, varied: dict[str, np.ndarray]) -> None:
        feasibility.check(self, varied)

    def by_full_key(self, values: dict[str, Any]) -> dict[str, Any]:
        """A run may also bring its own rows for a table."""
        return super().by_full_key(values) | {
            k: values[k] for k in self.fixed.tables if k in values
        }

    def in_keys(self, tree: Expression) -> Expression:
        """An expression of parameters, in the full keys of numbers that hold for a whole run."""
        formulas = dict(self.dynamics.timeline.formulas)
        changing = sorted(
            expression.names(self.expansion.indexer.value(tree, {})) & formulas.keys()
        )
        if changing:
            raise InputError(f"{changing[0]} changes with place or time, and here it must not")
        return self._given.in_keys(tree, dict(self.dynamics.definitions))

    def _with_folded_commuting(self, numbers: Numbers) -> Numbers:
        cells = numbers.cells
        assert cells and cells.commuting and isinstance(cells.commuting.trips, mixing.Dense)
        residents = self.dynamics.residents(numbers, np)
        key = f"parameters.{MOBILITY_SCALE}"
        scale = np.broadcast_to(numbers.by_cell.get(key, numbers.get(key, 1.0)), len(residents))
        folded = mixing.folded(cells.commuting.trips, scale, residents)
        commuting = cells.commuting._replace(folded=folded)
        return replace(numbers, cells=cells._replace(commuting=commuting))

    def _definitions(self, steering: Steering) -> dict[str, Expression]:
        """A parameter that is varied as a whole is no longer an expression."""
        given = self.scenario.parameters
        texts = [n for n, x in given.items() if isinstance(x, str) and not self.strata.is_column(x)]
        headings = self.strata.zones.headings if self.strata.zones else []
        for name in (x for x in texts if headings and not mentioned_in([given[x]]) <= given.keys()):
            if close := get_close_matches(given[name], headings, 1):
                raise InputError(
                    f"parameters.{name}: {given[name]!r:.60} is neither a column of the zones nor "
                    f"an expression of parameters. Did you mean the column {close[0]!r}?"
                )
        found = definitions(given, texts)
        for name in steering.controls:
            if name in found:
                raise InputError(f"{name} is an expression, so control one of the parameters in it")
        return {
            n: tree for n, tree in found.items() if f"parameters.{n}" not in self.varied.values()
        }

    def _add_timeline(self, numbers: Numbers, steering: Steering) -> None:
        """The numbers of schedules, pulses, triggers and migration. Dates become days."""
        given = {key: x for key, x in self.spec.timeline_numbers.items() if not isinstance(x, str)}
        ends = {}
        for name, movers in self.spec.migration.items():
            given |= {
                f"migration.{name}.drawn_to.{group}": x for group, x in movers.drawn_to.items()
            }
        for name, one in self.spec.schedules.items():
            if one.file:
                with located(key := f"schedules.{name}"), self.inputs.open(one.file) as source:
                    daily = read_schedule(source.table(header=None), one, name.rpartition(".")[2])
                given[f"{key}.first"], numbers.tables[key] = daily.first, daily.numbers
                ends[key] = len(daily.numbers) - 1, daily.last_length
        for table in steering.controls.values():
            given[f"{table.key}.first"], numbers.tables[table.key] = table.first, np.zeros(1)
        for key, number in given.items():
            if isinstance(number, date):
                if self.spec.day_zero is None:
                    owner = re.sub(r"\.(days\.\d+|first)$", "", key)
                    raise InputError(f"{owner}: a date needs the scenario's `start`")
                number = (number - self.spec.day_zero).days
                self.dated.append(key)
            numbers.keyed[key] = number
        for key, (span, length) in ends.items():
            if (last := numbers[f"{key}.first"] + span) + length < self.request.days:
                self.inputs.scenario_warnings.append(
                    f"The file of {key} ends on day {last:g}, and its last number then holds."
                )

    def _add_population(self, numbers: Numbers, start: StartingState) -> None:
        population = self.spec.population
        if self.strata.labels:
            population = population or self.strata.residents.sum()
        # With every compartment given, the population is their sum unless it is stated too.
        elif not (self.spec.traits.sites or start.is_complete):
            population = population or 1.0
        if population:
            numbers.keyed["population"] = population
        elif "N" in expression.names(expression.total(start.trees)) and not self.spec.traits.sites:
            raise InputError("initial: a starting value reads N, so state the `population`")

    def _require_known_keys(self, numbers: Numbers) -> None:
        """Of those that vary, apart from parameters and starting values."""
        optional = ["population", *(f"triggers.{name}.off" for name in self.spec.triggers)]
        for key in self.varied.values():
            table = key.partition(".")[0]
            if table not in ("parameters", "initial"):
                own = [x for x in (*numbers, *self.spec.computed) if x.startswith(table)]
                with located(key):
                    require_known("key", [key], [*optional, *own])


def request_of(scenario: Scenario) -> Request:
    spec, model, output = scenario.spec, scenario.model, scenario.spec.output
    days = spec.days
    if days is None and spec.fit and spec.day_zero and spec.fit.last:
        days = (spec.fit.last - spec.day_zero).days
    if days is None or days < 1:
        raise InputError("days: this key is required, as in `days = 365`")
    series, peak, final = (tuple(dict.fromkeys(names)) for names in output.forms.values())
    if not (series or peak or final or output.r0):
        series = (*model.compartments, *model.spec.observables)
    return Request(days, series, peak, final, output.max_waves)
