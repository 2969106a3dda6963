"""Zones that are fitted each by itself: one scenario without zones, and each zone's numbers."""

from typing import Any

from ...engine.common.errors import InputError, located
from ...engine.population.strata import Strata
from ...engine.scenario.definitions import mentioned_in, with_what_they_read
from ...engine.scenario.scenario import Scenario


def numbers_by_zone(scenario: Scenario, strata: Strata) -> list[dict[str, float]]:
    """What sets each zone apart, by dotted key."""
    spec, residents = scenario.spec, strata.residents
    assert spec.fit and spec.zones
    if spec.zones.mobility or spec.migration or spec.ages:
        raise InputError("fit.separately is for zones without mobility, migration or ages")
    if any(pulse.zone or pulse.count for pulse in spec.pulses) or any(
        x.people for x in scenario.model.flows
    ):
        raise InputError("fit.separately cannot share a `count`, or a pulse, out over the zones")
    for key in (key for key, free in spec.fit.free.items() if free.by):
        raise InputError(f"fit.free.{key}: each zone has its own value already, so leave out `by`")
    for zone in (name for name, x in zip(strata.labels["zone"], residents, strict=True) if not x):
        raise InputError(f"nobody lives in {zone!r}, so it cannot be fitted by itself")
    shares = residents / residents.sum()
    found: dict[str, Any] = {
        "population": shares * spec.population if spec.population else residents
    }
    for table, given in (("parameters", spec.parameters), ("initial", spec.initial)):
        for name, value in given.items():
            key, people = f"{table}.{name}", table == "initial"
            if isinstance(value, dict) or (isinstance(value, str) and strata.is_column(value)):
                with located(key):
                    default = 0 if people else scenario.defaults.get(name, float("nan"))
                    found[key] = strata.spread(value, default, people)
            elif people:
                found[key] = value * shares
    texts = {key: x for key, x in spec.fit.expressions.items() if not key.endswith(".output")}
    texts |= {f"fit.free.{key}.towards": x.towards for key, x in spec.fit.free.items() if x.towards}
    for key, text in texts.items():
        read = with_what_they_read(mentioned_in([text]), scenario.parameters)
        for name in (name for name in sorted(read) if f"parameters.{name}" in found):
            raise InputError(f"{key}: {name} changes with place, and here it must not")
    return [{key: float(x[zone]) for key, x in found.items()} for zone in range(len(residents))]


def without_zones(scenario: Scenario, numbers: dict[str, float]) -> Scenario:
    """The scenario of the one zone that has these numbers."""
    spec, forecast = scenario.spec, scenario.spec.forecast
    assert spec.fit
    kept = {
        spec.fit.data,
        *((forecast.truth, forecast.against, forecast.unscored) if forecast else ()),
    }
    files = {name: one.document() for name, one in spec.files.items() if name in kept}
    gone = dict.fromkeys(["zones", "fit.zone", "fit.separately"])
    return scenario.replace(gone | {"files": files, "output": {}} | numbers)
