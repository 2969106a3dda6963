"""The findings on spins and on a graph's shape, as text and as a table."""

import numpy as np
import pandas as pd
import xarray as xr

from ...engine.common.printing import cell_text, say, say_rows, say_table


def mean_field(found: xr.Dataset) -> pd.DataFrame:
    if "order" not in found:
        say("An exponent is 3 or less, so an infinite graph is ordered at every temperature.")
        return found.expand_dims("row").to_dataframe()
    say(f"In the mean field and without a field, T_c = {float(found['T_c']):.6g}.")
    if jump := float(found["jump"]):
        say(f"The order jumps there, by {jump:.4g}.")
    else:
        beta, gamma, delta = (float(found[name]) for name in ("beta", "gamma", "delta"))
        say(f"Measured exponents: β = {beta:.3f}, γ = {gamma:.3f}, δ = {delta:.3f}.")
    return found.to_dataframe()


def phases(found: xr.Dataset) -> pd.DataFrame:
    some = [3.5, 4, 4.5, 5, 6, 7]
    say("The measured exponent β of the order. Where λ or μ is 3 or less, there is no transition.")
    rows = [
        (f"{x:g}", *(f"{y:.3f}" for y in found["beta"].sel({"lambda": x, "mu": some}).values))
        for x in some
    ]
    say_table([("λ \\ μ", *(f"{x:g}" for x in some)), *rows])
    return found.to_dataframe()


def crossings(found: xr.Dataset) -> pd.DataFrame:
    table = found[["crossing"]].to_dataframe().rename_axis(found.attrs["key"])
    say_rows(table.reset_index())
    last = table["crossing"].iloc[-1]
    say("The two largest do not cross within the sweep." if np.isnan(last) else f"T_c ≈ {last:.4g}")
    return table


def topology(found: xr.Dataset) -> pd.DataFrame:
    table = found.drop_dims("degree").to_dataframe()
    rows = [(str(name), *(cell_text(x, "none") for x in table[name])) for name in table]
    say_table([("", *table.index), *rows])
    return table
