"""The findings in a case table, as text and as a table."""

import numpy as np
import pandas as pd
import xarray as xr

from ...engine.common.formatting import number_text
from ...engine.common.printing import say, say_rows


def critical_count(found: xr.Dataset) -> pd.DataFrame:
    top, lower, upper = (float(found[name]) for name in ("critical_count", "lower", "upper"))
    if np.isnan(top):
        say("The state function has no interior maximum, so there is no critical count.")
    else:
        say(f"The critical count is {number_text(round(top, 1))} a day.")
        say(
            f"Of resamples of the days, {float(found['found_share']):.0%} have one, and 90% of "
            f"those lie from {lower:,.0f} to {upper:,.0f}."
        )
    return found.to_dataframe()


def spread(found: xr.Dataset) -> pd.DataFrame:
    stage = found["date"].values[found["in_stage"].values].astype("datetime64[D]")
    rate, error, r2 = (float(found[name]) for name in ("rate", "rate_error", "r2"))
    regions, end = found.attrs["regions"], found.attrs["t_c"]
    say(f"Over {regions:,} regions, mass spread lasts from {stage[0]} to {stage[-1]}.")
    say(f"w² falls by {rate:.4f} ± {error:.4f} a day (R² {r2:.3f}), to zero on {end}.")
    return found.to_dataframe()


def partial_autocorrelation(found: xr.Dataset) -> pd.DataFrame:
    say_rows(found[["pacf"]].to_dataframe().reset_index())
    say(f"The leading lags beyond ±{float(found['limit']):.2f} give order {int(found['order'])}.")
    return found.to_dataframe()


def curve(found: xr.Dataset) -> pd.DataFrame:
    names = [name for name, values in found.data_vars.items() if values.dims == ("term",)]
    table = found[names].to_dataframe()
    say_rows(table.reset_index())
    say(f"R² = {float(found['r2']):.3f}")
    return table.assign(r2=float(found["r2"]))


def autoregression(found: xr.Dataset) -> pd.DataFrame:
    table, crossed = curve(found), found["cross_correlation"].to_series()
    say(f"F = {number_text(float(found['f']))}")
    say(f"Fit and data correlate best ({crossed.max():.3f}) at a shift of {crossed.idxmax()} days.")
    low, middle, high = found["forecast"].values
    dates = found["forecast_date"].values.astype("datetime64[D]").astype(str)
    say("\nForecast, from the unsmoothed counts")
    say_rows(pd.DataFrame({"date": dates, "median": middle, "5%": low, "95%": high}))
    return table.assign(f=float(found["f"]))
