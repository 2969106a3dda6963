"""Checks on the numbers of many runs at once, made before any of them is computed.

Arrays here have the axes run, time, and then those of the cells.
"""

from collections import ChainMap
from collections.abc import Iterator
from functools import reduce
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..common.errors import InputError
from ..expressions import expression
from ..expressions.expression import Expression, evaluate
from ..graphs.neighbourhoods import nearest_sizes
from .dynamics import MOBILITY_SCALE, NEIGHBOURS, Dynamics
from .values.numbers import Numbers

if TYPE_CHECKING:
    from .compartmental import Problem

# Rates that mention `t` are tried on every day for this many runs. The rest are watched as they go.
RUNS_TRIED_DAILY = 256
NUMBERS_AT_ONCE = 1 << 20
# 1 - 0.7 - 0.3 is a hair off zero in binary, which is no mistake of the user's.
HAIR = 1e-15


class Rule(NamedTuple):
    holds: Any
    amount: Any
    complaint: str  # with {} for the amount
    shown: dict[str, Any] | None = None  # the values worth showing beside it


def rules(dynamics: Dynamics, values: Numbers, xp: Any, times: Any = None) -> Iterator[Rule]:
    """What a run's numbers must satisfy.

    Rates are tried at `times`, or else on day 0 and at each change; and under each measure.
    """
    values = dynamics.completed(values, xp)
    state = dynamics.starting_state(values, xp)
    yield from _starting_rules(dynamics, values, state, xp)
    yield from _timeline_rules(dynamics, values)
    for movers in dynamics.migration:
        size = sum(xp.abs(values[key]) for key, _ in movers.groups)
        complaint = "the absolute values of the coefficients add up to {}, but may be 1 at most"
        yield Rule(
            size <= 1 + 8 * xp.finfo(xp.result_type(size)).eps,
            size,
            f"migration.{movers.name}: {complaint}",
        )

    for measure, scope in scopes(dynamics, values, xp, times, state):
        for rule in _rate_rules(dynamics, values, scope, xp):
            under = f"under triggers.{measure}, " if measure else ""
            yield rule._replace(complaint=under + rule.complaint)


def scopes(
    dynamics: Dynamics, values: Numbers, xp: Any, times: Any, state: dict[str, Any]
) -> Iterator[tuple[str | None, dict[str, Any]]]:
    """The values of all names at `times`, in the starting `state`: as such, and by measure."""
    timeline, ones = dynamics.timeline, [1] * len(dynamics.dims)
    days = timeline.change_days(values)
    if times is None:
        moments = xp.broadcast_arrays(xp.zeros((1, 1, *ones)), *days)
        times = xp.maximum(xp.concatenate(moments, 1), 0)
    scope = dynamics.parameter_values(values, xp) | values.named
    scope |= dict.fromkeys(dynamics.scheme.compartments, 0.0)
    scope |= {stages[0]: state[name] for name, stages in dynamics.scheme.stages}
    scope |= {"N": sum(state.values()), "t": times}
    for measure in (None, *timeline.measures):
        in_force = [other is measure for other in timeline.measures]
        passed = [times >= day for day in days]
        scope |= timeline.piece(values, timeline.pieces(values, xp), times, passed, in_force, xp)
        scope |= dynamics.jump_values(scope, times, xp)
        yield measure and measure.name, scope


def _starting_rules(
    dynamics: Dynamics, values: Numbers, state: dict[str, Any], xp: Any
) -> Iterator[Rule]:
    people = sum(state.values())
    first = dynamics.start.seeds[0][0]
    remainders = [own.member for own in dynamics.start.remainders]
    given, residents = dynamics.start.is_complete, dynamics.residents(values, xp)
    if (stated := values.get("population")) is not None:
        yield Rule(stated > 0, stated, "population is {}, but must be above 0")
    if dynamics.whole:
        yield from _counting_rules(dynamics, values)
        given = given and not values.sites
    for name, own in state.items():
        if given or name not in remainders:
            yield Rule(own >= 0, own, f"initial.{name} is negative ({{}})")
    if residents is None:
        return
    shown, added = {"population": residents}, "initial: the starting values add up to {}"
    if given:
        complaint = f"{added}, not to the population. Leave out {first}, and it takes the rest"
        yield Rule(xp.abs(people - residents) <= 1e-6 * residents, people, complaint, shown)
    else:
        units = (
            ""
            if dynamics.dims or values.sites
            else ". They are in the units of `population`, which is 1 unless you set it"
        )
        for member, share, _ in dynamics.start.remainders:
            room = "the population" if share == 1 else f"the share of {member} in the population"
            taken = share * people - state[member]
            yield Rule(state[member] >= 0, taken, f"{added}, more than {room}{units}", shown)


def _counting_rules(dynamics: Dynamics, values: Numbers) -> Iterator[Rule]:
    for key in {"lattice.immune", "network.immune"} & values.keys():
        yield Rule(
            (values[key] >= 0) & (values[key] <= 1),
            values[key],
            f"{key} is {{}}, but must be from 0 to 1",
        )
    if not values.sites and (people := values.get("population")) is not None:
        complaint = "population is {}, but the stochastic engine needs a number of whole people"
        yield Rule(
            (people > 1) & (people < 2**53) & ((people % 1 == 0) | bool(dynamics.dims)),
            people,
            complaint,
        )
    wanted = dynamics.wanted_state(values, np)
    for name, seeds in dynamics.start.seeds:
        terms = [term for seed in seeds for term in (*seed.terms, *seed.varied)]
        if any(term.key in values.shares for term in terms):
            continue
        key = f"initial.{name}"
        total = sum(dynamics.start.in_all_cells(wanted[seed.member], np) for seed in seeds)
        # An expression is rounded, since a sweep or a fit of its parameters passes any number.
        is_rounded = values.sites or any(term.tree is not None for term in terms)
        if is_rounded:
            unit = "sites" if values.sites else "people"
            complaint = f"{key} comes to {{}} {unit}, which rounds to none"
            yield Rule((total <= 0) | (total >= 0.5), total, complaint)
        else:
            is_whole = np.abs(total - np.round(total)) < 1e-6
            yield Rule(is_whole, total, f"{key} is {{}}, but people are whole here")
        if values.sites and not ("population" in values or dynamics.start.is_complete):
            for given in (values.get(own, 0) for own in dict.fromkeys(term.key for term in terms)):
                complaint = f"{key} is {{}}, but it counts whole sites"
                yield Rule((given < 1) | (given % 1 == 0), given, complaint)


def _timeline_rules(dynamics: Dynamics, values: Numbers) -> Iterator[Rule]:
    computed = dict(dynamics.computed)
    for key in computed:
        yield Rule(abs(values[key]) < np.inf, values[key], f"{key} comes to {{}}")
    for schedule in dynamics.timeline.repeating:
        days, repeat = schedule.numbers(values, "days"), values[f"{schedule.key}.repeat"]
        complaint = f"{schedule.key}.repeat is {{}}, but must be longer than its days span"
        yield Rule(repeat > days[-1] - days[0], repeat, complaint, {"a span": days[-1] - days[0]})
    for schedule in (*dynamics.timeline.schedules, *dynamics.timeline.repeating):
        for key in schedule.keys(schedule.kind) if schedule.shape == "exponential" else ():
            if key in computed:
                complaint = f"{key} is {{}}, but an exponential shape needs numbers above 0"
                yield Rule(values[key] > 0, values[key], complaint)
        for earlier, later in pairwise(schedule.numbers(values, "days")):
            rising = later >= earlier if schedule.shape == "steps" else later > earlier
            complaint = f"{schedule.key}: the days must rise, but {{}} comes too early"
            yield Rule(rising, later, complaint, {"the day before it": earlier})
    for pulse in dynamics.pulses:
        key, day = f"{pulse.key}.{pulse.kind}", values[f"{pulse.key}.day"]
        yield Rule(day >= 0, day, f"{pulse.key}.day is {{}}, which lies before day 0")
        size, most = values[key], 1 if pulse.kind == "share" else np.inf
        wanted = "from 0 to 1" if pulse.kind == "share" else "0 or more"
        yield Rule((size >= 0) & (size <= most), size, f"{key} is {{}}, but must be {wanted}")
        if dynamics.whole and pulse.kind == "count":
            yield Rule(size % 1 == 0, size, f"{key} is {{}}, but people are whole here")
    for measure in dynamics.timeline.measures:
        key = f"triggers.{measure.name}"
        for name, least in (("delay", 0), ("minimum_days", 0), ("shrink", 1)):
            number = values[f"{key}.{name}"]
            yield Rule(
                number >= least, number, f"{key}.{name} is {{}}, but must be {least} or more"
            )
        on = values[f"{key}.on"]
        off = values.get(f"{key}.off", on)
        yield Rule(off <= on, off, f"{key}.off is {{}}, above `on`", {"on": on})
        complaint = "it would switch without end. Set `off` below {}, or set `minimum_days`"
        yield Rule((off < on) | (values[f"{key}.minimum_days"] > 0), on, f"{key}: {complaint}")


def _rate_rules(
    dynamics: Dynamics, values: Numbers, scope: dict[str, Any], xp: Any
) -> Iterator[Rule]:
    compartments, timeline = dynamics.scheme.compartments, dynamics.timeline
    state, parameters = set(compartments), set(dynamics.parameters)

    def shown(tree: Expression) -> dict[str, Any]:
        names = expression.names(tree)
        changing = [
            name for name, formula in timeline.formulas if expression.names(formula) <= names
        ]
        found = {
            name: evaluate(timeline.applied(name), scope, xp)
            for name in sorted({*changing, *names & parameters})
        }
        return found | ({"t": scope["t"]} if changing or "t" in names else {})

    def not_negative(amount: Any, what: str, tree: Expression, unknown: Any = False) -> Rule:
        holds = (xp.isfinite(amount) & (amount >= -HAIR)) | unknown
        return Rule(holds, amount, f"{what} is {{}}, but must be 0 or more", shown(tree))

    for name, tree in dynamics.definitions:
        complaint = f"parameters.{name} comes to {{}}"
        yield Rule(xp.isfinite(scope[name]), scope[name], complaint, shown(tree))
    for counted in dynamics.counted:
        count = evaluate(tree := counted.people, scope, xp)
        unknown = bool(expression.names(tree) & state) & (scope["t"] > 0)
        yield not_negative(count, f"{counted.label}: the count", tree, unknown)
    for tree in dynamics.contact_scales:
        yield not_negative(evaluate(tree, scope, xp), "the scale of a setting's contacts", tree)
    exits: dict[str, list[Expression]] = {}
    weighed: set[Expression] = set()
    for flow in dynamics.scheme.flows:
        # After day 0 the state is not known, so a rate that reads it is watched as it goes.
        reads_state = bool(expression.names(flow.rate) & state)
        rate, what = evaluate(flow.rate, scope, xp), "rate" if flow.people is None else "count"
        yield not_negative(
            rate, f"{flow.label}: the {what}", flow.rate, reads_state & (scope["t"] > 0)
        )
        if flow.noise:
            yield not_negative(
                evaluate(flow.noise, scope, xp), f"{flow.label}: `noise`", flow.noise
            )
        if flow.source and not (flow.contact or reads_state):
            exits.setdefault(flow.source, []).append(flow.rate)
        contact = flow.contact or 0.0
        if contact in weighed:
            continue
        weighed.add(contact)
        present = sorted(expression.names(contact) & state, key=compartments.index)
        for name in present:
            alone = dict.fromkeys(present, 0.0) | {name: 1.0, "N": 1.0}
            weight = evaluate(contact, ChainMap(alone, scope), xp)
            yield not_negative(weight, f"{flow.label}: the weight of {name} in `contact`", contact)
    if dynamics.discrete:
        for name, rates in exits.items():
            tree = expression.total(rates)
            leaving = evaluate(tree, scope, xp)
            complaint = (
                f"the rates out of {name} add up to {{}} a day, but one daily step can take 1 at "
                "most. Use the ode engine"
            )
            yield Rule(leaving <= 1 + HAIR, leaving, complaint, shown(tree))
    if values.sites and values.sites.discs:
        reach = evaluate(timeline.applied(NEIGHBOURS), scope, xp)
        below, above = nearest_sizes(values.sites.discs.sizes, reach)
        nearest = {"the nearest valid size below": below, "the nearest above": above}
        yield Rule(
            above == reach, reach, f"{NEIGHBOURS}: no disc on this lattice has {{}} sites", nearest
        )
    if values.cells and values.cells.commuting:
        tree = dynamics.mobility_scale
        scale = evaluate(tree, scope, xp)
        yield not_negative(scale, MOBILITY_SCALE, tree)
        leaving = scale * values.cells.commuting.away.reshape(-1, *[1] * (len(dynamics.dims) - 1))
        complaint = "there would be {} commuters for each resident"
        yield Rule(leaving <= 1 + 1e-6, leaving, complaint, shown(tree))


def holds(dynamics: Dynamics, values: Numbers) -> Array:
    """Inside a kernel: whether one run breaks no rule on day 0 or at a change."""
    return reduce(jnp.logical_and, (jnp.all(rule.holds) for rule in rules(dynamics, values, jnp)))


def allowed(problem: "Problem", varied: dict[str, np.ndarray]) -> np.ndarray:
    """Which of these runs break no rule on day 0 or at a change."""
    holds = np.ones(max(map(len, varied.values())), bool)
    axes = 2 + len(problem.dynamics.dims)
    with np.errstate(all="ignore"):
        for rule in rules(problem.dynamics, as_columns(problem, varied), np):
            holds &= np.all(np.array(rule.holds, ndmin=axes), tuple(range(1, axes)))
    return holds


def check(problem: "Problem", varied: dict[str, np.ndarray]) -> None:
    """Raise an InputError for the first rule that any of these runs breaks."""
    dynamics, count = problem.dynamics, max(map(len, varied.values()), default=1)
    cells = problem.strata.residents.size
    moments = 1 + dynamics.timeline.change_count
    step = max(1, NUMBERS_AT_ONCE // (cells * moments))
    for first in range(0, count, step):
        _check_at(problem, {key: column[first : first + step] for key, column in varied.items()})
    if dynamics.mentions_time or dynamics.timeline.tables:
        days = np.arange(problem.request.days + 1.0).reshape(-1, *[1] * len(dynamics.dims))
        tried = min(count, RUNS_TRIED_DAILY, max(1, NUMBERS_AT_ONCE // (cells * len(days))))
        rows = np.linspace(0, count - 1, tried, dtype=int)
        _check_at(problem, {key: column[rows] for key, column in varied.items()}, days)


def as_columns(problem: "Problem", varied: dict[str, np.ndarray]) -> Numbers:
    ones = [1] * (1 + len(problem.dynamics.dims))
    columns = {key: np.asarray(varied[key], float).reshape(-1, *ones) for key in problem.varied}
    with np.errstate(all="ignore"):
        return problem.dynamics.completed(problem.fixed | problem.by_full_key(columns), np)


def _check_at(problem: "Problem", varied: dict[str, np.ndarray], times: Any = None) -> None:
    values, axes = as_columns(problem, varied), 2 + len(problem.dynamics.dims)
    with np.errstate(all="ignore"):
        broken = next(
            (r for r in rules(problem.dynamics, values, np, times) if not np.all(r.holds)), None
        )
    if broken is None:
        return
    holds = np.array(broken.holds, ndmin=axes)
    place = np.unravel_index(np.argmin(holds), holds.shape)

    def there(value: Any) -> str:
        value = np.array(value, ndmin=axes)
        return f"{value[tuple(np.minimum(place, np.array(value.shape) - 1))]:.10g}"

    swept = {key.removeprefix("parameters."): values[key] for key in problem.varied.values()}
    context = ", ".join(f"{key} = {there(x)}" for key, x in (swept | (broken.shown or {})).items())
    complaint = broken.complaint.replace("{}", there(broken.amount))
    if holds[0, 0].size > 1:
        complaint = f"{problem.strata.cell_name(place[2:])}: {complaint}"
    raise InputError(f"{complaint} (with {context})" if context else complaint)
