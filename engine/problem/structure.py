"""From what a scenario declares to the structure of its runs."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...kernels.compartmental.mixing import Dense
from ...kernels.compartmental.system import Request
from ..common.errors import InputError, located, require_known
from ..expressions import expression
from ..expressions.expression import Call, Expression, total
from ..expressions.syntax import ONES, labels_in, name_and_labels
from ..population.resolution import Resolution
from ..population.strata import Strata
from ..scenario.axes import AGE, ZONE, Levels, agree
from ..scenario.expansion import Expansion
from ..scenario.flow import Flow
from ..scenario.indexing import is_mask
from ..scenario.interventions import TableTerms, mask_of, places_of, timeline_of
from ..scenario.scenario import Scenario
from ..scenario.stages import staged
from . import jumps
from .dynamics import MOBILITY_SCALE, NEIGHBOURS, Dynamics
from .flows import AGE_AXIS, AGEING, NEWBORN, OwnCounts, over_cells, pooled_axes
from .movements import migration_of, pulse_of, queues_of
from .outputs import STATE, Output, membership_name, output_of
from .totals import SHARES, Totals
from .values.given_values import GivenValues
from .values.named_places import NamedPlaces
from .values.starting_state import StartingState
from .values.unrolled_values import at_each_level

# With more numbers than these, a matrix for each age would leave a CPU's cache.
MOST_FOLDED = 1 << 16


class Steering(NamedTuple):
    """What a fit, or the search for a plan, adds to a problem."""

    # The parameters whose values come from knots, and the dimension of those that have one.
    controls: Mapping[str, TableTerms] = {}
    by: Mapping[str, str] = {}
    # Outputs of the totals over all cells: on each day, and integrated over the days.
    totals: Mapping[str, Expression] = {}
    integrals: Mapping[str, Expression] = {}
    # By output: how finely it is given, in place of the scenario's `sum_over`.
    resolutions: Mapping[str, Resolution] = {}


class Structure:
    """`named` and `queues` are the arrays that its expressions and its flows by count need."""

    def __init__(
        self,
        scenario: Scenario,
        strata: Strata,
        expansion: Expansion,
        definitions: Mapping[str, Expression],
        steering: Steering,
        varied: Iterable[str],
    ) -> None:
        spec, model = scenario.spec, scenario.model
        self._scenario, self._strata, self._varied = scenario, strata, list(varied)
        self._indexer = indexer = expansion.indexer
        self._steering = steering
        self._require_one_for_all_levels()
        self._scheme = staged(expansion.members, expansion.flows, model.closed, spec.stages)
        self._state = {*self._scheme.compartments, "N"}
        # By each operation that jumps with `t`: the name that stands for it.
        self._jumps: dict[Call, str] = {}
        self.definitions = at_each_level(definitions, indexer)
        timeline = timeline_of(scenario, definitions, steering.controls)
        formulas = at_each_level(dict(timeline.formulas), indexer, places_of(scenario).values())
        self._watched = [
            self._overall(f"triggers.{x.name}.watch", x.watch) for x in timeline.measures
        ]

        self._places = places = NamedPlaces(scenario, strata, definitions, self._varied, indexer)
        positions = strata.axes.positions
        steered = {
            f"{steering.controls[name].key}:level": {positions[dim]}
            for name, dim in steering.by.items()
            if dim in positions
        }
        amounts = {*model.outputs, *self._scheme.compartments}
        self._totals = Totals(
            amounts, places.declared | steered, places.named, (*positions.values(),)
        )
        self._computed_numbers = self._add_computed_numbers(formulas)
        changing = [(name, self._held(tree)) for name, tree in formulas.items() if tree != name]
        self._timeline = timeline._replace(formulas=tuple(changing))
        self.named = self._named()
        self.queues = queues_of(scenario, strata)
        self.warnings = list(expansion.warnings)
        self._own_counts = self._counts_of_places()
        for name, trigger in spec.triggers.items():
            self._note_values_in_totals(f"triggers.{name}.watch", trigger.watch)
        if any(self._totals.named.values()):
            # A place where nobody lives still has a mean.
            self.named[SHARES] = strata.residents / strata.residents.sum() + 1e-30

    @property
    def keeps_shares(self) -> bool:
        """Whether places are named in a count, a birth over ages, or what a trigger watches."""
        flows = self._scheme.flows
        trees = [flow.people for flow in flows if flow.people is not None]
        trees += [flow.rate for flow in flows if not flow.source and AGEING in self.named]
        trees += self._watched
        return any(self._totals.named_axes_of(self._timeline.applied(tree)) for tree in trees)

    def dynamics(
        self,
        request: Request,
        derived: Mapping[str, Expression],
        given: GivenValues,
        start: StartingState,
    ) -> Dynamics:
        """It also adds to `named` the masks of all brackets."""
        spec, strata, timeline = self._scenario.spec, self._strata, self._timeline
        self._require_effects(given)
        outputs = self._outputs(request, derived)
        integrals = {
            name: self._held(self._in_all(self._overall("optimise.cost", tree)))
            for name, tree in self._steering.integrals.items()
        }
        watched = [self._held(self._in_all(tree)) for tree in self._watched]
        reported = [*(tree for x in outputs for tree in x.trees), *integrals.values(), *watched]
        tallies = self._tallies(reported)
        flows = [self._computed(flow, tallies) for flow in self._scheme.flows]

        closed = self._scheme.closed and all(one.source and one.target for one in spec.pulses)
        smooth = set(range(len(self._scenario.model.flows))) - self.queues.keys()
        scheme = self._scheme._replace(flows=tuple(flows), closed=closed)
        scheme, counted = over_cells(
            scheme,
            self._totals,
            AGEING in self.named,
            smooth if spec.traits.has_solver else set(),
            self._own_counts,
        )
        for flow in counted:
            if flow.declared in self.queues and AGE_AXIS not in flow.axes:
                raise InputError(f"ages.priority: an age has its own count in {flow.label} already")
        measures = [
            x._replace(watch=tree) for x, tree in zip(timeline.measures, watched, strict=True)
        ]
        pulses = [
            pulse_of(key, pulse, self._scheme, self._indexer, key in self.named)
            for key, pulse in zip(timeline.pulses, spec.pulses, strict=True)
        ]
        dims = strata.axes.cells
        dynamics = Dynamics(
            scheme=scheme,
            parameters=tuple(
                at_each_level({x: x for x in self._scenario.parameters}, self._indexer)
            ),
            outputs=tuple(outputs),
            timeline=timeline._replace(
                measures=tuple(measures),
                jumps=tuple((name, call) for call, name in self._jumps.items()),
            ),
            start=start,
            sources=tuple(given.sources.items()),
            flow_names=tuple(tallies),
            dims=dims,
            summed=tuple(axis for axis, dim in enumerate(dims) if dim in spec.output.sum_over),
            slots=tuple(given.slots.items()),
            migration=migration_of(self._scenario, self._scheme, self._indexer, self._written_out),
            discrete=spec.traits.is_daily,
            whole=spec.traits.is_random,
            definitions=tuple(self.definitions.items()),
            counted=counted,
            pulses=tuple(pulses),
            contact_scales=tuple(
                map(timeline.applied, spec.ages.settings.values() if spec.ages else ())
            ),
            integrals=tuple(integrals.items()),
            computed=tuple(self._computed_numbers.items()),
        )
        self._add_masks(dynamics, reported)
        return replace(dynamics, folded=self._can_fold(dynamics.steady_population))

    def _require_one_for_all_levels(self) -> None:
        ages = self._scenario.spec.ages
        for name in (MOBILITY_SCALE, NEIGHBOURS, *(ages.settings.values() if ages else ())):
            is_brought = (
                name in self._scenario.defaults and name not in self._scenario.model.parameters
            )
            axes = self._indexer.unrolled_axes(name)
            if is_brought and axes:
                raise InputError(
                    f"{name} cannot differ by {axes[0]}, since people meet regardless of that. "
                    "Give the axis `contacts`, or put the difference into a flow."
                )

    def _add_computed_numbers(self, formulas: Mapping[str, Expression]) -> dict[str, Expression]:
        """A schedule's values and factors may differ between the cells. Other numbers may not."""
        computed = {}
        placed, named = self._totals.placed, self._totals.named
        for key, text in self._scenario.spec.computed.items():
            if key in self._varied:
                continue
            with located(key):
                tree = expression.parse(text)
                require_known(
                    "parameter", sorted(expression.names(tree)), self._scenario.parameters
                )
                computed[key] = tree = self._indexer.value(tree, {})
                changing = [x for x in sorted(expression.names(tree)) if formulas.get(x, x) != x]
                if changing:
                    raise InputError(f"{changing[0]} changes with time, and here it must not")
                own, shared = self._totals.axes_of(tree), self._totals.named_axes_of(tree)
                schedule, kind, _ = key.rsplit(".", 2)
                if (own or shared) and kind not in ("values", "factors"):
                    raise InputError(
                        "it differs by place, and here it must not. Give each place a schedule "
                        "or a pulse of its own."
                    )
            # A factor leaves each place its share of a count.
            if kind == "factors":
                own, shared = set(), own | shared
            for name in (key, f"{schedule}:level", f"{schedule}:slope"):
                placed[name] = placed.get(name, set()) | own
                named[name] = named.get(name, set()) | shared
        return computed

    def _require_effects(self, given: GivenValues) -> None:
        formulas = dict(self._timeline.formulas)
        for key in self._varied:
            table, name, *_ = (*key.split("."), "")
            array = given.slots.get(key, key)
            members = [member for member, keys in given.sources.items() if array in keys] or [name]
            is_read = any(x in expression.names(formulas.get(x, x)) for x in members)
            if table == "parameters" and not is_read:
                raise InputError(f"varying {name} has no effect, because its schedule replaces it")

    def _held(self, tree: Expression) -> Expression:
        """With a name in place of each jump in time. It varies over the cells as its jump does."""
        tree = jumps.held(tree, self._state | self._counts_of_flows(tree), self._jumps)
        placed, named = self._totals.placed, self._totals.named
        for call, name in self._jumps.items():
            if name not in placed:
                placed[name] = self._totals.axes_of(call)
                named[name] = self._totals.named_axes_of(call)
        return tree

    def _counts_of_flows(self, tree: Expression) -> set[str]:
        flow_names = self._scenario.model.flow_names
        return {name for name in expression.names(tree) if self._flow_of(name) in flow_names}

    def _flow_of(self, name: str) -> str:
        """The named flow that a name such as `total_infection[new]` counts, if it counts any."""
        declared = name.partition("[")[0]
        if declared in self._scenario.model.flow_names:
            return declared
        return declared.removeprefix("total_")

    def _tallies(self, trees: Iterable[Expression]) -> dict[str, tuple[str, Levels]]:
        """By each count of a named flow that the `trees` read: that flow, and the levels."""
        tallies = {}
        for name in sorted(set().union(*map(self._counts_of_flows, trees))):
            flow = self._flow_of(name)
            levels = self._strata.axes.picked(name_and_labels(name)[1])
            tallies[self._strata.axes.name_at(flow, levels)] = flow, levels
        order = self._scenario.model.flow_names
        return dict(sorted(tallies.items(), key=lambda item: order.index(item[1][0])))

    def _computed(self, flow: Flow, tallies: Mapping[str, tuple[str, Levels]]) -> Flow:
        flow = flow.rewritten(lambda tree: self._held(self._timeline.applied(tree)))
        if self._scenario.spec.traits.has_solver:
            with located(flow.label):
                self._require_continuous(total([flow.rate, flow.people or 0.0]))
        own = [
            tally
            for tally, (name, levels) in tallies.items()
            if name == flow.name and agree(levels, dict(flow.levels))
        ]
        return flow._replace(tallies=tuple(own))

    def _require_continuous(self, tree: Expression) -> None:
        for call in expression.calls_in(tree):
            if expression.jumps_with(call, self._state):
                read = min(expression.names(call) & self._state)
                raise InputError(
                    f"it would jump as {read} changes, which an ODE's solver cannot follow. Use a "
                    "trigger, in [triggers]; or min() and max(), which have no jump."
                )

    def _written_out(self, tree: Expression) -> Expression:
        return self._timeline.applied(self._scheme.written_out(tree))

    def _overall(self, key: str, tree: Expression) -> Expression:
        with located(key):
            return self._indexer.overall(tree)

    def _in_all(self, tree: Expression) -> Expression:
        """Of a tree that is `_overall` already: the same over all cells."""
        tree = self._written_out(tree)
        amounts = self._totals.amounts | self._counts_of_flows(tree)
        return self._totals._replace(amounts=amounts).of(tree)

    def _outputs(self, request: Request, derived: Mapping[str, Expression]) -> list[Output]:
        model, sum_over = self._scenario.model, self._scenario.spec.output.sum_over
        with located("output.sum_over"):
            require_known("dimension", sum_over, self._strata.axes)
        cells = self._strata.axes.cells
        everywhere = tuple(range(len(cells)))
        trees = {**model.observables, **derived}
        outputs = []
        for name in request.names:
            if name in self._steering.totals:
                tree = self._in_all(self._overall("optimise", self._steering.totals[name]))
                outputs.append(Output(name, (tree,), dropped=everywhere))
            elif name in self._steering.integrals:
                outputs.append(Output(name, (name,), dropped=everywhere))
            elif name in trees or name in model.outputs:
                with located(f"output {name}"):
                    outputs.append(self._output(name, trees.get(name, name)))
            else:
                outputs.append(Output(name, (name.removeprefix(STATE),), cells))
        return outputs

    def _output(self, name: str, tree: Expression) -> Output:
        axes = self._strata.axes
        kept = [axis for axis in axes if axis not in self._scenario.spec.output.sum_over]
        resolution = self._steering.resolutions.get(name, Resolution(axes.labels(kept)))
        if name in self._steering.resolutions:
            lacking = [x for x in resolution.labels if x not in self._indexer.dims_of(tree)]
            if lacking:
                raise InputError(f"its data are by {lacking[0]}, an axis that it does not have")
        for axis in resolution.coarse:
            self.named[membership_name(name, axis)] = resolution.membership(axis, axes)
        return output_of(name, tree, resolution, self._indexer, self._totals, self._written_out)

    def _can_fold(self, is_steady: bool) -> bool:
        """Whether commuting is the same for all runs and days, and for all ages of a zone."""
        strata = self._strata
        if not (is_steady and strata.commuting and isinstance(strata.commuting.trips, Dense)):
            return False
        unsteady = ("population", f"parameters.{MOBILITY_SCALE}")
        if any(key.startswith(unsteady) for key in self._varied):
            return False
        if MOBILITY_SCALE in dict(self._timeline.formulas) or MOBILITY_SCALE in self.definitions:
            return False
        if strata.residents.ndim == 1:
            return True
        # Ages then mix after both journeys, which is the same only if all zones mix them alike.
        has_settings = bool(strata.cells and strata.cells.settings)
        is_by_place = isinstance(self._scenario.parameters[MOBILITY_SCALE], str | dict)
        numbers = strata.residents.size * len(strata.residents)
        return not (has_settings or is_by_place) and numbers <= MOST_FOLDED

    def _add_masks(self, dynamics: Dynamics, reported: list[Expression]) -> None:
        moves = [*dynamics.scheme.flows, *(leg for x in dynamics.pulses for leg in x.legs)]
        trees = [
            *reported,
            *dynamics.flow_trees,
            *(tree for x in moves for tree in (x.place, x.arrival)),
            *(flow.noise for flow in dynamics.scheme.flows),
            *dynamics.start.trees,
            *(tree for _, tree in dynamics.computed),
            *(tree for _, tree in dynamics.definitions),
            *(tree for _, tree in (*dynamics.timeline.formulas, *dynamics.timeline.jumps)),
            *(tree for movers in dynamics.migration for _, tree in movers.groups),
        ]
        names = set().union(*(expression.names(tree or 0.0) for tree in dict.fromkeys(trees)))
        for name in filter(is_mask, sorted(names)):
            self.named[name] = self._strata.mask([self._strata.axes.picked(labels_in(name))])

    def _named(self) -> dict[str, np.ndarray]:
        strata, found = self._strata, {}
        ones = np.ones(strata.residents.shape)
        for path in places_of(self._scenario).values():
            if strata.axes_of({path: 0}):
                found[mask_of(path)] = strata.mask([path])
        for key, pulse in zip(self._timeline.pulses, self._scenario.spec.pulses, strict=True):
            for dim, names in ((ZONE, pulse.zone), (AGE, pulse.age)):
                with located(f"{key}.{dim}"):
                    require_known(dim, names, strata.labels.get(dim, ()))
                if names:
                    found[key] = found.get(key, ones) * strata.mask({dim: x} for x in names)
        if strata.ages and strata.ages.ageing is not None:
            found |= {
                AGEING: strata.ages.ageing * ones,
                NEWBORN: strata.mask([{AGE: strata.ages.names[0]}]),
            }
        return found | ({ONES: ones} if strata.labels else {})

    def _counts_of_places(self) -> dict[Expression, OwnCounts]:
        """By each count, with its schedules written out, in which some place has its own."""
        found = {}
        for flow in self._scheme.flows:
            if flow.people is None:
                continue
            count = self._held(self._timeline.applied(flow.people))
            own = self._places.own_in(flow.people)
            pooled = pooled_axes(count, self._totals)
            if not (own.paths and self._totals.named_axes_of(count)):
                continue
            with located(flow.label):
                found[count] = OwnCounts(own.flag, self._places.axes_of_own(own, pooled))
            self.named |= self._places.masks_in(own.flag)
            if len(expression.names(flow.people) & self._scenario.parameters.keys()) > 1:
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
