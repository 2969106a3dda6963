"""Quantile forecasts: their dataset, and the forecast hubs' table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...engine.store.attributes import About, as_attributes
from .targets import Outlook

# The 23 levels of the COVID-19 forecast hubs.
LEVELS = np.round([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99], 3)
DIMS = ("model", "origin", "target", "horizon", "location")
EVERYWHERE = "total"
# What a forecast takes over from the attributes of its fit.
INHERITED = ("format", "format_version", "title", "notes", "fingerprint", "scenario", "model")


def summarised(samples: np.ndarray, paths: int) -> np.ndarray:
    """The first axis, of paths, becomes the last: the quantiles, and then so many of the paths."""
    return np.moveaxis(np.r_[np.quantile(samples, LEVELS, axis=0), samples[:paths]], 0, -1)


def as_dataset(
    kind: str,
    values: np.ndarray,
    outlook: Outlook,
    labels: tuple[Sequence[str], np.ndarray, Sequence[str]],
    history: tuple[np.ndarray, np.ndarray],
    about: Mapping[str, Any],
    warnings: Sequence[str],
) -> xr.Dataset:
    """`values` are by DIMS, and then as `summarised` gives them. `labels` are those of the models,
    origins and zones. `history` holds dates, and the data by target, date and zone."""
    models, origins, zones = labels
    ends = np.array([outlook.end_dates(origin) for origin in origins], "datetime64[s]")
    coordinates = {
        "model": np.array(models, dtype=object),
        "origin": origins.astype("datetime64[s]"),
        "target": np.array([*map(str, outlook.targets)], dtype=object),
        "horizon": np.arange(1, outlook.periods + 1),
        "target_end_date": (("origin", "horizon"), ends),
        "location": np.array(list(zones) or [EVERYWHERE], dtype=object),
        "quantile": LEVELS,
        "date": history[0].astype("datetime64[s]"),
    }
    variables = {
        "value": ((*DIMS, "quantile"), values[..., : len(LEVELS)]),
        "history": (("target", "date", "location"), history[1]),
    }
    if (paths := values.shape[-1] - len(LEVELS)) > 0:
        variables["sample"] = (*DIMS, "path"), values[..., len(LEVELS) :]
        coordinates["path"] = np.arange(1, paths + 1)
    attributes = {key: about[key] for key in INHERITED}
    attributes |= {"kind": kind, "period": "day" if outlook.length == 1 else "week"}
    notes = as_attributes(warnings=list(dict.fromkeys([*warnings, *outlook.notes])))
    return xr.Dataset(variables, coordinates, attributes | notes)


def hub_table(found: xr.Dataset) -> pd.DataFrame:
    """A row for each quantile and each path, in the columns and types of the hubverse.

    One model's table has no `model_id`. Forecasts given to compare with are left out.
    """
    found, parts = found.drop_sel(model=About(found).rivals), []
    for name, dim, kind in (("value", "quantile", "quantile"), ("sample", "path", "sample")):
        if name in found:
            rows = found[name].to_dataframe("value").dropna(subset="value").reset_index()
            # With samples, the ids of both kinds are text.
            ids = rows[dim].astype(str) if "sample" in found else rows[dim]
            columns = {
                **({"model_id": rows["model"]} if found.sizes["model"] > 1 else {}),
                "reference_date": rows["origin"].dt.date,
                "target": rows["target"],
                "horizon": rows["horizon"].astype(np.int32),
                "location": rows["location"],
                "target_end_date": rows["target_end_date"].dt.date,
                "output_type": kind,
                "output_type_id": ids,
                "value": rows["value"],
            }
            parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)
