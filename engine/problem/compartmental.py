"""A scenario of compartments, made ready to compute: its numbers, structure and outputs."""

import math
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
from ..common.errors import InputError, located, unknown
from ..io.inputs import Inputs
from ..io.schedules import read_schedule
from ..scenario.definitions import definitions, mentioned_in
from ..scenario.expression import Expression
from ..scenario.interventions import timeline_numbers
from ..scenario.scenario import Scenario
from . import feasibility
from .base import BaseProblem
from .dynamics import MOBILITY_SCALE
from .idle_keys import check_mixing
from .numbers import Numbers, Slots
from .structure import Steering, Structure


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
        self._slots: dict[str, str] = {}
        steering = steering or Steering()
        self.definitions = self._definitions(steering)
        # The keys of the numbers that were given as dates, and so move with day 0.
        self.dated: list[str] = []
        numbers = self._fixed_numbers()
        self._add_timeline(numbers, steering)
        for key in self.varied.values():
            with located(key):
                self._make_room_for(key, numbers)
        structure = Structure(
            scenario, self.strata, self.definitions, steering, self.varied.values()
        )
        numbers.named.update(structure.named)
        numbers.queues.update(structure.queues)
        self.inputs.scenario_warnings += structure.warnings
        # Whether a number for all places together is changed in some of them.
        self.keeps_shares = structure.keeps_shares
        self.dynamics = structure.dynamics(self.request, derived or {}, self._slots)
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
            **{dim: np.array(names, dtype=object) for dim, names in self.strata.labels.items()},
        }

    @property
    def variables(self) -> dict[str, tuple[str, ...]]:
        request = self.request
        cells = tuple(dim for dim in self.dynamics.dims if dim not in self.spec.output.sum_over)
        found = [(name, ("time", *cells)) for name in request.series]
        found += [
            (f"{form}_{name}", cells) for name in request.peak for form in ("peak", "peak_day")
        ]
        found += [(f"final_{name}", cells) for name in request.final]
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
        return float(
            np.sum(
                sum(self.dynamics.starting_state(self.fixed, np).values())
                if residents is None
                else residents
            )
        )

    def check(self, varied: dict[str, np.ndarray]) -> None:
        feasibility.check(self, varied)

    def by_full_key(self, values: dict[str, Any]) -> dict[str, Any]:
        """A run may also bring its own rows for a table."""
        return super().by_full_key(values) | {
            k: values[k] for k in self.fixed.tables if k in values
        }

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
        """The numbers of schedules, pulses and triggers. Dates become days."""
        given, ends = timeline_numbers(self.scenario), {}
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

    def _fixed_numbers(self) -> Numbers:
        spec, model, strata = self.spec, self.scenario.model, self.strata
        keyed: dict[str, Any] = dict(self.sites.keyed)
        numbers = Numbers(keyed, cells=strata.cells, sites=self.sites.data)
        for name, movers in spec.migration.items():
            keyed |= {
                f"migration.{name}.drawn_to.{group}": x for group, x in movers.drawn_to.items()
            }
        for table, given in (("parameters", self.scenario.parameters), ("initial", spec.initial)):
            for name, value in given.items():
                key, people = f"{table}.{name}", table == "initial"
                if isinstance(value, str) and not (people or strata.is_column(value)):
                    continue
                if isinstance(value, str | dict):
                    default = 0 if people else self.scenario.defaults.get(name, math.nan)
                    default = math.nan if isinstance(default, str) else default
                    with located(key):
                        numbers.by_cell[key] = strata.spread(value, default, people)
                else:
                    keyed[key] = value
        if not (spec.initial or any(key.startswith("initial.") for key in self.varied.values())):
            numbers.shares.update(model.spec.initial)
        first = model.compartments[0]
        first_is_given = first in spec.initial or f"initial.{first}" in self.varied.values()
        if strata.labels:
            keyed["population"] = spec.population or strata.residents.sum()
        elif spec.traits.sites:
            keyed |= {"population": spec.population} if spec.population else {}
        # With every compartment given, the population is their sum unless it is stated too.
        elif spec.population is not None or not first_is_given:
            keyed["population"] = spec.population or 1.0
        return numbers

    def _make_room_for(self, key: str, numbers: Numbers) -> None:
        """Check that a varied key exists. One that sets some cells gets their slots."""
        table, _, rest = key.partition(".")
        if table not in ("parameters", "initial"):
            optional = [f"triggers.{name}.off" for name in self.spec.triggers]
            known = ["population", *optional, *(key for key in numbers if key.startswith(table))]
            if key not in known:
                raise unknown("key", key, known)
            return
        name, _, path = rest.partition(".")
        known = self.scenario.model.compartments if table == "initial" else self.scenario.parameters
        if name not in known:
            raise unknown("compartment" if table == "initial" else "parameter", name, known)
        if not path:
            if key in numbers.by_cell:
                raise InputError(f"it is given by place, so vary one place, as in {key}.NAME")
            return
        base, shape = f"{table}.{name}", self.strata.residents.shape
        place, own = self.strata.place(path), np.zeros(shape)
        own[place] = self.strata.weights(place) if table == "initial" else 1
        before = numbers.slots.get(base, Slots(0, 0))
        if np.any((own > 0) & (before.weights > 0)):
            self.inputs.scenario_warnings.append(
                f"{key} shares cells with an earlier key of {name}, and replaces it there."
            )
        places = np.where(own > 0, [*self._slots.values()].count(base), before.places)
        self._slots[key] = base
        numbers.slots[base] = Slots(np.where(own > 0, own, before.weights), places.astype(np.int32))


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
