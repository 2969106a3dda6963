"""From a model's expression trees to the functions that kernels integrate."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..kernels.system import Outputs, State, System
from . import expression
from .expression import Call, Expression, evaluate, product, total
from .model import Model

# Every number of a run, under its dotted key.
Values = Mapping[str, Any]


@dataclass(frozen=True)
class Dynamics:
    """All that compiled code depends on, apart from numbers. Equal ones compile once."""

    model: Model
    outputs: tuple[str, ...]

    @cached_property
    def _output_trees(self) -> dict[str, Expression]:
        return {name: self.model.observables.get(name, name) for name in self.outputs}

    @cached_property
    def totals(self) -> tuple[str, ...]:
        """The named flows whose running totals are needed, and so join the state."""
        used = set().union(*map(expression.names, self._output_trees.values()))
        return tuple(name for name in self.model.flow_names if f"total_{name}" in used)

    @cached_property
    def skipped(self) -> tuple[str, ...]:
        """Compartments that nothing reads, and that need not be integrated.

        Those that nobody leaves can all go. Failing that, one whose people return only to the
        first compartment is N minus the rest; its rounding is harmless beside that large number.
        """
        model = self.model
        trees = [tree for flow in model.flows for tree in (flow.rate, flow.contact or 0.0)]
        read = set().union(*map(expression.names, [*trees, *self._output_trees.values()]))
        read |= {flow.source for flow in model.flows if flow.name in read}
        unread = [name for name in model.compartments[1:] if name not in read and model.closed]
        exits = {name: {f.target for f in model.flows if f.source == name} for name in unread}
        returning = [name for name in unread if exits[name] == {model.compartments[0]}]
        return tuple([name for name in unread if not exits[name]] or returning[:1])

    @cached_property
    def moving(self) -> set[str]:
        """The names whose values change during a run."""
        contacts = [f"@{index}" for index in range(len(self.model.flows))]
        names = {*self.model.outputs, *contacts, "t", "1/N"}
        return names - ({"N", "1/N"} if self.model.closed else set())

    @cached_property
    def smooth(self) -> bool:
        trees = [tree for flow in self.model.flows for tree in (flow.rate, flow.contact or 0.0)]
        return not any(map(expression.has_kink, trees))

    def starting_state(self, values: Values, xp: Any) -> dict[str, Any]:
        """People in each compartment on day 0. The first is negative if the others are too many."""
        first, *others = self.model.compartments
        state = {}
        for name in others:
            if f"initial.{name}" in values:
                state[name] = values[f"initial.{name}"]
            else:
                state[name] = values.get(f"share.{name}", 0.0) * values.get("population", 0.0)
        rest = values.get(f"initial.{first}")
        if rest is None:
            rest = values["population"] - sum(state.values())
            # Amounts that fill the population exactly may leave a rounding error below zero.
            rounding = 8 * xp.finfo(xp.result_type(rest)).eps * values["population"]
            rest = rest - xp.where((rest < 0) & (rest > -rounding), _constant(rest, xp), 0)
        return {first: rest} | state

    def parameters(self, values: Values) -> dict[str, Any]:
        return {name: values[f"parameters.{name}"] for name in self.model.parameters}

    def _slope(self, name: str, rates: list[Expression]) -> Expression:
        """The derivative of a compartment or a running total, in as few operations as may be."""
        gains, exits = [], []
        for flow, rate in zip(self.model.flows, rates, strict=True):
            if name == flow.target or (flow.name and name == f"total_{flow.name}"):
                gains.append(product(rate, flow.source) if flow.source else rate)
            if name == flow.source:
                exits.append(rate)
        # Constant exit rates are summed apart, so that their sum leaves the time loop.
        moving = [rate for rate in exits if expression.names(rate) & self.moving]
        steady = [rate for rate in exits if rate not in moving]
        leaving = total(moving + ([total(steady)] if steady else []))
        return Call("-", (total(gains), product(leaving, name))) if exits else total(gains)

    def system(self, values: Values, dtype: Any) -> System:
        model = self.model
        people = {n: jnp.asarray(x, dtype) for n, x in self.starting_state(values, jnp).items()}
        population = reduce(jnp.add, people.values())
        start = {name: x for name, x in people.items() if name not in self.skipped}
        state_names = (*start, *(f"total_{name}" for name in self.totals))

        hoisted: dict[Expression, str] = {}

        def tuned(tree: Expression) -> Expression:
            return expression.hoist(tree, self.moving, hoisted)

        # A flow's rate per person, with its contact under the name `@` and its position.
        contacts = {f"@{i}": tuned(f.contact) for i, f in enumerate(model.flows) if f.contact}
        rates = [
            product(flow.rate, "1/N", f"@{index}") if flow.contact else flow.rate
            for index, flow in enumerate(model.flows)
        ]
        slopes = [tuned(self._slope(name, rates)) for name in state_names]
        fluxes = {name: tuned(self._slope(f"total_{name}", rates)) for name in model.flow_names}
        watched = [tuned(f.rate) for f in model.flows if expression.names(f.rate) & self.moving]
        args = self.parameters(values) | {"N": population, "1/N": _inverse(population)}
        args |= {name: evaluate(tree, args, jnp) for tree, name in hoisted.items()}

        def scope_at(t: Any, state: State, args: Values) -> dict[str, Any]:
            scope = {**args, **dict(zip(state_names, state, strict=True)), "t": t}
            if not model.closed:
                scope["N"] = reduce(jnp.add, state[: len(start)])
                scope["1/N"] = _inverse(scope["N"])
            for name in self.skipped:
                scope[name] = reduce(jnp.subtract, state[: len(start)], scope["N"])
            return scope | {name: evaluate(tree, scope, jnp) for name, tree in contacts.items()}

        def shaped(tree: Expression, scope: Values) -> Array:
            value = jnp.asarray(evaluate(tree, scope, jnp), scope[state_names[0]].dtype)
            return jnp.broadcast_to(value, population.shape)

        def field(t: Any, state: State, args: Values) -> State:
            scope = scope_at(t, state, args)
            return tuple(shaped(slope, scope) for slope in slopes)

        def observe(t: Array, state: State, args: Values) -> Outputs:
            scope = scope_at(t, state, args)
            scope |= {name: evaluate(tree, scope, jnp) for name, tree in fluxes.items()}
            return {name: shaped(tree, scope) for name, tree in self._output_trees.items()}

        def moving_rates(t: Array, state: State, args: Values) -> tuple[Array, ...]:
            scope = scope_at(t, state, args)
            return tuple(shaped(rate, scope) for rate in watched)

        counters = [jnp.zeros_like(population)] * len(self.totals)
        return System((*start.values(), *counters), population, args, field, observe, moving_rates)


def _inverse(people: Array) -> Array:
    """1 / people, and 0 where there is nobody, with a finite gradient either way."""
    return jnp.where(people > 0, 1 / jnp.where(people > 0, people, 1), 0)


def _constant(value: Any, xp: Any) -> Any:
    return stop_gradient(value) if xp is jnp else value
