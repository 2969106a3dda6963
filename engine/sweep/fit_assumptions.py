"""What a fit held fixed: what a what-if scenario takes over of it, and where the two differ."""

from collections.abc import Iterator
from typing import Any

from ..common.files import sha256
from ..expressions.definitions import mentioned_in
from ..io.inputs import Inputs
from ..problem.dynamics import MOBILITY_SCALE
from ..scenario.scenario import Scenario
from ..schema.engines import traits_of
from ..schema.population import CONTACT_SCALE
from ..schema.section import flatten, texts_in
from ..store.attributes import StoreMetadata

CELLS = ("zones", "ages", "axes")
# These change no number.
DECORATIVE = ("zones.outlines",)


def taken_over(about: StoreMetadata, scenario: Scenario, free: list[str]) -> dict[str, Any]:
    """The fit's fixed values that `scenario` does not set. Estimates mean nothing without them."""
    fitted, spec = about.scenario, scenario.spec
    taken = {key: fitted[key] for key in CELLS if fitted.get(key) and not getattr(spec, key)}
    brought = {*scenario.parameters}
    if "zones" in taken and taken["zones"].get("mobility"):
        brought.add(MOBILITY_SCALE)
    if "ages" in taken and isinstance(taken["ages"]["contacts"], dict):
        brought |= {f"{CONTACT_SCALE}{setting}" for setting in taken["ages"]["contacts"]}
    named_files = set(texts_in(taken)) & fitted.get("files", {}).keys() - spec.files.keys()
    taken |= {f'files."{name}"': fitted["files"][name] for name in sorted(named_files)}

    # What a schedule of the fit reads comes along with it.
    extras = fitted["parameters"].keys() - about.model["parameters"].keys() - {MOBILITY_SCALE}
    known = brought | extras
    values = {}
    for name, value in fitted["parameters"].items():
        if name in known - spec.parameters.keys() and value != scenario.parameters.get(name):
            values[f"parameters.{name}"] = value
    for table in ("initial", "stages", "schedules"):
        names = known if table == "schedules" else scenario.model.compartments
        for name, value in fitted.get(table, {}).items():
            if name not in getattr(spec, table) and name.partition(".")[0] in names:
                values[f"{table}.{name}"] = value
    if fitted.get("population") and not spec.population:
        values["population"] = fitted["population"]
    if fitted.get("pulses") and not spec.pulses:
        values["pulses"] = fitted["pulses"]

    # A parameter that is none of the model's must be read by something that was taken over.
    texts = list(texts_in(list(values.values())))
    unread_names = known - brought - mentioned_in(texts)
    unread = {f"parameters.{name}" for name in unread_names}
    unread |= {k for k in values if k.startswith("schedules.") and k.split(".")[1] in unread_names}
    varied = {*spec.sweep.values, *free}
    varied |= {f"parameters.{key}" for key in varied if key in brought}
    return taken | {key: value for key, value in values.items() if key not in varied | unread}


def differences(
    about: StoreMetadata, own: Scenario, joined: Scenario, free: list[str]
) -> list[str]:
    """Warnings for a what-if as it was written (`own`), and as it is `joined` with its fit."""
    return [
        *_of_the_cells(about, joined),
        *_left_behind(about, joined),
        *_idle(about, own, joined, free),
    ]


def changed_files(about: StoreMetadata, inputs: Inputs) -> list[str]:
    """A warning for each file that both have read, and that is no longer what the fit read."""
    return [
        f"{name} is not the file that the fit read, so the estimates may not suit it."
        for name, path in inputs.paths.items()
        if name in about.inputs and sha256(path) != about.inputs[name]
    ]


def _of_the_cells(about: StoreMetadata, joined: Scenario) -> Iterator[str]:
    fitted, ours = about.scenario, joined.spec.document()
    changed = []
    for table in (*CELLS, "population"):
        theirs, own = (flatten({table: x.get(table)}, set()) for x in (fitted, ours))
        if table == "zones" and not fitted.get(table):
            # The fit's people and starting values are shared out, which leaves their totals.
            continue
        if bool(fitted.get(table)) != bool(ours.get(table)):
            changed.append(table)
            continue
        if not fitted.get(table):
            continue
        changed += [key for key in theirs | own if theirs.get(key) != own.get(key)]
        # A matrix without names goes by the order of the groups.
        if table in ("ages", "axes") and theirs == own and list(theirs) != list(own):
            changed.append(f"the order of the {table}")
    changed = [key for key in changed if not key.startswith(DECORATIVE)]
    if changed:
        yield (
            f"This scenario differs from its fit in {', '.join(changed):.200}, from day 0 on, so "
            "its past is no longer the one that was fitted. Leave that out to take the fit's."
        )


def _left_behind(about: StoreMetadata, joined: Scenario) -> Iterator[str]:
    """What the fit had, and this scenario neither takes over nor replaces."""
    fitted, spec = about.scenario, joined.spec
    lost = [
        f"{table}.{name}"
        for table in ("initial", "stages", "schedules", "migration")
        for name in fitted.get(table, {})
        if name not in getattr(spec, table)
        # A varied key stands in for a starting value.
        and not (table == "initial" and name in joined.model.compartments)
    ]
    if lost:
        yield f"The fit's {', '.join(lost):.200} is not taken over, so the past differs from it."
    if traits_of(fitted) != spec.traits and "engine" not in spec.model_fields_set:
        yield (
            f'The fit had engine = "{fitted["engine"]}", and this scenario has "{spec.engine}" '
            "by default. Set `engine` to choose."
        )


def _idle(about: StoreMetadata, own: Scenario, joined: Scenario, free: list[str]) -> Iterator[str]:
    """The scenario's own values that a fitted one replaces. A copy of the fit's is no such."""
    fitted, spec = about.scenario, own.spec
    swept = {joined.full_key(key) for key in spec.sweep.values}
    keys = {joined.full_key(key) for key in free} - swept
    stated = {"population": (spec.population, fitted.get("population"))} if spec.population else {}
    for table in ("parameters", "initial"):
        for name, value in getattr(spec, table).items():
            stated[f"{table}.{name}"] = value, fitted[table].get(name)
    for key, (value, placeholder) in stated.items():
        places = sorted(x.removeprefix(f"{key}.") for x in keys if x.startswith(f"{key}."))
        if value == placeholder or not (places or key in keys):
            continue
        name = key.removeprefix("parameters.")
        if places:
            listed = ", ".join(places)
            yield f"{name} has no effect in {listed:.200}: the fit's estimates replace it."
        else:
            yield (
                f"{name} has no effect: the fit's estimate replaces it. To replace the estimate, "
                f"sweep it: sweep.values.{name} = [{value}]"
            )
