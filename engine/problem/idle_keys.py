"""Declarations that can have no effect. Those that would give a wrong epidemic are refused."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from ..common.errors import InputError
from ..expressions import expression
from ..expressions.definitions import mentioned_in, with_what_they_read
from ..expressions.expression import Call, Expression
from ..expressions.syntax import name_and_labels
from ..scenario.flow import Flow
from ..scenario.infected import infected_states, infectious, transmissions_of
from ..scenario.scenario import Scenario
from ..scenario.stages import as_declared
from ..schema.engines import TRAITS
from ..schema.scenario import ScenarioSpec
from ..schema.section import Section, texts_in
from .dynamics import MOBILITY_SCALE, NEIGHBOURS
from .feasibility import as_columns

if TYPE_CHECKING:
    from .compartmental import Problem


def _mixing(scenario: Scenario) -> list[str]:
    """What the scenario has that acts through a flow's `contact`."""
    spec = scenario.spec
    found = ["the mobility"] * bool(spec.zones and spec.zones.mobility)
    found += ["the contacts between ages"] * bool(spec.ages)
    found += [
        f"the contacts of {x}" for x, axis in scenario.axes.items() if axis.contacts is not None
    ]
    return found + ([f"the {spec.traits.sites}"] if spec.traits.sites else [])


def check_mixing(scenario: Scenario) -> list[str]:
    """Refuse a model whose infection goes past the mixing. Returns warnings for lesser cases."""
    model, mixing = scenario.model, " and ".join(_mixing(scenario))
    if not (mixing and model.flows):
        return []
    plain = [flow for flow in transmissions_of(as_declared(model)) if not flow.contact]
    plain = [flow for flow in plain if flow.source]
    if any(flow.contact for flow in model.flows):
        return [
            f"{flow.label} has no `contact`, so {mixing} cannot act on it. "
            f"{_advice(flow, model.compartments)}"
            for flow in plain
        ]
    if flow := next(iter(plain), None):
        raise InputError(
            f"no flow has a `contact`, so {mixing} would have no effect. In the model's "
            f"{flow.label}: {_advice(flow, model.compartments)}"
        )
    return [f"No flow has a `contact`, so {mixing} can have no effect."]


def _advice(flow: Flow, compartments: Iterable[str]) -> str:
    """The flow as rate × contact / N, if its rate has that form."""
    above, below = _factors(flow.rate)
    drivers = infectious(flow, compartments)
    met = [one for one in above if expression.names(one) & drivers]
    if len(met) != 1 or not expression.is_weighted_sum(met[0], drivers):
        return 'Put who infects in `contact`, as in rate = "beta" with contact = "I".'
    above.remove(met[0])
    below.remove("N") if "N" in below else above.append("N")
    rate = expression.product(*above or [1.0])
    rate = Call("/", (rate, expression.product(*below))) if below else rate
    return f'Write rate = "{expression.text(rate)}" and contact = "{expression.text(met[0])}".'


def _factors(tree: Expression) -> tuple[list[Expression], list[Expression]]:
    """Those that multiply, and those that divide."""
    if not (isinstance(tree, Call) and tree.function in ("*", "/")):
        return [tree], []
    (a, b), second = _factors(tree.arguments[0]), _factors(tree.arguments[1])
    c, d = second if tree.function == "*" else second[::-1]
    return a + c, b + d


def idle_keys(variants: list[Scenario], varied: Iterable[str]) -> list[str]:
    """A warning for each key that none of a sweep's `variants` heeds. `varied` are full keys."""
    found = [dict(_idle(one, set(varied))) for one in variants]
    return [
        f"{key} has no effect: {cause}."
        for key, cause in found[0].items()
        if all(key in other for other in found)
    ]


def outside_the_run(problem: "Problem", varied: dict[str, np.ndarray]) -> dict[str, str]:
    """By its key, a warning for each schedule that has no day within any of these runs."""
    values, timeline = as_columns(problem, varied), problem.dynamics.timeline
    spans = {one.key: one.numbers(values, "days") for one in timeline.schedules}
    # A file that ends too early has its own warning.
    spans |= {one.key: [values[f"{one.key}.first"], np.inf] for one in timeline.tables}
    spans |= {one.key: [one.numbers(values, "days")[0], np.inf] for one in timeline.repeating}
    shapes = {x.key: x.shape for x in (*timeline.schedules, *timeline.tables, *timeline.repeating)}
    warnings = {}
    for key, days in spans.items():
        first, last = np.min(days[0]), np.max(days[-1])
        if first > problem.request.days:
            effect = "has no effect" if shapes[key] == "steps" else "stays at its first number"
            warnings[key] = f"{key} {effect}: it begins on day {first:g}, after the run has ended."
        elif last < 0:
            warnings[key] = (
                f"{key} stays at its last number: it ends on day {last:g}, before day 0."
            )
    return warnings


def _lost_seed(scenario: Scenario, varied: set[str]) -> Iterator[tuple[str, str]]:
    """Any starting value replaces all of the model's own, and so may leave nobody infected."""
    spec, model = scenario.spec, scenario.model
    given = {*spec.initial, *(key.split(".")[1] for key in varied if key.startswith("initial."))}
    seeds = {name for name, share in model.spec.initial.items() if share}
    with suppress(InputError):
        scheme = as_declared(model)
        infected = {*infected_states(scheme, model.spec.infected).infected}
        sources = given | {name_and_labels(pulse.target or "")[0] for pulse in spec.pulses}
        if given and seeds & infected and not sources & infected:
            seed = min(seeds & infected)
            yield (
                f"The model's own start of {seed}",
                f"initial.{min(given)} replaces all its starting values, so nobody is infected on "
                f"day 0. Give initial.{seed} too",
            )


def _is_set(section: Section, key: str) -> bool:
    field = type(section).model_fields[key]
    return getattr(section, key) != field.get_default(call_default_factory=True, validated_data={})


def _idle(scenario: Scenario, varied: set[str]) -> Iterator[tuple[str, str]]:
    spec, traits = scenario.spec, scenario.spec.traits
    alike = f"the {spec.engine} engine draws no random numbers"
    is_drawn = traits.is_random or spec.fit or spec.sweep.samples
    method = spec.fit.intervals if spec.fit else None
    is_filtered = traits.is_random and method != "abc"
    rules = {
        "tolerance": (not traits.has_solver, f"the {spec.engine} engine has no solver"),
        "seed": (not is_drawn, alike),
        "replicates": (not traits.is_random, f"{alike}, so they are all equal"),
        "common_random_numbers": (not traits.is_random, alike),
        "output.max_waves": (not spec.triggers, "there are no triggers"),
        "lattice.groups": (spec.lattice.updates == "all_at_once", "all sites change at once"),
        "network.vaccination": (
            not (spec.network.immune or "network.immune" in varied),
            "network.immune is 0",
        ),
        "ages.unit": (spec.zones, "the zones give the numbers of people"),
        "fit.particles": (not (is_filtered or method == "abc"), alike),
        "fit.chains": (not (is_filtered or method == "nuts"), 'fit.intervals is not "nuts"'),
        "fit.optimiser": (is_filtered or method == "abc", "this method follows no gradient"),
        "zones.name_column": (spec.zones and not spec.zones.table, "there is no table"),
        **{
            f"spin.{key}": (spec.spin.method == "mean_field", "the mean field samples nothing")
            for key in ("sweeps", "burn_in", "start")
        },
    }
    for key, (is_idle, cause) in rules.items():
        table, _, name = key.rpartition(".")
        if (
            is_idle
            and (section := getattr(spec, table) if table else spec)
            and _is_set(section, name)
        ):
            yield key, cause
    for name in TRAITS.keys() & ScenarioSpec.model_fields.keys() - {spec.engine}:
        if _is_set(spec, name) and not (name == "network" and traits.sites == "graph"):
            yield f"[{name}]", f"the engine is {spec.engine}"
    if not traits.has_spins:
        for flow in scenario.model.flows:
            if flow.noise and not traits.is_random:
                yield f"The `noise` of {flow.label}", alike
        yield from _idle_parameters(scenario, varied)
        yield from _lost_seed(scenario, varied)


def _idle_parameters(scenario: Scenario, varied: set[str]) -> Iterator[tuple[str, str]]:
    spec, model = scenario.spec, scenario.model
    trees = [
        x or 0.0 for flow in model.flows for x in (flow.rate, flow.contact, flow.people, flow.noise)
    ]
    texts = [one.watch for one in spec.triggers.values()]
    texts += [text for key, text in spec.computed.items() if key not in varied]
    texts += spec.fit.expressions.values() if spec.fit else ()
    texts += spec.optimise.expressions.values() if spec.optimise else ()
    texts += [group for movers in spec.migration.values() for group in movers.drawn_to]
    trees += [*model.observables.values(), *map(expression.parse, texts)]
    read = {MOBILITY_SCALE, NEIGHBOURS}.union(*map(expression.names, trees))
    read |= mentioned_in(
        texts_in({x: y for x, y in spec.initial.items() if f"initial.{x}" not in varied})
    )
    read |= {*spec.ages.settings.values()} if spec.ages else set()
    formulas = {
        n: expression.parse(x.expression) for n, x in spec.schedules.items() if x.expression
    }
    reading = {
        n: f"{x} "
        for n, x in scenario.parameters.items()
        if isinstance(x, str) and f"parameters.{n}" not in varied
    }
    for key, one in spec.schedules.items():
        name = key.partition(".")[0]
        reading[name] = f"{reading.get(name, '')} {one.expression or ''}"
    read = with_what_they_read(read, reading)
    given = {
        *spec.parameters,
        *(key.split(".")[1] for key in varied if key.startswith("parameters.")),
    }
    switched = {name for one in spec.triggers.values() for name in one.values | one.factors}
    for name in sorted(
        {x.partition(".")[0] for x in given | switched | spec.schedules.keys()} - read
    ):
        yield name, "no flow or output reads it"
    for number, pulse in enumerate(spec.pulses):
        day = pulse.day
        if isinstance(day, str):
            continue
        day = day if isinstance(day, float | int) else (day - (spec.day_zero or day)).days
        if spec.days and day > spec.days and not (f"pulses.{number}.day" in varied or spec.fit):
            yield f"pulses.{number}", f"it comes on day {day:g}, after the run has ended"
    for name, schedule in spec.schedules.items():
        first = schedule.days[0] if schedule.days else 0
        if isinstance(first, str):
            first = np.inf
        if not isinstance(first, float | int):
            first = (first - (spec.day_zero or first)).days
        moves = any(key.startswith(f"schedules.{name}.days") for key in varied)
        if name in formulas and not (schedule.days or schedule.file):
            replaced = name not in expression.names(formulas[name])
        else:
            replaced = schedule.values and (schedule.shape != "steps" or (first <= 0 and not moves))
        if replaced and name in given and name in model.parameters:
            yield f"parameters.{name}", "its schedule replaces it from day 0"
