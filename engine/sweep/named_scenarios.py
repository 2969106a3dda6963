"""The tables of [scenarios], each as the scenario that it makes of the file's."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ..common.errors import InputError, located, require_known
from ..expressions import expression
from ..io.inputs import Inputs
from ..problem.base import is_batchable
from ..scenario.interventions import between
from ..scenario.scenario import Scenario
from ..schema.interventions import ScheduleSpec
from ..schema.scenario import NamedScenario, ScenarioSpec
from ..schema.section import Document, flatten, validate
from .plans import changes_of_plan

SCENARIO, DRAW = "scenario", "draw"
# These come on top of the file's, and replace nothing.
MEASURES = ("schedules", "pulses", "triggers")
# Their runs would not be paired, or not fit one store.
SHARED_BY_ALL = ("sweep", "output", "fit", "replicates", "start", "days", "slurm", "files", "seed")
SHARED_BY_ALL += ("common_random_numbers", "scenarios", "optimise", "forecast", "precision")
# Where another scenario has a trigger, this one has one that never fires, and so its results too.
NEVER = {"watch": "N", "on": 1e30, "off": 0.0}


class Variant(NamedTuple):
    """A scenario that is ready to run."""

    scenario: Scenario
    # Full keys that it sets, so that a fit's draws of them, or of their parts, do not apply.
    replaced: tuple[str, ...] = ()
    # By full key: numbers that it sets as a sweep would, such as that of one zone.
    numbers: Mapping[str, float] = {}

    def replaces(self, full_key: str) -> bool:
        return any(f"{full_key}.".startswith(f"{key}.") for key in (*self.replaced, *self.numbers))


def variants_of(base: Scenario, knots: Iterable[str], inputs: Inputs) -> list[Variant]:
    """One for each name. `knots` are the parameters whose schedules were made by a fit."""
    tables = base.spec.scenarios
    variants = []
    for name in tables:
        variant = Variant(base)
        with located(f"scenarios.{name}"):
            for part in _parts(name, tables, ()):
                variant = _changed(variant, tables[part], set(knots), inputs)
        variants.append(variant)
    if base.spec.traits.sites == "graph":
        scheduled = {key for own in variants for key in own.scenario.spec.schedules}
        variants = [_with_schedules(variant, scheduled) for variant in variants]
    triggers = dict.fromkeys(name for own in variants for name in own.scenario.spec.triggers)
    return [_with_triggers(variant, triggers) for variant in variants]


def _parts(name: str, tables: Mapping[str, Document], within: tuple[str, ...]) -> list[str]:
    """The scenarios that it combines, each once, and then itself."""
    if name in within:
        raise InputError(f"`with` goes round: {' → '.join((*within, name))}")
    others = _own_keys(tables[name]).others
    require_known("scenario", others, tables)
    parts = [part for other in others for part in _parts(other, tables, (*within, name))]
    return list(dict.fromkeys([*parts, name]))


def _own_keys(table: Document) -> NamedScenario:
    return validate(NamedScenario, {x: table[x] for x in ("title", "with", "plan") if x in table})


def _changed(variant: Variant, table: Document, knots: set[str], inputs: Inputs) -> Variant:
    scenario = variant.scenario
    others = {x: value for x, value in table.items() if x not in ("title", "with", "plan")}
    measures = {name: others.pop(name) for name in MEASURES if name in others}
    changes, numbers = _split(scenario, flatten(others, set()))
    replaced = [*variant.replaced, *changes]
    schedules = scenario.spec.document()["schedules"]
    for name in sorted(knots & {key.removeprefix("parameters.") for key in changes}):
        schedules.pop(name, None)
        replaced.append(f"schedules.{name}")

    added = validate(ScenarioSpec, {"model": "sir", **measures})
    layers = list(added.schedules.items())
    if plan := _own_keys(table).plan:
        planned, of_plan = changes_of_plan(plan, scenario, inputs)
        layers += planned.items()
        numbers |= of_plan
    for key, layer in layers:
        with located(f"schedules.{key}"):
            _warn_of_places(key, layer, scenario, inputs)
            changes |= _put_on_top(key, layer, schedules)
    if name := min(added.triggers.keys() & scenario.spec.triggers.keys(), default=None):
        raise InputError(
            f"triggers.{name} exists already. Choose another name; or to change a number of it, "
            f'write its key in quotes, as in "triggers.{name}.on" = 100'
        )
    document, more = scenario.spec.document(), added.document()
    measured = {
        "schedules": schedules,
        "pulses": document["pulses"] + more["pulses"],
        "triggers": document["triggers"] | more["triggers"],
    }
    changed = Variant(scenario.replace(measured | changes), tuple(changes))
    kept = {key: x for key, x in variant.numbers.items() if not changed.replaces(key)}
    return changed._replace(replaced=tuple(replaced), numbers=kept | numbers)


def _split(scenario: Scenario, given: Document) -> tuple[Document, dict[str, float]]:
    """By full key: what changes the scenario itself, and the numbers that each run brings."""
    changes, numbers = {}, {}
    for key, value in given.items():
        full_key = scenario.full_key(key)
        if full_key.partition(".")[0] in SHARED_BY_ALL:
            raise InputError(f"{key} is the same for all scenarios, so set it outside [scenarios]")
        is_a_part = full_key.count(".") > 1 and is_batchable(full_key)
        if is_a_part and type(value) in (int, float):
            numbers[full_key] = float(value)
        else:
            changes[full_key] = value
    return changes, numbers


def _put_on_top(key: str, layer: ScheduleSpec, schedules: dict[str, Document]) -> Document:
    """Add a `layer` to the `schedules`, so that nothing changes before its first day.

    Over an earlier schedule, new parameters carry its numbers. Gives those.
    """
    holds_before = layer.shape == "steps" or layer.days[:1] in ([], [0])
    if key not in schedules and holds_before:
        schedules[key] = layer.document()
        return {}
    name = key.partition(".")[0]
    earlier = expression.parse(schedules.get(key, {}).get("expression", name))
    helper = f"{name}_measure_{len(schedules)}"
    is_on = f"{helper}_on"
    tree = earlier
    parameters = {}
    if layer.days or layer.file:
        multiplies = bool(layer.factors or layer.multiplies)
        if layer.file and not multiplies:
            raise InputError("on top of another schedule, a file must have multiplies = true")
        schedules[helper] = {x: y for x, y in layer.document().items() if x != "expression"}
        parameters[helper] = 1.0
        tree = expression.product(earlier, helper) if multiplies else helper
    if layer.expression:
        own = expression.parse(layer.expression)
        tree = expression.substitute(own, lambda x, tree=tree: tree if x == name else x)
    if layer.days and not (layer.factors and layer.shape == "steps"):
        schedules[is_on] = {"days": layer.document()["days"][:1], "values": [1.0]}
        parameters[is_on] = 0.0
        tree = between(is_on, tree, earlier)
    schedules[key] = schedules.get(key, {}) | {"expression": expression.text(tree)}
    return {f"parameters.{parameter}": value for parameter, value in parameters.items()}


def _warn_of_places(key: str, layer: ScheduleSpec, scenario: Scenario, inputs: Inputs) -> None:
    """The schedule of one place acts after that of the whole parameter."""
    for other, own in scenario.spec.schedules.items():
        if other.startswith(f"{key}.") and not (own.factors and layer.factors):
            inputs.scenario_warnings.append(
                f"schedules.{other} acts after a named scenario's schedules.{key}, and may undo "
                f"it there. To change that place, give the scenario a schedules.{other} too."
            )


def _with_schedules(variant: Variant, keys: Iterable[str]) -> Variant:
    """With one that changes nothing for each key that it lacks. A schedule makes a network take
    steps, and runs by two methods could not be paired."""
    scenario = variant.scenario
    own = scenario.spec.document()["schedules"]
    lacking = [
        x for x in sorted(keys) if x not in own and x.partition(".")[0] in scenario.parameters
    ]
    idle = {key: {"days": [0], "factors": [1]} for key in lacking}
    return variant._replace(scenario=scenario.replace({"schedules": own | idle}))


def _with_triggers(variant: Variant, names: Iterable[str]) -> Variant:
    scenario = variant.scenario
    own = scenario.spec.document()["triggers"]
    if list(own) == list(names):
        return variant
    idle = NEVER | {"factors": {next(iter(scenario.model.parameters)): 1.0}}
    triggers = own | {name: idle for name in names if name not in own}
    return variant._replace(scenario=scenario.replace({"triggers": triggers}))
