"""The one entry to analysis: of a scenario, a stored sweep, a case table or publications."""

from collections.abc import Callable, Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from ..engine.common.errors import InputError, located, unknown
from ..engine.common.files import is_many
from ..engine.common.printing import raise_warnings
from ..engine.common.progress import listening
from ..engine.io.objects import as_file
from ..engine.scenario.model import Model
from ..engine.scenario.scenario import Scenario, scenario_or_model
from ..engine.store.attributes import FORMAT, StoreMetadata, as_attributes
from ..engine.store.read import as_results
from .registry import ANALYSES
from .series.case_series import read_series
from .sweeps.selection import View, heading

TABLES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".parquet", ".gz", ".zip")
RECORDS = "publications"
# The attributes from which a plot takes meanings and units.
DESCRIBING = ("model", "scenario", "people")


def analyse(
    target: Scenario | Model | xr.Dataset | pd.DataFrame | pd.Series | str | Path,
    *,
    kind: str | None = None,
    run: int | None = None,
    critical: Sequence[str] = (),
    show: str | None = None,
    zone: str | None = None,
    exponent: float | None = None,
    settings: Mapping[str, Any] | None = None,
    progress: Callable[[str], object] | bool | None = None,
    by: str | None = None,
    since: date | str | int | None = None,
    per: str | None = None,
) -> xr.Dataset:
    """Analyse a scenario, a model, a sweep, a case table or Crossref's records.

    Args:
        target: One of those, a path, or the name of a built-in model.
        kind: The analysis, as `epibatch analyse --kind` names it; by default, the usual one.
        run: One run of a sweep.
        critical: The parameters whose value at R0 = 1 is wanted.
        show: The series, compartment or column to look at.
        zone: The zone to compare the others with.
        exponent: The power of time that the series follows at a threshold, if it is known.
        settings: Changes to a scenario's keys, or what to take from a case table.
        progress: `True` shows a bar. A function is called with each stage, and first with R0.
        by: For the burden averted: an axis to keep apart, such as "age".
        since: The date or the day that it counts from.
        per: An output, such as doses given, for each extra unit of which it is wanted.

    Returns:
        The findings, which `plot` draws.

    Examples:
        >>> round(analyse("sir", settings={"beta": 0.3, "gamma": 0.1})["R0"].item(), 6)
        3.0
    """
    view = View(
        [show] if show else [],
        run,
        zone,
        exponent,
        [critical] if isinstance(critical, str) else list(critical),
        by=by,
        since=since,
        per=per,
    )
    if isinstance(target, pd.DataFrame | pd.Series):
        target = as_file(target)
    if isinstance(target, str | Path) and (kind == RECORDS or ".jsonl" in Path(target).suffixes):
        kind = _checked(kind or RECORDS, "file of records", view)
        found = ANALYSES[kind].compute(Path(target), settings or {}, show)
    elif isinstance(target, xr.Dataset) or (
        isinstance(target, str | Path) and _is_store(Path(target))
    ):
        if settings:
            raise InputError("--set changes a scenario, and cannot change stored results")
        results = as_results(target)
        if results.attrs["kind"] != "sweep" or "run" not in results.dims:
            raise InputError("only a sweep with its `run` dimension can be analysed")
        kind = _checked(kind or _usual_for_store(results), "store", view)
        found = ANALYSES[kind].compute(results, view)
        described = {key: results.attrs[key] for key in DESCRIBING if key in results.attrs}
        found = found.assign_attrs(title=found.attrs.get("title") or heading(results), **described)
    elif isinstance(target, str | Path) and _is_table(Path(target)):
        kind = _checked(kind or "autoregression", "case table", view)
        series = read_series(Path(target), show, settings or {}, only_onsets=kind == "spread")
        with located(target):
            found = ANALYSES[kind].compute(series)
        found = found.assign_attrs(title=series.title, **as_attributes(warnings=series.warnings))
    else:
        scenario = scenario_or_model(target, settings)
        traits = scenario.spec.traits
        usual = "mean_field" if traits.has_spins else "graph" if traits.sites == "graph" else "r0"
        kind = _checked(kind or usual, "scenario", view)
        with listening(progress) as listener:
            found = ANALYSES[kind].compute(scenario, view._replace(listener=listener))
        found = found.assign_attrs(as_attributes(model=scenario.model.spec.document()))
    raise_warnings(StoreMetadata(found).warnings)
    return found.assign_attrs(
        format=FORMAT, kind=kind, **as_attributes(notes=StoreMetadata(found).notes)
    )


def _checked(kind: str, target: str, view: View) -> str:
    kinds = [name for name, analysis in ANALYSES.items() if analysis.target == target]
    if kind not in kinds:
        raise unknown(f"kind of analysis for a {target}", kind, kinds)
    for option, value in view._asdict().items():
        is_given = option != "listener" and value not in (None, [], "")
        if is_given and option not in ANALYSES[kind].options:
            takers = [name for name, analysis in ANALYSES.items() if option in analysis.options]
            raise InputError(f"`{option}` does not apply to {kind}, only to {', '.join(takers)}")
    return kind


def _usual_for_store(results: xr.Dataset) -> str:
    if StoreMetadata(results).scenario["sweep"]["sensitivity"]:
        return "sensitivity"
    if len(StoreMetadata(results).scenarios) > 1:
        return "averted"
    if "binder" in results:
        return "crossings"
    return "zones" if "zone" in results.dims else "clusters" if "snapshot" in results else "bands"


def _is_table(path: Path) -> bool:
    """Windows' Notepad saves a scenario as name.toml.txt."""
    return is_many(path) or (path.suffix.lower() in TABLES and ".toml" not in path.suffixes)


def _is_store(path: Path) -> bool:
    return path.is_dir() and (path.suffix == ".zarr" or (path / "zarr.json").exists())
