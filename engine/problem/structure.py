"""From what a scenario declares to the structure of its runs."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ...kernels.compartmental.mixing import Dense
from ...kernels.compartmental.system import Request
from ...kernels.compartmental.transfers import Queue
from ..common.errors import InputError, located, require_known
from ..population.strata import Strata
from ..scenario import expression
from ..scenario.expression import Expression
from ..scenario.interventions import TableTerms, mask_of, places_of, timeline_of
from ..scenario.scenario import Scenario
from ..scenario.stages import staged
from .dynamics import MOBILITY_SCALE, Dynamics, Movers, Pulse
from .flows import AGE_AXIS, AGEING, NEWBORN, OwnCounts, over_cells, pooled_axes
from .named_places import NamedPlaces
from .totals import ONES, SHARES, Totals

# With more numbers than these, a matrix for each age would leave a CPU's cache.
MOST_FOLDED = 1 << 16


class Steering(NamedTuple):
    """What the search for a plan adds to a problem."""

    # The parameters whose values come from knots, and the dimension of those that have one.
    controls: Mapping[str, TableTerms] = {}
    by: Mapping[str, str] = {}
    # Outputs of the totals over all cells: on each day, and integrated over the days.
    totals: Mapping[str, Expression] = {}
    integrals: Mapping[str, Expression] = {}


class Structure:
    """`named` and `queues` are the arrays that its expressions and its flows by count need."""

    def __init__(
        self,
        scenario: Scenario,
        strata: Strata,
        definitions: Mapping[str, Expression],
        steering: Steering,
        varied: Iterable[str],
    ) -> None:
        self._scenario, self._strata, self._varied = scenario, strata, list(varied)
        self._definitions, self._steering = definitions, steering
        self._timeline = timeline_of(scenario, definitions, steering.controls)
        self._scheme = staged(scenario.model, scenario.spec.stages)
        self.named = self._named()
        self.queues = self._queues()
        amounts = {*scenario.model.outputs, *self._scheme.compartments}
        self._places = places = NamedPlaces(scenario, strata, definitions, self._varied)
        steered = {
            f"{steering.controls[x].key}:level": {strata.axes[dim]}
            for x, dim in steering.by.items()
        }
        axes = tuple(strata.axes.values())
        self._totals = Totals(amounts, places.declared | steered, places.named, axes)
        self.warnings: list[str] = []
        self._own_counts = self._counts_of_places()
        for name, trigger in scenario.spec.triggers.items():
            self._note_values_in_totals(f"triggers.{name}.watch", trigger.watch)
        if any(places.named.values()):
            # A place where nobody lives still has a mean.
            self.named[SHARES] = strata.residents / strata.residents.sum() + 1e-30

    @property
    def keeps_shares(self) -> bool:
        """Whether places are named in a count, a birth over ages, or what a trigger watches."""
        flows = self._scheme.flows
        trees = [flow.people for flow in flows if flow.people is not None]
        trees += [flow.rate for flow in flows if not flow.source and AGEING in self.named]
        trees += [measure.watch for measure in self._timeline.measures]
        return any(self._totals.named_axes_of(self._timeline.applied(tree)) for tree in trees)

    def dynamics(
        self, request: Request, derived: Mapping[str, Expression], slots: Mapping[str, str]
    ) -> Dynamics:
        spec, strata, timeline = self._scenario.spec, self._strata, self._timeline
        dims, formulas = tuple(strata.labels), dict(timeline.formulas)
        for key in self._varied:
            table, name, *_ = (*key.split("."), "")
            if table == "parameters" and name not in expression.names(formulas.get(name, name)):
                raise InputError(f"varying {name} has no effect, because its schedule replaces it")
        flows = [
            flow._replace(
                rate=timeline.applied(flow.rate),
                contact=flow.contact and timeline.applied(flow.contact),
                people=flow.people and timeline.applied(flow.people),
            )
            for flow in self._scheme.flows
        ]
        closed = self._scheme.closed and all(one.source and one.target for one in spec.pulses)
        smooth = set(range(len(flows) * spec.traits.has_solver)) - self.queues.keys()
        scheme = self._scheme._replace(flows=tuple(flows), closed=closed)
        has_ageing = AGEING in self.named
        scheme, counted = over_cells(scheme, self._totals, has_ageing, smooth, self._own_counts)
        for flow in counted:
            if flow.declared in self.queues and AGE_AXIS not in flow.axes:
                raise InputError(f"ages.priority: an age has its own count in {flow.label} already")
        measures = tuple(m._replace(watch=self._in_all(m.watch)) for m in timeline.measures)
        integrals, migration = self._steering.integrals, self._migration()
        return Dynamics(
            scheme=scheme,
            parameters=tuple(self._scenario.parameters),
            outputs=tuple(self._outputs(request, derived).items()),
            timeline=timeline._replace(measures=measures),
            dims=dims,
            summed=tuple(axis for axis, dim in enumerate(dims) if dim in spec.output.sum_over),
            slots=tuple(slots.items()),
            migration=migration,
            folded=self._can_fold(closed and not (migration or has_ageing), formulas),
            discrete=spec.traits.is_daily,
            whole=spec.traits.is_random,
            definitions=tuple(self._definitions.items()),
            counted=counted,
            pulses=self._pulses(),
            contact_scales=tuple(
                map(timeline.applied, spec.ages.settings.values() if spec.ages else ())
            ),
            integrals=tuple((name, self._in_all(tree)) for name, tree in integrals.items()),
            overall=(*self._steering.totals, *integrals),
        )

    def _written_out(self, tree: Expression) -> Expression:
        return self._timeline.applied(self._scheme.written_out(tree))

    def _in_all(self, tree: Expression) -> Expression:
        return self._totals.of(self._written_out(tree))

    def _outputs(
        self, request: Request, derived: Mapping[str, Expression]
    ) -> dict[str, Expression]:
        model, summed, found = self._scenario.model, self._scenario.spec.output.sum_over, {}
        with located("output.sum_over"):
            require_known("dimension", summed, self._strata.labels)
            for name in request.names:
                tree = {**model.observables, **derived}.get(name, name)
                if name in self._steering.totals:
                    found[name] = self._in_all(self._steering.totals[name])
                elif name in self._steering.integrals:
                    found[name] = name
                elif summed and not expression.is_weighted_sum(tree, set(model.outputs)):
                    raise InputError(
                        f"{name} cannot be added up over cells: it is not a weighted sum of outputs"
                    )
                else:
                    found[name] = self._written_out(tree)
        return found

    def _migration(self) -> tuple[Movers, ...]:
        model, found = self._scenario.model, []
        for name, movers in self._scenario.spec.migration.items():
            with located(f"migration.{name}.drawn_to"):
                groups = {text: model.resolve(text) for text in movers.drawn_to}
                for text, tree in groups.items():
                    if not expression.is_weighted_sum(tree, {*model.compartments, "N"}):
                        raise InputError(f"{text!r} is not a weighted sum of compartments")
            who = tuple(stage for one in movers.who for stage in dict(self._scheme.stages)[one])
            keyed = [
                (f"migration.{name}.drawn_to.{text}", self._written_out(tree))
                for text, tree in groups.items()
            ]
            found.append(Movers(name, who, tuple(keyed)))
        return tuple(found)

    def _can_fold(self, is_steady: bool, formulas: Mapping[str, Expression]) -> bool:
        """Whether commuting is the same for all runs and days, and for all ages of a zone."""
        strata = self._strata
        if not (is_steady and strata.commuting and isinstance(strata.commuting.trips, Dense)):
            return False
        unsteady = ("population", f"parameters.{MOBILITY_SCALE}")
        if any(key.startswith(unsteady) for key in self._varied):
            return False
        if MOBILITY_SCALE in formulas or MOBILITY_SCALE in self._definitions:
            return False
        if not strata.ages:
            return True
        # Ages then mix after both journeys, which is the same only if all zones mix them alike.
        has_settings = bool(strata.cells and strata.cells.settings)
        is_by_place = isinstance(self._scenario.parameters[MOBILITY_SCALE], str | dict)
        numbers = strata.residents.size * len(strata.residents)
        return not (has_settings or is_by_place) and numbers <= MOST_FOLDED

    def _pulses(self) -> tuple[Pulse, ...]:
        stages = dict(self._scheme.stages)
        return tuple(
            Pulse(
                key,
                stages[one.source] if one.source else (),
                one.target and stages[one.target][0],
                "count" if one.share is None else "share",
            )
            for key, one in zip(self._timeline.pulses, self._scenario.spec.pulses, strict=True)
        )

    def _named(self) -> dict[str, np.ndarray]:
        strata, found = self._strata, {}
        ones = np.ones(strata.residents.shape)
        for key, path in places_of(self._scenario).items():
            with located(key):
                found[mask_of(path)] = strata.mask([path])
        for key, pulse in zip(self._timeline.pulses, self._scenario.spec.pulses, strict=True):
            for dim, names in (("zone", pulse.zone), ("age", pulse.age)):
                with located(f"{key}.{dim}"):
                    require_known(dim, names, strata.labels.get(dim, ()))
                if names:
                    found[key] = found.get(key, ones) * strata.mask(names)
        if strata.ages and strata.ages.ageing is not None:
            found |= {
                AGEING: strata.ages.ageing * ones,
                NEWBORN: strata.mask(strata.ages.names[:1]),
            }
        return found | ({ONES: ones} if strata.labels else {})

    def _queues(self) -> dict[int, Queue]:
        """Groups that an order leaves out come last, together."""
        ages, found = self._scenario.spec.ages, {}
        if not (ages and ages.priority):
            return found
        flows = [x for x in self._scenario.model.flows if x.people is not None and x.source]
        groups, given = self._strata.labels["age"], ages.priority
        with located("ages.priority"):
            if not flows:
                raise InputError("it orders a flow by `count`, and the model has none")
            if isinstance(given, dict):
                require_known("flow by count", given, [x.name for x in flows if x.name])
            for number, flow in enumerate(flows):
                order = given.get(flow.name or "", []) if isinstance(given, dict) else given
                require_known("age group", order, groups)
                for name in order:
                    if order.count(name) > 1:
                        raise InputError(f"{name} is listed twice")
                if order:
                    ranks = np.array([[*order, name].index(name) for name in groups])
                    found[number] = Queue._make([ranks < ranks[:, None], ranks == ranks[:, None]])
        return found

    def _counts_of_places(self) -> dict[Expression, OwnCounts]:
        """By each count, with its schedules written out, in which some place has its own."""
        found = {}
        for flow in self._scheme.flows:
            count = self._timeline.applied(flow.people or 0.0)
            own = self._places.own_in(flow.people or 0.0)
            pooled = pooled_axes(count, self._totals)
            if not (own.paths and self._totals.named_axes_of(count)):
                continue
            with located(flow.label):
                found[count] = OwnCounts(own.flag, self._places.axes_of_own(own, pooled))
            self.named |= self._places.masks_in(own.flag)
            if len(expression.names(flow.people or 0.0) & self._scenario.parameters.keys()) > 1:
                self.warnings.append(
                    f"{flow.label}: a value for {min(own.paths)} gives that place the whole count, "
                    "as the expression comes out there, and not its share of it. To change its "
                    "share, schedule a factor for that place."
                )
        return found

    def _note_values_in_totals(self, key: str, text: str) -> None:
        tree = self._scenario.model.resolve(text, also=self._scenario.parameters)
        for name in sorted(expression.names(tree) & self._scenario.parameters.keys()):
            paths = self._places.own_in(name).paths
            is_named = self._totals.named_axes_of(self._timeline.applied(name))
            if paths and is_named and not expression.is_weighted_sum(tree, self._totals.amounts):
                self.warnings.append(
                    f"{key}: {name} has a value for {min(paths)} and not for every place, so its "
                    "mean by population is watched. To watch its sum, give it for every place."
                )
