"""Zones that are fitted each by itself: one scenario without zones, and each zone's numbers."""

import numpy as np

from ...engine.common.errors import InputError, located
from ...engine.population.strata import Strata
from ...engine.scenario.definitions import mentioned_in, with_what_they_read
from ...engine.scenario.scenario import Scenario


def numbers_by_zone(scenario: Scenario, strata: Strata) -> list[dict[str, float]]:
    """What sets each zone apart, by full key."""
    _require_separable(scenario, strata)
    spec = scenario.spec
    shares = strata.residents / strata.residents.sum()
    columns = {"population": shares * spec.population if spec.population else strata.residents}
    for table, values in (("parameters", spec.parameters), ("initial", spec.initial)):
        counts_people = table == "initial"
        for name, value in values.items():
            key = f"{table}.{name}"
            if isinstance(value, dict) or (isinstance(value, str) and strata.is_column(value)):
                default = 0 if counts_people else scenario.defaults.get(name, np.nan)
                with located(key):
                    columns[key] = strata.spread(value, default, counts_people)
            elif counts_people:
                columns[key] = value * shares
    _require_shared_reports(scenario, set(columns))
    zones = range(len(shares))
    return [{key: float(column[zone]) for key, column in columns.items()} for zone in zones]


def _require_separable(scenario: Scenario, strata: Strata) -> None:
    spec = scenario.spec
    assert spec.fit and spec.zones
    if spec.zones.mobility or spec.migration or spec.ages:
        raise InputError("fit.separately is for zones without mobility, migration or ages")
    has_counts = any(flow.people for flow in scenario.model.flows)
    if has_counts or any(pulse.zone or pulse.count for pulse in spec.pulses):
        raise InputError("fit.separately cannot share a `count`, or a pulse, out over the zones")
    for key, free in spec.fit.free.items():
        if free.by:
            raise InputError(
                f"fit.free.{key}: each zone has its own value already, so leave out `by`"
            )
    for zone, residents in zip(strata.labels["zone"], strata.residents, strict=True):
        if not residents:
            raise InputError(f"nobody lives in {zone!r}, so it cannot be fitted by itself")


def _require_shared_reports(scenario: Scenario, by_zone: set[str]) -> None:
    """Delays, scales and the levels of knots are the same in all the zones' fits."""
    fit = scenario.spec.fit
    assert fit
    texts = {key: text for key, text in fit.expressions.items() if not key.endswith(".output")}
    for key, free in fit.free.items():
        if free.towards:
            texts[f"fit.free.{key}.towards"] = free.towards
    for key, text in texts.items():
        for name in sorted(with_what_they_read(mentioned_in([text]), scenario.parameters)):
            if f"parameters.{name}" in by_zone:
                raise InputError(f"{key}: {name} changes with place, and here it must not")


def without_zones(scenario: Scenario, numbers: dict[str, float]) -> Scenario:
    """The scenario of the one zone that has these numbers."""
    spec = scenario.spec
    assert spec.fit
    still_read: set[str | None] = {spec.fit.data}
    if spec.forecast:
        still_read |= {spec.forecast.truth, spec.forecast.against, spec.forecast.unscored}
    files = {name: file.document() for name, file in spec.files.items() if name in still_read}
    removed = dict.fromkeys(["zones", "fit.zone", "fit.separately"])
    return scenario.replace(removed | {"files": files, "output": {}} | numbers)
