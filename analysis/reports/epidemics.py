"""The findings on epidemics. Each function prints them, and returns them as a table."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...engine.common.printing import cell_text, say, say_rows, say_table
from ...engine.store.attributes import StoreMetadata
from ..scenarios.first_peak import QUANTITIES


def r0(found: xr.Dataset) -> pd.DataFrame:
    say(f"\nR0 = {float(found['R0']):.6g}, with {found.attrs['infected']} as the infected\n")
    if "strain_R0" in found:
        by_strain = found["strain_R0"].to_series().items()
        say_table([("strain", "R0"), *((str(name), cell_text(x)) for name, x in by_strain)])
        say()
    table = found[["value", "is_factor", "derivative", "elasticity"]].to_dataframe()
    rows = [
        (
            str(name),
            "by place" if factor else cell_text(value),
            cell_text(slope),
            cell_text(elasticity),
        )
        for name, value, factor, slope, elasticity in table.itertuples()
    ]
    say_table([("parameter", "value", "dR0/dp", "elasticity"), *rows])
    for name, value in found["critical"].to_series().items():
        times = " times its values" if found["is_factor"].sel(parameter=name) else ""
        say(
            f"\nNo allowed value of {name} gives R0 = 1."
            if np.isnan(value)
            else f"\nR0 = 1 at {name} = {value:.6g}{times}"
        )

    states = found["state"].sum(found["state"].dims[2:])
    columns = [
        (
            "equilibrium",
            *map(str, found["compartment"].values),
            "stability",
            "growth a day",
            "period in days",
        )
    ]
    for label in found["equilibrium"].values:
        one, state = found.sel(equilibrium=label), states.sel(equilibrium=label).values
        amounts = (cell_text(x * (abs(x) > 1e-12 * state.sum())) for x in state)
        growth = cell_text(np.round(float(one["growth_rate"]), 12))
        columns.append(
            (
                label,
                *amounts,
                one["stability"].item(),
                growth,
                cell_text(float(one["period"]), "none"),
            )
        )
    say()
    say_table(list(zip(*columns, strict=True)))
    if len(columns) == 2:
        say("  No endemic state was found.")
    return table.assign(critical=found["critical"].to_series(), R0=float(found["R0"]))


def rt(found: xr.Dataset) -> pd.DataFrame:
    strains = found["strain"].values if "strain" in found.dims else ()
    own = {f"Rt of {name}": found["strain_Rt"].sel(strain=name).values for name in strains}
    table = found.drop_dims("strain", errors="ignore").to_dataframe().assign(**own)
    numbers = found["Rt"].values
    shown = np.unique(np.linspace(0, len(numbers) - 1, 13).round().astype(int))
    columns = ["Rt", *own, "infected"]
    rows = [(str(day), *map(cell_text, table[columns].iloc[day])) for day in shown]
    say_table([("day", *columns), *rows])
    crossings = np.flatnonzero(np.diff(numbers > 1)) + 1
    listed = ", ".join(map(str, crossings[:12])) + (", …" if len(crossings) > 12 else "")
    say(f"  Rt has crossed 1 on day {listed}." if listed else "  Rt does not cross 1.")
    return table


def prior(found: xr.Dataset) -> pd.DataFrame:
    rows = []
    for name in StoreMetadata(found).observed:
        observed, quantiles = found[f"observed_{name}"], found[f"prior_{name}"]
        reports = int(observed.notnull().sum())
        below = int((observed < quantiles[0]).sum()) / reports
        above = int((observed > quantiles[-1]).sum()) / reports
        rows.append((name, reports, below, 1 - below - above, above))
    header = "series", "reports", "below", "within", "above"
    say(f"\nThe data beside the middle 90% of {found.attrs['draws']:,} draws from the priors")
    cells = [(name, f"{count:,}", *(f"{x:.0%}" for x in shares)) for name, count, *shares in rows]
    say_table([header, *cells])
    return pd.DataFrame(rows, columns=header).set_index("series")


def first_peak(found: xr.Dataset) -> pd.DataFrame:
    rows = [("quantity", "median error", "90th percentile", "points")]
    for name in QUANTITIES:
        errors = abs(found[f"error_{name}"].to_series().dropna())
        rows.append(
            (name, f"{errors.median():.1%}", f"{errors.quantile(0.9):.1%}", str(len(errors)))
        )
    say_table(rows)
    return found.to_dataframe()


def zones(found: xr.Dataset) -> pd.DataFrame:
    reference = found.attrs["reference"]
    table = (
        found.sel(other=reference, drop=True).to_dataframe().sort_values("peak_day", kind="stable")
    )
    say(f"{found.attrs['series']} by zone. Delay, correlation and lag are against {reference}.")
    say_rows(table.reset_index())
    return table


def _by_point(found: xr.Dataset) -> pd.DataFrame:
    """With the swept keys as the first columns."""
    table = found.drop_vars("label").to_dataframe().reset_index()
    keys = [key for key in found.coords if key not in (*found.dims, "label")]
    return table.set_index("point")[
        [*keys, *(name for name in table if name not in (*keys, "point"))]
    ]


def bands(found: xr.Dataset) -> pd.DataFrame:
    day = found["value"].sel(quantile=0.5, drop=True).argmax("time")
    there = found["value"].isel(time=day).drop_vars(["time", "date"], errors="ignore")
    columns = {f"{q:.0%}": there.sel(quantile=q, drop=True) for q in found["quantile"].values}
    say(f"{found.attrs['series']} over the replicates, on the day when its median is highest.")
    say_rows(_by_point(xr.Dataset({"day": day, **columns})))
    return _by_point(found)


def extinction(found: xr.Dataset) -> pd.DataFrame:
    say(f"The chance that {found.attrs['series']} ends at 0 without passing the cutoff.")
    say_rows(table := _by_point(found))
    return table


def threshold(found: xr.Dataset) -> pd.DataFrame:
    say_rows(table := _by_point(found[["bend"]]))
    estimate, lower, upper = (float(found[name]) for name in ("threshold", "lower", "upper"))
    interval = (
        ""
        if np.isnan(lower)
        else f" ({found.attrs['level']:.0%} interval {lower:.4g} to {upper:.4g})"
    )
    found_it = f"The threshold is at {found.attrs['key']} = {estimate:.4g}{interval}."
    say("No threshold lies within the sweep." if np.isnan(estimate) else found_it)
    return table.assign(threshold=estimate, lower=lower, upper=upper)


def sensitivity(found: xr.Dataset) -> pd.DataFrame:
    def text(row: Any, order: str) -> str:
        return "{:.3f} ({:.3f} to {:.3f})".format(
            *(row[order + end] for end in ("", "_lower", "_upper"))
        )

    table = found.to_dataframe()
    say(f"Sobol indices, with {found.attrs['level']:.0%} intervals.")
    rows = [
        (row["result"], row["key"], text(row, "first_order"), text(row, "total_order"))
        for _, row in table.reset_index().iterrows()
    ]
    say_table([("result", "key", "first order", "total order"), *rows])
    return table


def clusters(found: xr.Dataset) -> pd.DataFrame:
    say(f"Clusters of {found.attrs['series']}, as means over the replicates.")
    say_rows(_by_point(found.drop_dims("size")))
    return _by_point(found).query("n_s > 0")


def graph(found: xr.Dataset) -> pd.DataFrame:
    numbers = {str(name): float(x) for name, x in found.data_vars.items() if not x.ndim}
    say_table([(name, cell_text(number, "none")) for name, number in numbers.items()])
    say("A threshold is the share left susceptible above which an epidemic can span the graph.")
    if found.attrs["sampled_paths"]:
        say("Paths are measured from a sample of the nodes, so the diameter may be longer.")
    return pd.Series(numbers).rename_axis("statistic").to_frame("value")
