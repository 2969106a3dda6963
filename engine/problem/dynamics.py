"""The structure of a run: all that compiled code depends on, apart from numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from ..scenario import expression
from ..scenario.expression import Expression
from ..scenario.interventions import Timeline
from ..scenario.stages import Scheme
from .flows import Counted
from .numbers import Numbers
from .time_course import can_hide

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
    # The stages that it takes people from, and the one that it brings them to.
    sources: tuple[str, ...]
    target: str | None
    # "share" or "count"
    kind: str


@dataclass(frozen=True)
class Dynamics:
    """Equal ones compile once. Expressions have their stages and schedules written out."""

    scheme: Scheme
    parameters: tuple[str, ...]
    outputs: tuple[tuple[str, Expression], ...]
    timeline: Timeline
    # The axes of an array over the cells, and those that outputs are summed over.
    dims: tuple[str, ...] = ()
    summed: tuple[int, ...] = ()
    # Varied keys that set some cells of an array, each with the key of that array.
    slots: tuple[tuple[str, str], ...] = ()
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
    # The outputs that are one number for all the cells together.
    overall: tuple[str, ...] = ()

    @cached_property
    def flow_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(flow.name for flow in self.scheme.flows if flow.name))

    @cached_property
    def reported(self) -> set[str]:
        """The names that outputs and triggers read."""
        trees = [tree for _, tree in (*self.outputs, *self.integrals)]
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
        return self.scheme.closed and not (self.migration or self.ageing)

    @cached_property
    def ageing(self) -> bool:
        return any(flow.ages for flow in self.scheme.flows)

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
    def skipped(self) -> tuple[str, ...]:
        """Compartments that nothing reads, and that need not be integrated.

        Those that nobody leaves can all go. Failing that, one whose people return only to the
        first compartment is N minus the rest; its rounding is harmless beside that large number.
        """
        flows, (first, *others) = self.scheme.flows, self.scheme.compartments
        read = self.reported.union(*map(expression.names, self.flow_trees))
        read |= {flow.source for flow in flows if flow.name in read}
        unread = [
            name
            for name in others
            if name not in read and self.steady_population and not (self.whole or self.transfers)
        ]
        exits = {name: {flow.target for flow in flows if flow.source == name} for name in unread}
        returning = [name for name in unread if exits[name] == {first} and not self.discrete]
        return tuple([name for name in unread if not exits[name]] or returning[:1])

    @cached_property
    def smooth(self) -> bool:
        """A flow by count has a kink where its compartment runs empty."""
        return not (self.counted or any(map(expression.has_kink, self.flow_trees)))

    @cached_property
    def mentions_time(self) -> bool:
        return any("t" in expression.names(tree) for tree in self.flow_trees)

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
        return [*trees, self.mobility_scale, *self.contact_scales]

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
        found = {name: self._placed(f"parameters.{name}", values, xp) for name in self.parameters}
        for name, tree in self.definitions:
            own = xp.asarray(expression.evaluate(tree, found, xp))
            found[name] = self._placed(f"parameters.{name}", values, xp, own)
        return found

    def residents(self, values: Numbers, xp: Any) -> Any:
        """The population of each cell, or None if it is left to the starting values."""
        if sites := values.sites:
            immune = values.get("lattice.immune", values.get("network.immune"))
            return sites.size - xp.round(immune * sites.size)
        if not (cells := values.cells):
            return values.get("population")
        return self._counted(cells.residents * (values["population"] / cells.people), xp)

    def wanted_state(self, values: Numbers, xp: Any) -> dict[str, Any]:
        """The starting values as asked for, before rounding and before the first takes the rest."""
        names = [name for name, _ in self.scheme.stages]
        residents = self.residents(values, xp)
        state = {name: self._placed(f"initial.{name}", values, xp) for name in names}
        if values.sites:
            unit = values.get(
                "population", sum(state.values()) if self.is_given(names[0], values) else None
            )
            # Without a unit, numbers count sites; but less than one can only be a share.
            state = {
                name: xp.where(x < 1, x * residents, x) if unit is None else x * residents / unit
                for name, x in state.items()
            }
        for name in (name for name in names if name in values.shares):
            state[name] = values.shares[name] * residents
            if self.whole:
                # A model's own starting share stands for at least one person.
                state[name] = state[name] / xp.clip(self.in_all_cells(state[name], xp), 1e-300, 1)
        return state

    def in_all_cells(self, amounts: Any, xp: Any) -> Any:
        amounts = xp.asarray(amounts)
        axes = tuple(range(-min(len(self.dims), amounts.ndim), 0))
        return amounts.sum(axes, keepdims=True)

    def starting_state(self, values: Numbers, xp: Any) -> dict[str, Any]:
        """People in each declared compartment on day 0. The first is negative if overdrawn."""
        state = {name: self._counted(x, xp) for name, x in self.wanted_state(values, xp).items()}
        first, residents = next(iter(state)), self.residents(values, xp)
        if residents is None or (self.is_given(first, values) and not values.sites):
            return state
        del state[first]
        rest = residents - sum(state.values())
        # Amounts that fill the population exactly may leave a rounding error below zero.
        rounding = 8 * xp.finfo(xp.result_type(rest)).eps * residents
        excess = lax.stop_gradient(rest) if xp is jnp else rest
        return {first: rest - xp.where((rest < 0) & (rest > -rounding), excess, 0)} | state

    def is_given(self, compartment: str, values: Numbers) -> bool:
        key = f"initial.{compartment}"
        return key in values or key in values.by_cell or key in values.slots

    def _counted(self, amounts: Any, xp: Any) -> Any:
        """Whole people, if need be. Rounding the running sum over the cells keeps the total."""
        if not self.whole:
            return amounts
        amounts = xp.asarray(amounts)
        flat = amounts.reshape(*amounts.shape[: max(0, amounts.ndim - len(self.dims))], -1)
        running = xp.floor(xp.cumsum(flat, -1) + 0.5)
        return xp.diff(running, axis=-1, prepend=0).reshape(amounts.shape)

    def _placed(self, key: str, values: Numbers, xp: Any, otherwise: Any = 0.0) -> Any:
        """The value of `key` in each cell."""
        value = values.by_cell.get(key, values.get(key, otherwise))
        if values.cells and key.startswith("initial.") and key in values:
            value = value * (values.cells.residents / values.cells.people)
        if key in values.slots:
            weights, places, stacked = values.slots[key]
            # One gather, so that the code does not grow with the number of varied places.
            if stacked is None:
                own = [xp.asarray(values[slot]) for slot, base in self.slots if base == key]
                stacked = xp.stack(own, -1)
                stacked = stacked.reshape(*stacked.shape[: -1 - len(self.dims)], -1)
            value = xp.where(weights > 0, stacked[..., places] * weights, value)
        return value
