"""The burden that each named scenario averts: the baseline's less its own, run by paired run."""

from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...engine.common.errors import InputError, unknown
from ...engine.common.formatting import settings_text
from ...engine.store.attributes import StoreMetadata, as_attributes
from ...kernels.compartmental.system import Status
from . import selection
from .selection import View

PAIRED = ("draw", "replicate")
ENDS = (0.05, 0.95)


def averted(results: xr.Dataset, view: View) -> xr.Dataset:
    """For each final value and peak X: `averted_X`, `baseline_X`, and with `per` also `per_X`."""
    about = StoreMetadata(results)
    if not about.scenarios:
        raise InputError("this sweep has no [scenarios] to compare")
    selection.good_runs(results)
    first = _first_day(results, view.since)
    warnings = []
    variables = {}
    for name in _summaries(results, view):
        burden = _summary(results, name, first, view.by)
        if burden is None:
            warnings.append(
                f"{name} is left out, since it cannot be added up over its cells. Store its "
                "series, or run with output.sum_over."
            )
            continue
        paired = _paired(results, burden)
        baseline = paired.isel(scenario=0, drop=True)
        variables[f"averted_{name}"] = (baseline - paired).transpose(*paired.dims)
        variables[f"baseline_{name}"] = baseline
    if not variables:
        raise InputError(f"nothing can be compared. {' '.join(warnings)}".strip())
    found = xr.Dataset(variables)
    if view.by and view.by not in found.dims:
        axes = {x for name in about.results for x in selection.cell_dims(results, name)}
        raise unknown("axis", view.by, sorted(axes - {"wave"}))
    if view.per:
        effort = _paired(results, _effort(results, view.per, first))
        extra = effort - effort.isel(scenario=0, drop=True)
        for name in burdens(found):
            found[f"per_{name}"] = found[f"averted_{name}"] / extra.where(extra != 0)
    if lost := int((results["status"].values != Status.GOOD).sum()):
        warnings.append(f"{lost:,} runs failed or have not run, so their pairs are left out.")
    since = str(selection.times(results)[first])[:10] if view.since is not None else ""
    attrs = {key: results.attrs[key] for key in ("title", "scenario", "model", "notes")}
    attrs |= {"per": view.per or "", "since": since}
    return found.assign_attrs(attrs | as_attributes(warnings=warnings))


def burdens(found: xr.Dataset) -> list[str]:
    """Such as `final_D`."""
    names = map(str, found.data_vars)
    return [name.removeprefix("averted_") for name in names if name.startswith("averted_")]


def summary_table(found: xr.Dataset) -> pd.DataFrame:
    """A row for each burden, option and any point or level: medians, with 90% intervals."""
    paired = [dim for dim in PAIRED if dim in found.dims]
    tables = []
    for name in burdens(found):
        own = found[f"averted_{name}"].isel(scenario=slice(1, None))
        baseline = found[f"baseline_{name}"]
        measures = {"averted": own, "percent": 100 * own / baseline.where(baseline != 0)}
        if f"per_{name}" in found:
            measures["per"] = found[f"per_{name}"].isel(scenario=slice(1, None))
        columns = {"baseline": _quantile(baseline, 0.5, paired).broadcast_like(own.sum(paired))}
        for label, values in measures.items():
            for suffix, share in zip(("", "_lower", "_upper"), (0.5, *ENDS), strict=True):
                columns[label + suffix] = _quantile(values, share, paired)
        columns["chance_better"] = (own > 0).where(own.notnull()).mean(paired)
        order = [dim for dim in own.dims if dim not in paired]
        tables.append(xr.Dataset(columns).to_dataframe(order).reset_index().assign(burden=name))
    table = pd.concat(tables, ignore_index=True)
    labels = [dim for dim in found.dims if dim not in paired]
    return table.set_index(["burden", *labels])


def _quantile(values: xr.DataArray, share: float, dims: list[str]) -> xr.DataArray:
    """NaN where nothing is known, without a warning."""
    is_known = values.notnull().any(dims)
    return values.where(is_known, 0).quantile(share, dims).drop_vars("quantile").where(is_known)


def _first_day(results: xr.Dataset, since: Any) -> int:
    """Its place among the stored days."""
    if since is None:
        return 0
    if "time" not in results.dims:
        raise InputError("`since` needs series over time; ask for them in [output] series")
    days = results["time"].values
    if str(since).isdecimal():
        day = int(since)
    elif "date" not in results.coords:
        raise InputError("these runs have no dates, so give `since` as the number of a day")
    else:
        try:
            wanted = np.datetime64(date.fromisoformat(str(since)))
        except ValueError:
            raise InputError(
                f"since: write {since!r} as a day's number, or as 2021-03-15"
            ) from None
        day = days[0] + int(
            (wanted - results["date"].values[0].astype("datetime64[D]")).astype(int)
        )
    if not days[0] <= day < days[-1]:
        raise InputError(
            f"since: that is day {day:,}, and the runs cover {days[0]:,} to {days[-1]:,}"
        )
    return int(day - days[0])


def _summaries(results: xr.Dataset, view: View) -> list[str]:
    """Those that are stored. Without any, a series that only rises has its final value, and any
    other its peak."""
    stored = selection.variables(results, [])
    names = [x for x in stored if x.startswith(("final_", "peak_")) and "peak_day_" not in x]
    names.sort(key=lambda name: name.startswith("peak_"))
    if not names:
        good = selection.good_runs(results)[:1]
        series = [x for x in stored if "time" in results[x].dims]
        for name in series:
            is_total = np.all(np.diff(selection.totals(results, name, good)) >= 0)
            names.append(f"{'final' if is_total else 'peak'}_{name}")
    wanted = [x for x in names if not view.show or {x, x.partition("_")[2]} & {*view.show}]
    if not wanted:
        raise unknown("final value or peak", "".join(view.show), names)
    return wanted


def _summary(results: xr.Dataset, name: str, first: int, by: str | None) -> xr.DataArray | None:
    """By run and any axis `by`. From a later day, a final value is the rise since then."""
    form, _, output = name.partition("_")
    source = name if name in results else output
    others = [dim for dim in selection.cell_dims(results, source) if dim != by]
    if others and not selection.adds_up(results, output):
        return None
    if source == name and not first and not (others and form == "peak"):
        return results[name].reset_coords(drop=True).sum(others, skipna=False)
    if output not in results:
        if first:
            raise InputError(f"`since` needs the series {output}; ask for it in [output] series")
        return None
    parts: list[xr.DataArray] = []
    for piece in selection.pieces(results[output], np.arange(results.sizes["run"])):
        curves = (
            piece.reset_coords(drop=True).sum(others, skipna=False).isel(time=slice(first, None))
        )
        if form == "peak":
            parts.append(curves.max("time", skipna=False))
        else:
            before = curves.isel(time=0, drop=True) if first else 0
            parts.append(curves.isel(time=-1, drop=True) - before)
    return xr.concat(parts, "run")


def _effort(results: xr.Dataset, name: str, first: int) -> xr.DataArray:
    """By run: a stored total such as `days_under_X`, a final value, or a series over its days."""
    stored = selection.variables(results, [])
    if f"final_{name}" in stored or (name in stored and name.startswith("total_")):
        total = _summary(results, f"final_{name}", first, None)
        if total is not None:
            return total
    if name not in stored:
        raise unknown("result", name, stored)
    values = results[name].reset_coords(drop=True)
    if "time" in values.dims:
        values = values.isel(time=slice(first, -1))
    elif first:
        raise InputError(f"{name} is a total of the whole run, so it does not go with `since`")
    return values.sum([dim for dim in values.dims if dim != "run"], skipna=False)


def _paired(results: xr.Dataset, by_run: xr.DataArray) -> xr.DataArray:
    """By scenario, any point of the sweep, draw or replicate or both, and any cells."""
    names = list(StoreMetadata(results).scenarios)
    replicates = int(results["replicate"].values.max()) + 1
    draws = int(results["draw"].values.max()) + 1 if "draw" in results.coords else 1
    points = results.sizes["run"] // (len(names) * draws * replicates)
    keys = [key for key in selection.varied_keys(results) if key != "scenario"]
    swept = {key: results[key].values[: points * replicates : replicates] for key in keys}
    labels = [settings_text({key: x[point] for key, x in swept.items()}) for point in range(points)]
    coordinates = {
        "scenario": np.array(names, dtype=object),
        "draw": np.arange(draws),
        "point": np.array(labels, dtype=object),
        "replicate": np.arange(replicates),
        **{str(dim): by_run[dim].values for dim in by_run.dims[1:]},
    }
    values = by_run.values.reshape([len(own) for own in coordinates.values()])
    paired = xr.DataArray(values, coordinates, list(coordinates)).transpose(
        "scenario", "point", ...
    )
    has_draws = "draw" in results.coords
    needless = {
        "point": points == 1,
        "draw": not has_draws,
        "replicate": has_draws and replicates == 1,
    }
    return paired.squeeze([dim for dim, is_needless in needless.items() if is_needless], drop=True)
