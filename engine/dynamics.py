"""From a model's expression trees to the functions that kernels integrate."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..kernels.system import Outputs, State, System
from . import expression
from .expression import Expression, evaluate
from .model import Flow, Model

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
    def moving(self) -> set[str]:
        """The names whose values change during a run."""
        return {*self.model.outputs, "t"} - ({"N"} if self.model.closed else set())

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

    def system(self, values: Values, dtype: Any) -> System:
        model = self.model
        start = [jnp.asarray(x, dtype) for x in self.starting_state(values, jnp).values()]
        population = sum(start[1:], start[0])
        state_names = (*model.compartments, *(f"total_{name}" for name in self.totals))

        hoisted: dict[Expression, str] = {}

        def tuned(tree: Expression) -> Expression:
            return expression.hoist(tree, self.moving, hoisted)

        flows = [
            flow._replace(rate=tuned(flow.rate), contact=flow.contact and tuned(flow.contact))
            for flow in model.flows
        ]
        args = self.parameters(values) | {"N": population, "1/N": _inverse(population)}
        args |= {name: evaluate(tree, args, jnp) for tree, name in hoisted.items()}

        def scope_at(t: Any, state: State, args: Values) -> dict[str, Any]:
            scope = {**args, **dict(zip(state_names, state, strict=True)), "t": t}
            if not model.closed:
                scope["N"] = sum(state[1 : len(start)], state[0])
                scope["1/N"] = _inverse(scope["N"])
            return scope

        def flux(flow: Flow, scope: Values) -> Array:
            rate = evaluate(flow.rate, scope, jnp)
            if flow.contact is not None:
                rate = rate * scope["1/N"] * evaluate(flow.contact, scope, jnp)
            return rate * scope[flow.source] if flow.source else rate

        def shaped(value: Any) -> Array:
            return jnp.broadcast_to(jnp.asarray(value, dtype), population.shape)

        def field(t: Any, state: State, args: Values) -> State:
            scope = scope_at(t, state, args)
            gains: dict[str, list[Array]] = {name: [] for name in state_names}
            losses: dict[str, list[Array]] = {name: [] for name in state_names}
            for flow in flows:
                people = flux(flow, scope)
                losses.get(flow.source or "", []).append(people)
                gains.get(flow.target or "", []).append(people)
                gains.get(f"total_{flow.name}", []).append(people)
            return tuple(shaped(sum(gains[name]) - sum(losses[name])) for name in state_names)

        def observe(t: Array, state: State, args: Values) -> Outputs:
            scope = scope_at(t, state, args)
            for name in model.flow_names:
                scope[name] = sum(flux(flow, scope) for flow in flows if flow.name == name)
            trees = self._output_trees
            return {name: shaped(evaluate(tree, scope, jnp)) for name, tree in trees.items()}

        def moving_rates(t: Array, state: State, args: Values) -> tuple[Array, ...]:
            scope = scope_at(t, state, args)
            rates = [flow.rate for flow in flows if expression.names(flow.rate) & self.moving]
            return tuple(shaped(evaluate(rate, scope, jnp)) for rate in rates)

        counters = [jnp.zeros_like(population)] * len(self.totals)
        return System((*start, *counters), population, args, field, observe, moving_rates)


def _inverse(people: Array) -> Array:
    """1 / people, and 0 where there is nobody, with a finite gradient either way."""
    return jnp.where(people > 0, 1 / jnp.where(people > 0, people, 1), 0)


def _constant(value: Any, xp: Any) -> Any:
    return stop_gradient(value) if xp is jnp else value
