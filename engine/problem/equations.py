"""From the structure of a run and its numbers to the functions that kernels call."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import tree_map

from ...kernels.compartmental import migration
from ...kernels.compartmental.system import Course, Outputs, State, System
from ...kernels.compartmental.triggers import Trigger
from ...kernels.individual.sites import Transition
from ...kernels.primitives.random import Key, bits, child, fraction
from ...kernels.primitives.singularities import FlatAtZero, FlatQuotients
from ..expressions import expression
from ..expressions.expression import Call, Expression, evaluate, evaluate_or_nan, product, total
from ..scenario.flow import FLUX, Flow
from ..schema.interventions import TRIGGER_NUMBERS
from . import jumps, time_course
from .dynamics import Dynamics
from .force_of_infection import ForceOfInfection, Scope
from .transfers import Transfers
from .values.numbers import Numbers


class Equations:
    """One run.

    `for_linearising`, the state also holds the compartments that nothing reads, and a derivative
    that is infinite at an empty compartment stays so.
    """

    def __init__(self, dynamics: Dynamics, values: Numbers, for_linearising: bool = False) -> None:
        self.dynamics = dynamics
        self.values = values = dynamics.completed(values, jnp)
        self._for_linearising = for_linearising
        scheme, dtype = dynamics.scheme, jnp.result_type(float)
        self.shape = values.cells.residents.shape if values.cells else ()
        declared = dynamics.starting_state(values, jnp)
        people = dict.fromkeys(scheme.compartments, 0.0)
        people |= {stages[0]: declared[name] for name, stages in scheme.stages}
        self.population = (
            dynamics.residents(values, jnp) if dynamics.dims else sum(declared.values())
        )
        self._skipped = () if for_linearising else dynamics.skipped
        self.compartments = tuple(name for name in people if name not in self._skipped)
        self._state_names = (*self.compartments, *dynamics.counters)
        self.start = tuple(
            jnp.broadcast_to(jnp.asarray(people.get(name, 0.0), dtype), self.shape)
            for name in self._state_names
        )
        self._parameters = dynamics.parameter_values(values, jnp) | values.named
        self._parameters["N"] = self.population
        self._pieces = dynamics.timeline.pieces(values, jnp)
        self._transfers = Transfers(dynamics, values)
        self._contacts = ForceOfInfection(dynamics, values)

        self._uniform = {name for name, x in self._parameters.items() if jnp.ndim(x) == 0} - {"N"}
        # A contact is evaluated once for all the flows that have it, under a name of its own.
        contacts = dict.fromkeys(
            self._split(flow.contact)[-1] for flow in scheme.flows if flow.contact
        )
        self._contact_names = {tree: f"contact:{number}" for number, tree in enumerate(contacts)}
        self._moving = {*scheme.compartments, *self._contact_names.values(), "t"}
        self._moving |= set() if dynamics.steady_population else {"N", "1/N"}
        self._hoisted: dict[Expression, str] = {}
        self._contact_trees = {
            name: self._tuned(tree) for tree, name in self._contact_names.items()
        }
        rates = [self._rate(flow) for flow in scheme.flows]
        self._rates = list(map(self._tuned, rates))
        self._gains, self._exits = _gains_and_exits(scheme.flows, rates)
        given = dict(dynamics.integrals) | {flow.debt: flow.owed for flow in dynamics.counted}
        self._moving |= {*dynamics.flow_names, *dynamics.counters}
        self._slopes = {
            name: self._tuned(given[name] if name in given else self._slope(name))
            for name in self._state_names
        }
        self._fluxes = {
            name: self._tuned(self._slope(f"total_{name}"))
            for name in dynamics.flow_names
            if not dynamics.whole
        }
        self._unchecked = [self._tuned(tree) for tree in self._unchecked_trees()]

    def system(self) -> System:
        timeline, values = self.dynamics.timeline, self.values
        triggers = tuple(
            Trigger(m.name, *(values.get(f"triggers.{m.name}.{key}") for key in TRIGGER_NUMBERS))  # pyright: ignore[reportArgumentType]
            for m in timeline.measures
        )
        steady = None
        if not (timeline.schedules or timeline.tables or timeline.jumps or triggers):
            steady = self.settings((), ())
        changes = timeline.change_days(values)
        moves = self.dynamics.transfers and not self.dynamics.whole
        return System(
            start=self.jump([day <= 0 for day in changes], self.start) if moves else self.start,
            population=jnp.max(jnp.asarray(self.population, self.start[0].dtype)),
            changes=tuple(changes),
            triggers=triggers,
            settings=self.settings if steady is None else lambda *when: steady,
            field=self.field,
            observe=self.observe,
            watch=self.watch,
            moving_rates=self.moving_rates,
            migrate=self.migrate,
            course=self.course if self.dynamics.courses else None,
            partial=tuple(output.name for output in self.dynamics.outputs if output.is_partial),
            period=timeline.period,
            signed=len(self.dynamics.integrals),
            jump=self.jump if moves else None,
            next_change=self.next_change if timeline.jumps else None,
        )

    def settings(
        self, passed: Sequence[Array], in_force: Sequence[Array | bool], t: Any = None
    ) -> Scope:
        """All that holds for a piece of time, which the other functions take as `args`."""
        piece = self.dynamics.timeline.piece(self.values, self._pieces, t, passed, in_force, jnp)
        names = self._parameters | piece
        args = self._contacts.for_a_piece(names | self.dynamics.jump_values(names, t, jnp))
        args = args._replace(in_force=tuple(in_force))
        return args.given({name: evaluate(x, args.names, jnp) for x, name in self._hoisted.items()})

    def settings_on(self, t: Array, in_force: Sequence[Array | bool]) -> Scope:
        days = self.dynamics.timeline.change_days(self.values)
        return self.settings([t >= day for day in days], in_force, t)

    def next_change(self, t: Array, args: Scope) -> Array:
        """When an expression next jumps. `args` are the settings from `t` on."""
        return jumps.next_jump(self.dynamics.timeline.jumps, args.names, t)

    def field(self, t: Any, state: State, args: Scope) -> State:
        scope = (self._output_scope if self.dynamics.integrals else self._scope)(t, state, args)
        return self._evaluated([*self._slopes.values()], scope)

    def steady_field(self, t: Any, state: State, args: Scope) -> State:
        """The same, but flows by count move their people at once and owe nothing."""
        slopes = self._named(self.field(t, state, args))
        return tuple(self._transfers.flowing(self._named(state), slopes).values())

    def jump(self, due: Sequence[Any], state: State, key: Key | None = None) -> State:
        """After what is owed and what pulses take has been moved. `due` is by change."""
        settled = self._transfers.settled(self._named(state), key and child(key, 0))
        pulses = due[len(due) - len(self.dynamics.pulses) :]
        return tuple(self._transfers.pulsed(pulses, settled, key and child(key, 1)).values())

    def transfer(self, key: Key, t0: Array, t1: Array, state: State, args: Scope) -> State:
        """The same for whole people, between two times."""
        named, names = (
            self._named(state),
            self._scope((t0 + t1) / 2, state, args, None, False).names,
        )
        for flow in self.dynamics.counted:
            named[flow.debt] += (t1 - t0) * jnp.maximum(evaluate(flow.people, names, jnp), 0)
        days = self.dynamics.timeline.change_days(self.values)
        return self.jump([(t0 < day) & (day <= t1) for day in days], tuple(named.values()), key)

    def random_start(self, key: Key) -> State:
        """After the pulses of day 0. A random part of a person is owed, so that means are right."""
        named = self._named(self.start)
        for flow in self.dynamics.counted:
            named[flow.debt] += fraction(bits(key, flow.number))
        days = self.dynamics.timeline.change_days(self.values)
        return self.jump([day <= 0 for day in days], tuple(named.values()), key)

    def _named(self, state: State) -> dict[str, Array]:
        return dict(zip(self._state_names, state, strict=True))

    def rates(self, t: Any, state: State, args: Scope) -> State:
        """Each flow's rate per person, or in people for a birth."""
        return self._evaluated(self._rates, self._scope(t, state, args))

    def noise_sizes(self, t: Any, args: Scope) -> dict[int, Array]:
        """By the number of each flow with noise: its σ."""
        names = args.names | {"t": t}
        return {
            number: jnp.asarray(evaluate(flow.noise, names, jnp), float)
            for number, flow in enumerate(self.dynamics.scheme.flows)
            if flow.noise
        }

    def rates_around(self, t: Any, state: State, args: Scope, held: State) -> State:
        """The same near the compartments `held`, where only the sources of infection count.

        N, whatever a rate divides by, and the `rate` beside a `contact` stay as they are there.
        """
        scope = self._scope(t, state, args, reduce(jnp.add, held))
        scope = scope.given({f"{n}:held": x for n, x in zip(self.compartments, held, strict=True)})

        def kept(name: str) -> str:
            return f"{name}:held" if name in self.compartments else name

        trees = [
            (expression.substitute if flow.contact else expression.with_divisors)(rate, kept)
            for flow, rate in zip(self.dynamics.scheme.flows, self._rates, strict=True)
        ]
        return self._evaluated(trees, scope)

    def transitions(self, t: Array, state: State, args: Scope) -> list[Transition]:
        """The flows as one individual meets them, with each contact as a weight per neighbour."""
        scope, names, found = self._scope(t, state, args).names, self.compartments, []
        for flow in self.dynamics.scheme.flows:
            met, weights = expression.names(flow.contact or 0.0), {}
            for index, name in enumerate(names):
                if flow.contact and met & {name, "N"}:
                    alone = dict.fromkeys(names, 0.0) | {name: 1.0, "N": 1.0}
                    weights[index] = jnp.asarray(evaluate(flow.contact, scope | alone, jnp), float)
            ends = names.index(flow.source or ""), names.index(flow.target or "")
            found.append(
                Transition(
                    *ends, jnp.asarray(evaluate(flow.rate, scope, jnp), float), weights or None
                )
            )
        return found

    def after(self, state: State, events: State) -> State:
        """The state once each flow has been taken so many times."""
        counts = self._named(state)
        for flow, number in zip(self.dynamics.scheme.flows, events, strict=True):
            if flow.source:
                counts[flow.source] = counts[flow.source] - number
            if flow.arrival:
                number = evaluate(flow.arrival, self.values.named | {FLUX: number}, jnp)
            for name in _gaining(flow):
                if name in counts:
                    counts[name] = counts[name] + number
        return tuple(counts.values())

    def at_dawn(self, state: State) -> State:
        """The state with the counts of today's events set to zero."""
        pairs = zip(self._state_names, state, strict=True)
        return tuple(0 * x if name in self.dynamics.daily else x for name, x in pairs)

    def observe(self, t: Array, state: State, args: Scope) -> Outputs:
        scope = self._output_scope(t, state, args)
        return {
            output.name: output.assembled(
                self._evaluated(output.trees, scope, evaluate_or_nan, output.shape)
            )
            for output in self.dynamics.outputs
        }

    def watch(self, t: Array, state: State, args: Scope) -> tuple[Array, ...]:
        trees = [measure.watch for measure in self.dynamics.timeline.measures]
        return tuple(
            _any_cell(x)
            for x in self._evaluated(trees, self._output_scope(t, state, args), evaluate_or_nan)
        )

    def moving_rates(self, t: Array, state: State, args: Scope) -> tuple[Array, ...]:
        """A rate is not blamed for a state below zero, which a shorter step may mend."""
        scope = self._scope(t, tuple(jnp.maximum(x, 0) for x in state), args, with_contacts=False)
        return self._evaluated(self._unchecked, scope) + self._contacts.moving_shares(scope)

    def course(self, t0: Array, t1: Array, state: State, args: Scope) -> Course:
        """In the cell where the rates are least tame, if the state stayed as it is."""
        names = self._output_scope(t0, state, args).names
        found = time_course.course(self.dynamics.courses, names, t0, t1, jnp)
        return tree_map(lambda x: jnp.max(jnp.asarray(x, t0.dtype)), found)

    def migrate(self, t: Array, state: State, args: Scope) -> State:
        scope = self._scope(t, state, args)
        moved = self._named(state)
        for movers in self.dynamics.migration:
            keys, groups = zip(*movers.groups, strict=True)
            weight = migration.attraction(
                self._evaluated(groups, scope), [self.values[key] for key in keys]
            )
            moved |= {
                name: migration.moved(scope.names[name], weight) for name in movers.compartments
            }
        return tuple(moved.values())

    def _scope(
        self,
        t: Any,
        state: State,
        args: Scope,
        population: Array | None = None,
        with_contacts: bool = True,
    ) -> Scope:
        named = self._named(state)
        named = named if self.dynamics.whole else self._transfers.settled(named)
        names, people = {**args.names, **named, "t": t}, [named[x] for x in self.compartments]
        if not self.dynamics.steady_population:
            names["N"] = reduce(jnp.add, people) if population is None else population
        # Of those that are skipped, a slope reads at most one: that whose people return.
        for name in {flow.source for flow in self.dynamics.scheme.flows} & {*self._skipped}:
            names[str(name)] = reduce(jnp.subtract, people, names["N"])
        scope = self._contacts.at_a_moment(Scope(names, args.meetings))
        if with_contacts:
            for name, tree in self._contact_trees.items():
                scope.names[name] = self._contacts.met(evaluate(tree, scope.names, jnp), scope)
        return scope

    def _output_scope(self, t: Array, state: State, args: Scope) -> Scope:
        """Tracing what no output reads would take as long as tracing the slopes."""
        fluxes = {n: tree for n, tree in self._fluxes.items() if n in self.dynamics.reported}
        needed = bool(fluxes or self.dynamics.integrals)
        scope = self._scope(t, state, args, with_contacts=needed)
        found = {
            name: evaluate(tree, scope.names, self._arithmetic(tree))
            for name, tree in fluxes.items()
        }
        tallies = {x for flow in self.dynamics.counted for leg in flow.legs for x in leg.tallies}
        if tallies & fluxes.keys():
            names = [*self.compartments, *(flow.debt for flow in self.dynamics.counted)]
            slopes = self._evaluated([self._slopes[name] for name in names], scope)
            moved = self._transfers.flowing(
                scope.names, dict(zip(names, slopes, strict=True)) | found
            )
            found = {name: moved[name] for name in fluxes}
        return scope.given(found)

    def _evaluated(
        self,
        trees: Sequence[Expression],
        scope: Scope,
        by: Any = evaluate,
        shape: tuple[int, ...] | None = None,
    ) -> State:
        dtype = scope.names[self.compartments[0]].dtype
        values = (by(tree, scope.names, self._arithmetic(tree)) for tree in trees)
        return tuple(jnp.broadcast_to(jnp.asarray(x, dtype), shape or self.shape) for x in values)

    def _arithmetic(self, tree: Expression) -> Any:
        """The array library that `tree` is computed with."""
        if self._for_linearising or self.dynamics.whole:
            return jnp
        return FlatQuotients() if expression.has_kink(tree) else FlatAtZero()

    def _tuned(self, tree: Expression) -> Expression:
        return expression.hoist(tree, self._moving, self._hoisted)

    def _rate(self, flow: Flow) -> Expression:
        if not flow.contact:
            return flow.rate
        # Without commuting or ages, dividing by N belongs with the rate, outside the time loop.
        rate = product(flow.rate, "1/N") if self._contacts.local else flow.rate
        *factors, contact = self._split(flow.contact)
        return product(rate, *factors, self._contact_names[contact])

    def _split(self, contact: Expression) -> list[Expression]:
        """Leading factors that all cells share, which can join the rate; and then the rest."""
        if isinstance(contact, Call) and contact.function == "*":
            factor, rest = contact.arguments
            if expression.names(factor) <= self._uniform:
                return [factor, *self._split(rest)]
        return [contact]

    def _slope(self, name: str) -> Expression:
        """The derivative of a compartment or a running total, in as few operations as may be."""
        gains, exits = self._gains.get(name, []), self._exits.get(name, [])
        # Constant exit rates are summed apart, so that their sum leaves the time loop.
        moving = [rate for rate in exits if expression.names(rate) & self._moving]
        steady = [rate for rate in exits if rate not in moving]
        leaving = total(moving + ([total(steady)] if steady else []))
        return Call("-", (total(gains), product(leaving, name))) if exits else total(gains)

    def _unchecked_trees(self) -> list[Expression]:
        """Rates and contacts whose sign cannot be known for certain before the run."""
        flows, timeline = self.dynamics.scheme.flows, self.dynamics.timeline
        switched = {f"{key}:level" for measure in timeline.measures for key in measure.settings}
        switched |= {f"{x.key}:level{level}" for x in timeline.tables for level in ("", *x.levels)}
        switched |= {name for name, _ in timeline.jumps}
        rates = [flow.rate for flow in flows] + [flow.people for flow in self.dynamics.counted]
        rates += self.dynamics.contact_scales
        rates = [rate for rate in rates if expression.names(rate) & (self._moving | switched)]
        timed = [
            f.contact for f in flows if f.contact and expression.names(f.contact) & {"t", *switched}
        ]
        shares = [product(contact, "1/N") for contact in timed]
        return list(dict.fromkeys(rates + shares))


def _gaining(flow: Flow) -> list[str]:
    """What grows as a flow is taken: its target, and its counts for the day and in all."""
    counts = [*flow.tallies, *(f"total_{name}" for name in flow.tallies)]
    return [flow.target, *counts] if flow.target else counts


def _gains_and_exits(
    flows: Sequence[Flow], rates: Sequence[Expression]
) -> tuple[dict[str, list[Expression]], dict[str, list[Expression]]]:
    """By name: the people who join it a day, and the rates at which they leave it."""
    gains: dict[str, list[Expression]] = {}
    exits: dict[str, list[Expression]] = {}
    for flow, rate in zip(flows, rates, strict=True):
        if rate == 0:
            continue
        flux = product(rate, flow.source) if flow.source else rate
        for name in _gaining(flow):
            gains.setdefault(name, []).append(flow.arriving(flux))
        if flow.source:
            exits.setdefault(flow.source, []).append(rate)
    return gains, exits


def _any_cell(total: Array) -> Array:
    """Of an array that holds one total in all its cells."""
    return total[(0,) * total.ndim]
