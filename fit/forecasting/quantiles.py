"""Quantile forecasts: their dataset, the forecast hubs' table, and their scores."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...engine.common.errors import InputError
from ...engine.store.attributes import FORMAT, as_attributes

# The 23 levels of the COVID-19 forecast hubs.
LEVELS = np.round([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99], 3)
DIMS = ("model", "origin", "target", "horizon", "location")
MAX_HORIZON = 1000
EVERYWHERE = "total"


def check_horizon(horizon: int) -> None:
    if not 1 <= horizon <= MAX_HORIZON:
        raise InputError(f"the horizon must be from 1 to {MAX_HORIZON:,} days, not {horizon}")


def target_name(series: str, form: str) -> str:
    return f"{form} {series}".strip()


def quantiles_of(samples: np.ndarray) -> np.ndarray:
    """The first axis, of paths, becomes the last, of levels."""
    return np.moveaxis(np.quantile(samples, LEVELS, axis=0), 0, -1)


def as_dataset(
    kind: str,
    values: np.ndarray,
    labels: Sequence[Sequence[Any]],
    history: tuple[np.ndarray, np.ndarray],
    about: Mapping[str, Any],
    warnings: Sequence[str],
) -> xr.Dataset:
    """`labels` are those of the models, origins, targets and zones. `history`: dates, data."""
    models, origins, targets, zones = labels
    coordinates = {
        "model": np.array(models, dtype=object),
        "origin": np.array(origins, "datetime64[s]"),
        "target": np.array(targets, dtype=object),
        "horizon": np.arange(1, values.shape[3] + 1),
        "location": np.array(list(zones) or [EVERYWHERE], dtype=object),
        "quantile": LEVELS,
        "date": history[0].astype("datetime64[s]"),
    }
    variables = {
        "value": ((*DIMS, "quantile"), values),
        "history": (("target", "date", "location"), history[1]),
    }
    attributes = {key: about[key] for key in ("title", "notes")}
    attributes |= {"format": FORMAT, "kind": kind} | as_attributes(warnings=list(warnings))
    return xr.Dataset(variables, coordinates, attributes)


def hub_table(found: xr.Dataset) -> pd.DataFrame:
    """A row for each quantile, in the columns of the hubverse. One model's has no `model_id`."""
    rows = found["value"].to_series().dropna().reset_index()
    ends = rows["origin"] + pd.to_timedelta(rows["horizon"], unit="D")
    columns = {
        **({"model_id": rows["model"]} if found.sizes["model"] > 1 else {}),
        "reference_date": rows["origin"],
        "target": rows["target"],
        "horizon": rows["horizon"],
        "location": rows["location"],
        "target_end_date": ends,
        "output_type": "quantile",
        "output_type_id": rows["quantile"],
        "value": rows["value"],
    }
    return pd.DataFrame(columns)


def scored(found: xr.Dataset, truth: np.ndarray) -> xr.Dataset:
    """With the weighted interval score (Bracher et al. 2021), and whether intervals held."""
    value, actual = found["value"], xr.DataArray(truth, dims=DIMS[1:])
    error = actual - value
    # Twice the mean pinball loss is the score's sum over central intervals, rearranged.
    scores = {"wis": 2 * (error * (found["quantile"] - (error < 0))).mean("quantile", skipna=False)}
    for share, ends in ((50, (0.25, 0.75)), (90, (0.05, 0.95))):
        low, high = (value.sel(quantile=end, drop=True) for end in ends)
        scores[f"coverage_{share}"] = ((low <= actual) & (actual <= high)).where(
            scores["wis"].notnull()
        )
    return found.assign({"truth": actual} | {n: x.transpose(*DIMS) for n, x in scores.items()})


def score_table(found: xr.Dataset) -> pd.DataFrame:
    """Means by target and model, over the reports that all the models have forecast."""
    scores = found[["wis", "coverage_50", "coverage_90"]].where(found["wis"].notnull().all("model"))
    over = ["origin", "horizon", "location"]
    means = scores.mean(over).assign(reports=scores["wis"].count(over))
    means["relative"] = means["wis"] / means["wis"].sel(model="flat", drop=True)
    return means.to_dataframe(["target", "model"])
