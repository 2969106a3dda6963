"""Quantile forecasts: their dataset, and the forecast hubs' table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...engine.population.resolution import EVERYWHERE
from ...engine.store.attributes import StoreMetadata, as_attributes
from .hubs import HubTasks
from .targets import ForecastTargets

DIMS = ("model", "origin", "target", "horizon", "location")
# What a forecast takes over from the attributes of its fit.
INHERITED = ("format", "format_version", "title", "notes", "fingerprint", "scenario", "model")


def summarised(samples: np.ndarray, levels: np.ndarray, paths: int) -> np.ndarray:
    """The first axis, of paths, becomes the last: the quantiles, and then so many of the paths."""
    return np.moveaxis(np.r_[np.quantile(samples, levels, axis=0), samples[:paths]], 0, -1)


def as_dataset(
    kind: str,
    values: np.ndarray,
    targets: ForecastTargets,
    *,
    models: Sequence[str],
    origins: np.ndarray,
    locations: Sequence[str],
    history_dates: np.ndarray,
    history: np.ndarray,
    fit_attrs: Mapping[str, Any],
    warnings: Sequence[str],
    tasks: HubTasks | None,
) -> xr.Dataset:
    """`values` are by DIMS, and then as `summarised` gives them. `history` holds the data, by
    target, date and location."""
    ends = np.array([targets.end_dates(origin) for origin in origins], "datetime64[s]")
    coordinates = {
        "model": np.array(models, dtype=object),
        "origin": origins.astype("datetime64[s]"),
        "target": np.array([*map(str, targets.targets)], dtype=object),
        "horizon": np.arange(1, targets.periods + 1) - targets.past,
        "target_end_date": (("origin", "horizon"), ends),
        "location": np.array(list(locations) or [EVERYWHERE], dtype=object),
        "quantile": targets.levels,
        "date": history_dates.astype("datetime64[s]"),
    }
    variables = {
        "value": ((*DIMS, "quantile"), values[..., : len(targets.levels)]),
        "history": (("target", "date", "location"), history),
    }
    if (paths := values.shape[-1] - len(targets.levels)) > 0:
        variables["sample"] = (*DIMS, "path"), values[..., len(targets.levels) :]
        coordinates["path"] = np.arange(1, paths + 1)
    attributes = {key: fit_attrs[key] for key in INHERITED}
    attributes |= {"kind": kind, "period": "day" if targets.length == 1 else "week"}
    attributes |= as_attributes(warnings=list(dict.fromkeys([*warnings, *targets.warnings])))
    if tasks:
        attributes |= as_attributes(hub=tasks._asdict())
    return xr.Dataset(variables, coordinates, attributes)


def hub_table(forecasts: xr.Dataset) -> pd.DataFrame:
    """A row for each quantile and each path, in the columns and types of the hubverse.

    One model's table has no `model_id`. Forecasts given to compare with are left out.
    """
    forecasts = forecasts.drop_sel(model=StoreMetadata(forecasts).rivals)
    parts = [_hub_rows(forecasts, "value", "quantile", "quantile")]
    if "sample" in forecasts:
        parts.append(_hub_rows(forecasts, "sample", "path", "sample"))
    return pd.concat(parts, ignore_index=True)


def _hub_rows(forecasts: xr.Dataset, name: str, dim: str, output_type: str) -> pd.DataFrame:
    """Of the variable `name`, whose last dimension is `dim`."""
    rows = forecasts[name].to_dataframe("value").dropna(subset="value").reset_index()
    columns = {}
    if forecasts.sizes["model"] > 1:
        columns["model_id"] = rows["model"]
    columns |= {
        "reference_date": rows["origin"].dt.date,
        "target": rows["target"],
        "horizon": rows["horizon"].astype(np.int32),
        "location": rows["location"],
        "target_end_date": rows["target_end_date"].dt.date,
        "output_type": output_type,
        # With samples, the ids of both kinds are text.
        "output_type_id": rows[dim].astype(str) if "sample" in forecasts else rows[dim],
        "value": rows["value"],
    }
    return pd.DataFrame(columns)
