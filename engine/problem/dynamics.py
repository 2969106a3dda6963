"""The structure of a run: all that compiled code depends on, apart from numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from ..expressions import expression
from ..expressions.expression import Expression
from ..scenario.flow import Flow
from ..scenario.interventions import Timeline
from ..scenario.stages import Scheme
from . import jumps
from .flows import AGEING, Counted, Leg
from .outputs import Output
from .time_course import can_hide
from .values.numbers import Numbers, SlotKeys
from .values.starting_state import People, StartingState

MOBILITY_SCALE = "mobility_scale"
NEIGHBOURS = "neighbours"


class Movers(NamedTuple):
    """One table of [migration]."""

    name: str
    compartments: tuple[str, ...]
    # The key of each coefficient, and the group that it draws people to.
    groups: tuple[tuple[str, Expression], ...]


class Pulse(NamedTuple):
    key: str
    legs: tuple[Leg, ...]
    # "share" or "count"
    kind: str


@dataclass(frozen=True)
class Dynamics:
    """Equal ones compile once. Expressions have their stages and schedules written out."""

    scheme: Scheme
    parameters: tuple[str, ...]
    outputs: tuple[Output, ...]
    timeline: Timeline
    start: StartingState
    # By each parameter at unrolled levels: its keys, of which the later replace the earlier.
    sources: tuple[tuple[str, tuple[str, ...]], ...] = ()
    # The counts of named flows that are read, such as `infection` or `infection[new]`.
    flow_names: tuple[str, ...] = ()
    # The axes of an array over the cells, and those that outputs are summed over.
    dims: tuple[str, ...] = ()
    summed: tuple[int, ...] = ()
    slots: SlotKeys = ()
    migration: tuple[Movers, ...] = ()
    # Whether commuting is the same for all runs and days, so that it folds into one matrix.
    folded: bool = False
    discrete: bool = False
    # Whether people are whole, and flows are counted events.
    whole: bool = False
    # Parameters that are expressions, each after those that it reads.
    definitions: tuple[tuple[str, Expression], ...] = ()
    counted: tuple[Counted, ...] = ()
    pulses: tuple[Pulse, ...] = ()
    # By setting of the contacts between ages.
    contact_scales: tuple[Expression, ...] = ()
    # Integrals over time that join the state.
    integrals: tuple[tuple[str, Expression], ...] = ()
    # By their keys: the numbers of schedules and pulses that are expressions of parameters.
    computed: tuple[tuple[str, Expression], ...] = ()

    @cached_property
    def reported(self) -> set[str]:
        """The names that outputs and triggers read."""
        trees = [tree for output in self.outputs for tree in output.trees]
        trees += [tree for _, tree in self.integrals]
        trees += [measure.watch for measure in self.timeline.measures]
        return set().union(*map(expression.names, trees))

    @cached_property
    def totals(self) -> tuple[str, ...]:
        """The running totals of named flows that are needed, and so join the state."""
        return tuple(
            total for name in self.flow_names if (total := f"total_{name}") in self.reported
        )

    @cached_property
    def daily(self) -> tuple[str, ...]:
        """The named flows whose events since the day began are needed, and so join the state."""
        return tuple(name for name in self.flow_names if name in self.reported and self.whole)

    @cached_property
    def steady_population(self) -> bool:
        moves = [*self.scheme.flows, *(leg for pulse in self.pulses for leg in pulse.legs)]
        return self.scheme.closed and not (self.migration or any(x.arrival for x in moves))

    @cached_property
    def ageing(self) -> bool:
        return any(flow.rate == AGEING for flow in self.scheme.flows)

    @cached_property
    def counters(self) -> tuple[str, ...]:
        """The names in the state after the compartments."""
        debts = (flow.debt for flow in self.counted)
        return (*self.totals, *self.daily, *debts, *(name for name, _ in self.integrals))

    @cached_property
    def transfers(self) -> bool:
        """Whether people are also moved between steps."""
        return bool(self.counted or self.pulses)

    @cached_property
    def exits(self) -> dict[str, list[Flow]]:
        """By compartment: the flows that leave it."""
        exits: dict[str, list[Flow]] = {name: [] for name in self.scheme.compartments}
        for flow in self.scheme.flows:
            if flow.source:
                exits[flow.source].append(flow)
        return exits

    @cached_property
    def contacts(self) -> tuple[Expression, ...]:
        """Each once, however many flows have it."""
        return tuple(dict.fromkeys(flow.contact for flow in self.scheme.flows if flow.contact))

    @cached_property
    def skipped(self) -> tuple[str, ...]:
        """Compartments that nothing reads, and that need not be integrated.

        Those that nobody leaves can all go. Failing that, one whose people return only to the
        first compartment is N minus the rest; its rounding is harmless beside that large number.
        """
        flows, (first, *others) = self.scheme.flows, self.scheme.compartments
        read = self.reported.union(*map(expression.names, self.flow_trees))
        read |= {flow.source for flow in flows if read.intersection(flow.tallies)}
        unread = [
            name
            for name in others
            if name not in read and self.steady_population and not (self.whole or self.transfers)
        ]
        exits = {name: {flow.target for flow in self.exits[name]} for name in unread}
        returning = [name for name in unread if exits[name] == {first} and not self.discrete]
        return tuple([name for name in unread if not exits[name]] or returning[:1])

    @cached_property
    def smooth(self) -> bool:
        """A flow by count has a kink where its compartment runs empty."""
        return not (self.counted or any(map(expression.has_kink, self.flow_trees)))

    @cached_property
    def mentions_time(self) -> bool:
        return bool(self.timeline.jumps) or any("t" in expression.names(x) for x in self.flow_trees)

    @cached_property
    def is_noisy(self) -> bool:
        return any(flow.noise for flow in self.scheme.flows)

    @cached_property
    def courses(self) -> tuple[Expression, ...]:
        """The rates, contacts and watched outputs in which something can hide between steps."""
        watched = [measure.watch for measure in self.timeline.measures]
        trees = dict.fromkeys([*self.flow_trees, *watched])
        return tuple(filter(can_hide, trees))

    @cached_property
    def mobility_scale(self) -> Expression:
        return self.timeline.applied(MOBILITY_SCALE)

    @cached_property
    def flow_trees(self) -> list[Expression]:
        """All that the slopes are made of."""
        trees = [tree for flow in self.scheme.flows for tree in (flow.rate, flow.contact or 0.0)]
        trees += [flow.people for flow in self.counted] + [tree for _, tree in self.integrals]
        return list(dict.fromkeys([*trees, self.mobility_scale, *self.contact_scales]))

    def numbers_with(self, fixed: Numbers, keys: Sequence[str], values: Any) -> Numbers:
        """`fixed`, with an entry of the vector `values` for each of the full `keys`.

        A key's values by place stay one array, since hundreds of scalars compile slowly.
        """
        if not keys:
            return fixed
        slots = dict(self.slots)
        bases = [slots.get(key, key) for key in keys]
        sizes = [len(list(same)) for _, same in groupby(bases)]
        parts: dict[str, list[Any]] = {}
        # The derivative of one split is one join, where that of each index is a whole vector.
        for (base, _), part in zip(groupby(bases), lax.split(values, sizes), strict=True):
            parts.setdefault(base, []).append(part)
        scalars = {key: parts[key][0].reshape(()) for key in keys if key not in slots}
        stacked = {
            base: fixed.slots[base]._replace(stacked=jnp.concatenate(parts[base]))
            for base in dict.fromkeys(slots[key] for key in keys if key in slots)
        }
        return replace(fixed | scalars, slots=fixed.slots | stacked)

    def parameter_values(self, values: Numbers, xp: Any) -> dict[str, Any]:
        """The parameters before any schedule or trigger."""
        sources = dict(self.sources)

        def placed(name: str, value: Any) -> Any:
            for key in sources.get(name, [f"parameters.{name}"]):
                value = values.placed(key, self.slots, xp, value)
            return value

        by_name = {name: placed(name, 0.0) for name in self.parameters}
        for name, tree in self.definitions:
            own = xp.asarray(expression.evaluate(tree, values.named | by_name, xp))
            by_name[name] = placed(name, own)
        return by_name

    def completed(self, values: Numbers, xp: Any) -> Numbers:
        """With the numbers that are `computed`."""
        if not self.computed:
            return values
        names = self.parameter_values(values, xp) | values.named
        return values | {
            key: xp.asarray(expression.evaluate(x, names, xp)) for key, x in self.computed
        }

    def jump_values(self, names: dict[str, Any], t: Any, xp: Any) -> dict[str, Any]:
        """Of the timeline's jumps, from `t` on. A daily step reads them at that very time."""
        if not self.timeline.jumps:
            return {}
        time = t if self.discrete else jumps.just_after(t, xp)
        return jumps.values_at(self.timeline.jumps, names, time, xp)

    def residents(self, values: Numbers, xp: Any) -> Any:
        """The population of each cell, or None if it is left to the starting values."""
        if sites := values.sites:
            immune = values.get("lattice.immune", values.get("network.immune"))
            return sites.size - xp.round(immune * sites.size)
        if not (cells := values.cells):
            return values.get("population")
        return self.start.rounded([cells.residents * (values["population"] / cells.people)], xp)[0]

    def wanted_state(self, values: Numbers, xp: Any) -> People:
        """The starting values as asked for, before rounding and before the first takes the rest."""
        names = {"N": self.residents(values, xp)}
        if self.start.trees:
            names |= self.parameter_values(values, xp) | values.named
        return self.start.wanted(values, self.slots, names, xp)

    def starting_state(self, values: Numbers, xp: Any) -> People:
        """People in each member on day 0. A remainder is negative if it is overdrawn."""
        wanted = self.wanted_state(values, xp)
        return self.start.completed(wanted, self.residents(values, xp), bool(values.sites), xp)
