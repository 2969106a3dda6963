"""The one entry to analysis: of a scenario from its declaration, or of a stored sweep."""

import json
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from ..engine import hardware
from ..engine.errors import InputError, located, unknown
from ..engine.model import Model
from ..engine.provenance import FORMAT
from ..engine.results import as_results
from ..engine.scenario import Scenario, scenario_or_model
from . import first_peak, selection, thresholds, zone_statistics
from .equilibria import equilibria
from .subject import Subject

OF_SCENARIOS = ("r0", "rt", "first_peak")
OF_STORES = ("zones",)


def analyse(
    target: Scenario | Model | xr.Dataset | str | Path,
    *,
    kind: str | None = None,
    run: int = 0,
    critical: Sequence[str] = (),
    show: str | None = None,
    zone: str | None = None,
) -> xr.Dataset:
    """Analyse a scenario, a model or a sweep's results. `plot` draws what this returns.

    `run` picks one run of a sweep. `critical` names the parameters whose value at R0 = 1 is
    wanted. `show` picks the series to compare between zones, and `zone` the one to compare with.
    """
    stored = isinstance(target, xr.Dataset) or (
        isinstance(target, str | Path) and Path(target).is_dir()
    )
    kinds = OF_STORES if stored else OF_SCENARIOS
    kind = kind or kinds[0]
    if kind not in kinds:
        raise unknown(f"kind of analysis for a {'store' if stored else 'scenario'}", kind, kinds)
    for option, given, owner in (
        ("critical", critical, "r0"),
        ("show", show, "zones"),
        ("zone", zone, "zones"),
    ):
        if given and kind != owner:
            raise InputError(f"`{option}` belongs to the {owner} analysis, not to {kind}")

    if isinstance(target, xr.Dataset) or (stored and isinstance(target, str | Path)):
        results = as_results(target)
        curves = selection.zone_curves(results, selection.View([show] if show else [], run, zone))
        found, title, notes = zone_statistics.compare(curves), curves.title, []
    else:
        scenario = scenario_or_model(target)
        if kind == "first_peak":
            found, title, notes = first_peak.errors(scenario), first_peak.TITLE, []
        else:
            subject = Subject(scenario, run, needs_days=kind == "rt")
            title, notes = subject.title, subject.problem.strata.notes
            with located(scenario.origin), hardware.computing("float64"):
                if kind == "rt":
                    found = thresholds.along_a_run(subject)
                else:
                    keys = [critical] if isinstance(critical, str) else critical
                    found = thresholds.basic(subject, keys).assign(equilibria(subject))
    notes = json.dumps(notes, ensure_ascii=False)
    return found.assign_attrs(format=FORMAT, kind=kind, title=title, notes=notes)
