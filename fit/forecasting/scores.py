"""How good forecasts were: the weighted interval score, its parts, and coverage."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from .quantiles import DIMS

PARTS = ("spread", "too_high", "too_low")
CELLS = ("origin", "horizon", "location")


def scored(forecasts: xr.Dataset, truth: np.ndarray) -> xr.Dataset:
    """With the weighted interval score (Bracher et al. 2021), and whether intervals held."""
    value = forecasts["value"]
    level = forecasts["quantile"]
    actual = xr.DataArray(truth, dims=DIMS[1:])

    def twice_the_mean(losses: xr.DataArray) -> xr.DataArray:
        return 2 * losses.mean("quantile", skipna=False)

    # Twice the mean pinball loss is the score's sum over central intervals, rearranged. Each end of
    # an interval adds how far the truth lies beyond it, and the median half of that.
    error = actual - value
    upper = np.sign(level - 0.5) / 2 + 0.5
    scores = {"wis": twice_the_mean(error * (level - (error < 0)))}
    scores["too_high"] = twice_the_mean((-error).clip(0) * (1 - upper))
    scores["too_low"] = twice_the_mean(error.clip(0) * upper)
    scores["spread"] = scores["wis"] - scores["too_high"] - scores["too_low"]
    for share, ends in ((50, (0.25, 0.75)), (90, (0.05, 0.95))):
        low, high = (value.sel(quantile=end, drop=True) for end in ends)
        inside = (low <= actual) & (actual <= high)
        scores[f"coverage_{share}"] = inside.where(scores["wis"].notnull())
    forecasts = forecasts.assign(
        {"truth": actual} | {n: x.transpose(*DIMS) for n, x in scores.items()}
    )
    return forecasts.assign(
        relative_wis=summary(forecasts)["relative"].transpose("model", "target")
    )


def summary(forecasts: xr.Dataset, by: Sequence[str] = ()) -> xr.Dataset:
    """Means over the cells that a model shares with the baseline, but for the dimensions `by`.

    `relative` is the ratio of the sums of their scores in each location, and then the geometric
    mean of those, so that no large place decides it alone. A location in which either sum is 0 has
    no such ratio, and is left out; if all are, it is the ratio of the sums over them all.
    """
    base = forecasts["wis"].sel(model=forecasts.attrs["baseline"], drop=True)
    scores = forecasts[["wis", *PARTS, "coverage_50", "coverage_90"]].where(base.notnull())
    over = [dim for dim in CELLS if dim not in by]
    within_location = {*over} - {"location"}
    own = scores["wis"].sum(within_location)
    other = base.where(scores["wis"] >= 0).sum(within_location)
    places = [dim for dim in over if dim == "location"]
    ratios = own.where(own > 0) / other.where(other > 0)
    relative = np.exp(xr.DataArray(np.log(ratios)).mean(places))
    in_all = other.sum(places)
    relative = xr.DataArray(relative).fillna(own.sum(places) / in_all.where(in_all > 0))
    return scores.mean(over).assign(reports=scores["wis"].count(over), relative=relative)


def score_table(forecasts: xr.Dataset, by: Sequence[str] = ()) -> pd.DataFrame:
    return summary(forecasts, by).reset_coords(drop=True).to_dataframe(["target", *by, "model"])
