"""The structure of a run: all that compiled code depends on, apart from numbers."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient

from . import expression
from .expression import Expression
from .stages import Network
from .timeline import Timeline

# Every number of a run, under its dotted key. Keys with an @ are not keys of the scenario.
Values = Mapping[str, Any]
MOBILITY_SCALE = "mobility_scale"


class Movers(NamedTuple):
    """One table of [migration]."""

    name: str
    compartments: tuple[str, ...]
    # The key of each coefficient, and the group that it draws people to.
    groups: tuple[tuple[str, Expression], ...]


@dataclass(frozen=True)
class Dynamics:
    """Equal ones compile once. Expressions have their stages and schedules written out."""

    network: Network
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

    @cached_property
    def flow_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(flow.name for flow in self.network.flows if flow.name))

    @cached_property
    def reported(self) -> set[str]:
        """The names that outputs and triggers read."""
        trees = [tree for _, tree in self.outputs] + [m.watch for m in self.timeline.measures]
        return set().union(*map(expression.names, trees))

    @cached_property
    def totals(self) -> tuple[str, ...]:
        """The running totals of named flows that are needed, and so join the state."""
        return tuple(
            total for name in self.flow_names if (total := f"total_{name}") in self.reported
        )

    @cached_property
    def steady_population(self) -> bool:
        return self.network.closed and not self.migration

    @cached_property
    def skipped(self) -> tuple[str, ...]:
        """Compartments that nothing reads, and that need not be integrated.

        Those that nobody leaves can all go. Failing that, one whose people return only to the
        first compartment is N minus the rest; its rounding is harmless beside that large number.
        """
        flows, (first, *others) = self.network.flows, self.network.compartments
        read = self.reported.union(*map(expression.names, self._flow_trees))
        read |= {flow.source for flow in flows if flow.name in read}
        unread = [name for name in others if name not in read and self.steady_population]
        exits = {name: {flow.target for flow in flows if flow.source == name} for name in unread}
        returning = [name for name in unread if exits[name] == {first} and not self.discrete]
        return tuple([name for name in unread if not exits[name]] or returning[:1])

    @cached_property
    def smooth(self) -> bool:
        return not any(map(expression.has_kink, [*self._flow_trees, self.mobility_scale]))

    @cached_property
    def mentions_time(self) -> bool:
        return any(
            "t" in expression.names(tree) for tree in [*self._flow_trees, self.mobility_scale]
        )

    @cached_property
    def mobility_scale(self) -> Expression:
        return self.timeline.applied(MOBILITY_SCALE)

    @cached_property
    def _flow_trees(self) -> list[Expression]:
        return [tree for flow in self.network.flows for tree in (flow.rate, flow.contact or 0.0)]

    def parameter_values(self, values: Values, xp: Any) -> dict[str, Any]:
        """The parameters before any schedule or trigger."""
        return {name: self._placed(f"parameters.{name}", values, xp) for name in self.parameters}

    def residents(self, values: Values) -> Any:
        """The population of each cell, or None if it is left to the starting values."""
        if not self.dims:
            return values.get("population")
        return values["@residents"] * (values["population"] / values["@population"])

    def starting_state(self, values: Values, xp: Any) -> dict[str, Any]:
        """People in each declared compartment on day 0. The first is negative if overdrawn."""
        first, *others = (name for name, _ in self.network.stages)
        residents = self.residents(values)

        def people(name: str) -> Any:
            if f"@share.{name}" in values:
                return values[f"@share.{name}"] * residents
            return self._placed(f"initial.{name}", values, xp)

        state = {name: people(name) for name in others}
        if self.is_given(first, values):
            return {first: people(first)} | state
        rest = residents - sum(state.values())
        # Amounts that fill the population exactly may leave a rounding error below zero.
        rounding = 8 * xp.finfo(xp.result_type(rest)).eps * residents
        excess = stop_gradient(rest) if xp is jnp else rest
        return {first: rest - xp.where((rest < 0) & (rest > -rounding), excess, 0)} | state

    def is_given(self, compartment: str, values: Values) -> bool:
        key = f"initial.{compartment}"
        return key in values or f"@{key}" in values or any(key == base for _, base in self.slots)

    def _placed(self, key: str, values: Values, xp: Any) -> Any:
        """The value of `key` in each cell. `@key` holds a value that was given by cell."""
        value = values.get(f"@{key}", values.get(key, 0.0))
        if self.dims and key.startswith("initial.") and key in values:
            value = value * (values["@residents"] / values["@population"])
        for slot, base in self.slots:
            if base == key:
                weights = values[f"@weights.{slot}"]
                value = xp.where(weights > 0, values[slot] * weights, value)
        return value
