"""Zones that are fitted each by itself: one scenario without zones, and each zone's numbers."""

from ...engine.common.errors import InputError
from ...engine.expressions.definitions import mentioned_in, with_what_they_read
from ...engine.io.inputs import Inputs
from ...engine.population.strata import Strata
from ...engine.problem.compartmental import Problem
from ...engine.scenario.axes import ZONE
from ...engine.scenario.scenario import Scenario
from ...kernels.compartmental.system import Request


def numbers_by_zone(scenario: Scenario, inputs: Inputs) -> list[dict[str, float]]:
    """What sets each zone apart, by full key."""
    _require_separable(scenario, Strata(scenario, inputs))
    problem = Problem(scenario, (), Request(1, final=("N",)), inputs=inputs)
    fixed, strata = problem.fixed, problem.strata
    shares = strata.residents / strata.residents.sum()
    population = scenario.spec.population
    columns = {"population": shares * population if population else strata.residents}
    columns |= fixed.by_cell
    for key in fixed.keyed:
        if key.startswith("initial."):
            columns[key] = fixed[key] * shares
    _require_shared_reports(scenario, set(columns))
    if problem.dynamics.start.trees or any("[" in key for key in columns):
        raise InputError(
            "fit.separately gives each zone plain numbers, so a starting value cannot be an "
            "expression, and what differs between zones cannot be given by level too"
        )
    zones = range(len(shares))
    return [{key: float(column[zone]) for key, column in columns.items()} for zone in zones]


def _require_separable(scenario: Scenario, strata: Strata) -> None:
    spec = scenario.spec
    assert spec.fit and spec.zones
    if spec.zones.mobility or spec.migration or len(strata.labels) > 1:
        raise InputError(
            "fit.separately is for zones without mobility, migration, ages or other contacts"
        )
    has_counts = any(flow.people for flow in scenario.model.flows)
    if has_counts or any(pulse.zone or pulse.count for pulse in spec.pulses):
        raise InputError("fit.separately cannot share a `count`, or a pulse, out over the zones")
    for key, free in spec.fit.free.items():
        if free.by == ZONE:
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
    still_read: set[str | None] = {*spec.fit.files}
    if spec.forecast:
        still_read |= {spec.forecast.truth, spec.forecast.against, spec.forecast.unscored}
    files = {name: file.document() for name, file in spec.files.items() if name in still_read}
    removed = dict.fromkeys(["zones", "fit.zone", "fit.separately"])
    removed |= {f"fit.observe.{x}.zone": None for x, own in spec.fit.series.items() if own.zone}
    return scenario.replace(removed | {"files": files, "output": {}} | numbers)
