"""Forecasts as a hub's submission, checked against its tasks."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...engine.common.errors import InputError, located, unknown
from ...engine.common.formatting import listed
from ...engine.population.resolution import EVERYWHERE
from ...engine.schema.forecast import Hub
from ...engine.schema.section import validate
from ...engine.store.attributes import StoreMetadata
from .baselines import BASELINES
from .hubs import HubTasks, allowed, required
from .quantiles import hub_table
from .targets import NEW, WEEK


def submissions(forecasts: xr.Dataset) -> dict[str, pd.DataFrame]:
    """By the name that the hub wants for it, without a suffix: a table for each origin.

    They are of the blend if there is one. Periods that the hub does not ask for are left out.
    """
    about = StoreMetadata(forecasts)
    tasks = HubTasks(**about.hub)
    hub = validate(Hub, tasks.keys)
    own = [x for x in forecasts["model"].values if x not in (*BASELINES, *about.rivals)]
    rows = hub_table(forecasts.sel(model=own[-1:]).assign_attrs(rivals="[]"))
    names = target_names(hub, forecasts["target"].values.tolist())
    tables = {}
    for origin, of_origin in rows.groupby("reference_date"):
        reference = (pd.Timestamp(str(origin)) + pd.Timedelta(days=hub.lag)).date()
        parts = []
        for ours, theirs in names.items():
            of_target = of_origin[of_origin["target"] == ours].assign(reference_date=reference)
            with located(f"forecast.hub: {theirs} from {origin}"):
                task = _task_of(tasks, theirs, str(reference))
                _require_period(task, forecasts.attrs["period"])
                parts.append(_for_task(of_target, task, tasks.round_id, hub))
        tables[f"{reference}-{hub.model_id}"] = pd.concat(parts, ignore_index=True)
    return tables


def target_names(hub: Hub, targets: list[str]) -> dict[str, str]:
    """By ours: the hub's. A series alone stands for its new counts, or its level."""
    names = {}
    for name, theirs in hub.targets.items():
        ours = next((x for x in (name, f"{NEW} {name}") if x in targets), None)
        if ours is None:
            raise InputError(f"forecast.hub.targets: {unknown('target', name, targets)}")
        names[ours] = theirs
    return names


def _task_of(tasks: HubTasks, target: str, reference: str) -> dict[str, Any]:
    dates = []
    for task in tasks.by_target[target]:
        own = allowed(task["task_ids"][tasks.round_id])
        if reference in own:
            return task
        dates += own
    nearest = min(dates, key=lambda x: abs(np.datetime64(x) - np.datetime64(reference)))
    raise InputError(
        f"the hub has no round on {reference}; the nearest is on {nearest}. Check `lag`, and that "
        "the data are up to date."
    )


def _require_period(task: dict[str, Any], period: str) -> None:
    unit = task["about"].get("time_unit")
    if unit != period:
        raise InputError(f'the hub counts in {unit}s, and this forecast has period = "{period}"')


def _for_task(rows: pd.DataFrame, task: dict[str, Any], round_id: str, hub: Hub) -> pd.DataFrame:
    ids = task["task_ids"]
    rows = rows.assign(horizon=_horizons(rows, task, hub))
    rows = rows.rename(columns={"reference_date": round_id})
    rows = rows.assign(**task["about"].get("target_keys") or {})
    if hub.location:
        rows = rows.assign(location=rows["location"].replace(EVERYWHERE, hub.location))
    if "horizon" in ids:
        rows = rows[rows["horizon"].isin(allowed(ids["horizon"]))]
    if rows.empty:
        raise InputError("none of its periods is one that the hub asks for")
    for name, choices in ids.items():
        rows = _with_task_id(rows, name, choices)
    parts = [_quantiles(rows, task["output_type"]["quantile"]), *_samples(rows, task, round_id)]
    for name, kind in task["output_type"].items():
        if kind.get("is_required") and not any(name in set(x["output_type"]) for x in parts):
            advice = " Set forecast.samples." * (name == "sample")
            raise InputError(f"the hub requires the output type {name!r}.{advice}")
    return pd.concat(parts)[[*ids, "output_type", "output_type_id", "value"]]


def _horizons(rows: pd.DataFrame, task: dict[str, Any], hub: Hub) -> np.ndarray:
    if hub.first_horizon is not None:
        return rows["horizon"].to_numpy() - 1 + hub.first_horizon
    ends, references = (
        rows[x].to_numpy("datetime64[D]") for x in ("target_end_date", "reference_date")
    )
    length = WEEK if task["about"]["time_unit"] == "week" else 1
    horizons, rest = np.divmod((ends - references).astype(int), length)
    if rest.any():
        raise InputError(
            "its weeks do not end on the weekday of its reference dates, so they do not tell its "
            "horizons. Set `first_horizon` to that of the first week after the data."
        )
    return horizons.astype(np.int32)


def _with_task_id(rows: pd.DataFrame, name: str, choices: dict[str, Any]) -> pd.DataFrame:
    """With that column, once it is known to hold what the hub allows, and all that it requires."""
    options = allowed(choices)
    if name not in rows:
        if len(options) > 1:
            raise InputError(f"the hub asks for a choice of {name!r}, which this forecast lacks")
        return rows.assign(**{name: options[0] if options else None})
    given = list(dict.fromkeys(rows[name].astype(str)))
    strangers = [x for x in given if x not in set(map(str, options))]
    if strangers:
        advice = " Name it with `location`." * (strangers == [EVERYWHERE])
        raise InputError(f"the hub has no {name} {listed(strangers)}.{advice}")
    lacking = [str(x) for x in required(choices) if str(x) not in given]
    if lacking:
        advice = " Raise --horizon." * (name == "horizon")
        raise InputError(f"the hub requires the {name} {listed(lacking)}.{advice}")
    return rows


def _quantiles(rows: pd.DataFrame, kind: dict[str, Any]) -> pd.DataFrame:
    rows = rows[rows["output_type"] == "quantile"]
    levels = rows["output_type_id"].astype(float).round(6)
    is_asked = levels.isin(np.round(allowed(kind["output_type_id"]), 6).tolist())
    return _with_values(rows.loc[is_asked], kind["value"])


def _samples(rows: pd.DataFrame, task: dict[str, Any], round_id: str) -> list[pd.DataFrame]:
    rows = rows.loc[rows["output_type"] == "sample"]
    if rows.empty:
        return []
    if "sample" not in task["output_type"]:
        raise InputError("the hub takes no samples, so leave out forecast.samples")
    kind = task["output_type"]["sample"]
    about = kind["output_type_id_params"]
    fewest, most = about["min_samples_per_task"], about["max_samples_per_task"]
    paths = rows["output_type_id"].astype(int)
    if not fewest <= paths.max() <= most:
        raise InputError(f"forecast.samples must be from {fewest} to {most} for this hub")
    # One id stands for one path, within each group that the hub treats as a unit.
    units = about.get("compound_taskid_set") or [round_id]
    numbers = rows.groupby([x for x in units if x in rows], dropna=False).ngroup() * most + paths
    return [_with_values(rows.assign(output_type_id=numbers.astype(str)), kind["value"])]


def _with_values(rows: pd.DataFrame, about: dict[str, Any]) -> pd.DataFrame:
    values = rows["value"].round() if about["type"] == "integer" else rows["value"]
    is_outside = (values < about.get("minimum", -np.inf)) | (values > about.get("maximum", np.inf))
    if is_outside.any():
        raise InputError(f"the hub does not allow the value {values[is_outside].iloc[0]:g}")
    return rows.assign(value=values)
