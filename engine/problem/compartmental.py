"""A scenario of compartments, made ready to compute: its numbers, structure and outputs."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jax.tree_util import tree_map

from ...kernels.compartmental.mixing import Dense
from ...kernels.compartmental.system import Request
from ..common.errors import InputError, located, unknown
from ..io.inputs import Inputs
from ..scenario import expression
from ..scenario.expression import Expression
from ..scenario.interventions import timeline_numbers, timeline_of
from ..scenario.scenario import Scenario
from ..scenario.stages import staged
from . import feasibility
from .base import BaseProblem
from .dynamics import MOBILITY_SCALE, Dynamics, Movers
from .idle_keys import check_mixing
from .numbers import Numbers, Slots


class Problem(BaseProblem):
    """Of a compartmental model. `derived` defines further outputs, which `request` may name."""

    def __init__(
        self,
        scenario: Scenario,
        varied: Iterable[str] = (),
        request: Request | None = None,
        derived: Mapping[str, Expression] | None = None,
        inputs: Inputs | None = None,
    ) -> None:
        super().__init__(scenario, varied, inputs)
        self.request = request or _request(scenario)
        self.inputs.cautions += check_mixing(scenario)
        self._derived = derived or {}
        self._slots: dict[str, str] = {}
        # Every number, apart from those that each run brings.
        self.fixed: Numbers = tree_map(
            lambda x: np.asarray(x, None if getattr(x, "dtype", None) == np.int32 else self.dtype),
            self._fixed_numbers(),
        )
        self.dynamics = self._dynamics()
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
        for name in {name for name in names if names.count(name) > 1}:
            raise InputError(f"two results would both be named {name!r}; rename the model's own")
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

    def _fixed_numbers(self) -> Numbers:
        spec, model, strata = self.spec, self.scenario.model, self.strata
        keyed: dict[str, Any] = self.sites.keyed | timeline_numbers(self.scenario)
        numbers = Numbers(keyed, cells=strata.cells, sites=self.sites.data)
        for name, movers in spec.migration.items():
            keyed |= {
                f"migration.{name}.drawn_to.{group}": x for group, x in movers.drawn_to.items()
            }
        for table, given in (("parameters", self.scenario.parameters), ("initial", spec.initial)):
            for name, value in given.items():
                key, people = f"{table}.{name}", table == "initial"
                if isinstance(value, str | dict):
                    default = 0 if people else self.scenario.defaults.get(name, math.nan)
                    with located(key):
                        numbers.by_cell[key] = strata.spread(value, default, people)
                else:
                    keyed[key] = value
        for key in self.varied.values():
            with located(key):
                self._make_room_for(key, numbers)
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
        places = np.where(own > 0, [*self._slots.values()].count(base), before.places)
        self._slots[key] = base
        numbers.slots[base] = Slots(np.where(own > 0, own, before.weights), places.astype(np.int32))

    def _dynamics(self) -> Dynamics:
        spec, model, dims = self.spec, self.scenario.model, tuple(self.strata.labels)
        scheme, timeline = staged(model, spec.stages), timeline_of(self.scenario)
        formulas = dict(timeline.formulas)
        for key in self.varied.values():
            table, name, *_ = (*key.split("."), "")
            if table == "parameters" and name not in expression.names(formulas.get(name, name)):
                raise InputError(f"varying {name} has no effect, because its schedule replaces it")

        def written_out(tree: Expression) -> Expression:
            return timeline.applied(scheme.written_out(tree))

        def additive(tree: Expression, what: str) -> Expression:
            if not expression.is_weighted_sum(tree, set(model.outputs)):
                raise InputError(
                    f"{what} cannot be added up over cells: it is not a weighted sum of outputs"
                )
            return tree

        with located("output.sum_over"):
            for dim in set(spec.output.sum_over) - set(dims):
                raise unknown("dimension", dim, dims)
            defined = {**model.observables, **self._derived}
            outputs = {name: defined.get(name, name) for name in self.request.names}
            for name, tree in outputs.items() if spec.output.sum_over else ():
                additive(tree, name)
        for measure in timeline.measures if dims else ():
            additive(measure.watch, f"triggers.{measure.name}.watch")
        migration = []
        for name, movers in spec.migration.items():
            with located(f"migration.{name}.drawn_to"):
                groups = {text: model.resolve(text) for text in movers.drawn_to}
                for text, tree in groups.items():
                    if not expression.is_weighted_sum(tree, {*model.compartments, "N"}):
                        raise InputError(f"{text!r} is not a weighted sum of compartments")
            who = tuple(stage for one in movers.who for stage in dict(scheme.stages)[one])
            keyed = [
                (f"migration.{name}.drawn_to.{text}", written_out(tree))
                for text, tree in groups.items()
            ]
            migration.append(Movers(name, who, tuple(keyed)))

        flows = [
            flow._replace(
                rate=timeline.applied(flow.rate),
                contact=flow.contact and timeline.applied(flow.contact),
            )
            for flow in scheme.flows
        ]
        measures = tuple(m._replace(watch=written_out(m.watch)) for m in timeline.measures)
        unsteady = ("population", f"parameters.{MOBILITY_SCALE}")
        return Dynamics(
            scheme=scheme._replace(flows=tuple(flows)),
            parameters=tuple(self.scenario.parameters),
            outputs=tuple((name, written_out(tree)) for name, tree in outputs.items()),
            timeline=timeline._replace(measures=measures),
            dims=dims,
            summed=tuple(axis for axis, dim in enumerate(dims) if dim in spec.output.sum_over),
            slots=tuple(self._slots.items()),
            migration=tuple(migration),
            folded=isinstance(self.strata.commuting and self.strata.commuting.trips, Dense)
            and dims == ("zone",)
            and scheme.closed
            and not migration
            and MOBILITY_SCALE not in formulas
            and not any(key.startswith(unsteady) for key in self.varied.values()),
            discrete=spec.traits.is_daily,
            whole=spec.traits.is_random,
        )


def _request(scenario: Scenario) -> Request:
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
