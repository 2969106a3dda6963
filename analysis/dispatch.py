"""The one entry to analysis: of a scenario, of a stored sweep, or of a case table."""

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from ..engine.common import hardware
from ..engine.common.errors import InputError, located, unknown
from ..engine.scenario.model import Model
from ..engine.scenario.scenario import Scenario, scenario_or_model
from ..engine.store.attributes import FORMAT
from ..engine.store.read import as_results
from .scenarios import first_peak, percolation, reproduction_number, spins, topology
from .scenarios.equilibria import equilibria
from .scenarios.selected_run import Subject, chosen_run
from .series import autocorrelation, growth_curves, phase_transitions
from .series.case_series import CaseSeries, read_series
from .sweeps import replicates, selection, sensitivity, zone_statistics
from .sweeps.clusters import clusters
from .sweeps.selection import View
from .sweeps.zone_curves import zone_curves

OF_SCENARIOS = ("r0", "rt", "first_peak", "graph", "topology", "mean_field", "phases")
OF_STORES: dict[str, Callable[[xr.Dataset, View], xr.Dataset]] = {
    "bands": replicates.bands,
    "extinction": replicates.extinction,
    "threshold": replicates.threshold,
    "sensitivity": sensitivity.indices,
    "clusters": clusters,
    "crossings": spins.crossings,
    "zones": lambda results, view: zone_statistics.compare(zone_curves(results, view)),
}
OF_TABLES: dict[str, Callable[[CaseSeries], xr.Dataset]] = {
    "autoregression": autocorrelation.autoregression,
    "pacf": autocorrelation.partial_autocorrelation,
    "critical_count": phase_transitions.critical_count,
    "spread": phase_transitions.spread,
    "gaussian": growth_curves.gaussian,
    "generalised_growth": growth_curves.generalised_growth,
}
TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".gz", ".zip")
# The analyses that each option belongs to.
OPTIONS = {
    "run": ("r0", "rt", "graph", "topology", "mean_field", "zones"),
    "critical": ("r0",),
    "show": (*OF_STORES, *OF_TABLES),
    "zone": ("zones",),
    "exponent": ("threshold",),
}


def analyse(
    target: Scenario | Model | xr.Dataset | str | Path,
    *,
    kind: str | None = None,
    run: int | None = None,
    critical: Sequence[str] = (),
    show: str | None = None,
    zone: str | None = None,
    exponent: float | None = None,
    settings: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Analyse a scenario, a model, a sweep or a case table. `plot` draws what this returns.

    `run` picks one run of a sweep. `critical` names the parameters whose value at R0 = 1 is
    wanted. `show` picks the series or compartment, and `zone` the zone to compare with.
    `exponent` is the power of time that the series follows at a threshold, if it is known.
    `settings` change a scenario's keys, or say what to take from a case table.
    """
    given = {
        "run": run is not None,
        "critical": critical,
        "show": show,
        "zone": zone,
        "exponent": exponent is not None,
    }

    def checked(kind: str, kinds: Sequence[str], subject: str) -> str:
        if kind not in kinds:
            raise unknown(f"kind of analysis for a {subject}", kind, kinds)
        for option in (
            option for option in OPTIONS if given[option] and kind not in OPTIONS[option]
        ):
            raise InputError(
                f"`{option}` does not apply to {kind}, only to {', '.join(OPTIONS[option])}"
            )
        return kind

    if isinstance(target, xr.Dataset) or (isinstance(target, str | Path) and Path(target).is_dir()):
        if settings:
            raise InputError("--set changes a scenario, and cannot change stored results")
        results = as_results(target)
        if results.attrs["kind"] != "sweep" or "run" not in results.dims:
            raise InputError("only a sweep with its `run` dimension can be analysed")
        usual = (
            "zones" if "zone" in results.dims else "clusters" if "snapshot" in results else "bands"
        )
        usual = "crossings" if "binder" in results else usual
        if json.loads(results.attrs["scenario"])["sweep"]["sensitivity"]:
            usual = "sensitivity"
        kind = checked(kind or usual, list(OF_STORES), "store")
        found = OF_STORES[kind](results, View([show] if show else [], run, zone, exponent))
        title, notes = found.attrs.get("title") or selection.heading(results), []
    elif (
        isinstance(target, str | Path)
        and Path(target).suffix.lower() in TABLES
        and not _is_toml(target)
    ):
        kind = checked(kind or "autoregression", list(OF_TABLES), "case table")
        series = read_series(Path(target), show, settings or {}, only_onsets=kind == "spread")
        with located(target):
            found = OF_TABLES[kind](series).assign_attrs(warnings=json.dumps(series.warnings))
        title, notes = series.title, []
    else:
        scenario = scenario_or_model(target, settings)
        kind = checked(
            kind or {"network": "graph", "spin": "mean_field"}.get(scenario.spec.engine, "r0"),
            OF_SCENARIOS,
            "scenario",
        )
        found, title, notes = _of_scenario(
            scenario, kind, run or 0, [critical] if isinstance(critical, str) else critical
        )
    return found.assign_attrs(
        format=FORMAT, kind=kind, title=title, notes=json.dumps(notes, ensure_ascii=False)
    )


def _is_toml(path: str | Path) -> bool:
    """Windows' Notepad saves a scenario as name.toml.txt."""
    return ".toml" in Path(path).suffixes


def _of_scenario(
    scenario: Scenario, kind: str, run: int, critical: Sequence[str]
) -> tuple[xr.Dataset, str, list[str]]:
    """The findings, their title, and the notes that must go with them."""
    if kind == "first_peak":
        return first_peak.errors(scenario), first_peak.TITLE, []
    problem, varied, title = chosen_run(scenario, run, needs_days=kind == "rt")
    with located(scenario.origin), hardware.computing("float64"):
        if kind == "graph":
            found = percolation.statistics(problem, run)
        elif kind == "topology":
            found = topology.compared(problem, run)
        elif kind == "mean_field":
            found, title = spins.mean_field(problem, varied), scenario.spec.title or title
        elif kind == "phases":
            found, title = (
                spins.phases(problem),
                "Ising spins on an annealed graph: mean field",
            )
        elif kind == "rt":
            found = reproduction_number.along_a_run(Subject(problem, varied, run))
        else:
            subject = Subject(problem, varied, run)
            found = reproduction_number.basic(subject, critical).assign(equilibria(subject))
    return found, title, problem.strata.notes
