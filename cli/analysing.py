"""`epibatch analyse`: findings as text, and as a table or a figure on request."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..analysis import analyse, plot
from ..analysis.first_peak import QUANTITIES
from ..engine.errors import InputError
from ..engine.scenario import scenario_or_model
from ..engine.wording import number_text
from .arguments import parse_settings
from .terminal import say, say_table

MOST_ROWS = 30


def run_analysis(target: str, out: Path | None, settings: list[str], **options: Any) -> None:
    if out and out.suffix.lower() not in (".csv", ".png", ".pdf", ".svg"):
        raise InputError(f"{out}: the name must end in .csv, .png, .pdf or .svg")
    stored = Path(target).is_dir()
    if stored and settings:
        raise InputError("--set changes a scenario, and cannot change stored results")
    found = analyse(
        target if stored else scenario_or_model(target, parse_settings(settings)), **options
    )
    say("\n".join([found.attrs["title"], *json.loads(found.attrs["notes"])]))
    table = REPORTS[found.attrs["kind"]](found)
    if out and out.suffix.lower() == ".csv":
        out.parent.mkdir(parents=True, exist_ok=True)
        table.reset_index().map(_as_text).to_csv(out, index=False)
    elif out:
        plot(found, out)
    if out:
        say(f"\nWrote {out}")


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run a name that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell


def _text(value: Any, missing: str = "") -> str:
    return missing if np.isnan(value) else number_text(float(value) + 0.0)


def _r0(found: xr.Dataset) -> pd.DataFrame:
    say(f"\nR0 = {float(found['R0']):.6g}, with {found.attrs['infected']} as the infected\n")
    table = found[["value", "is_factor", "derivative", "elasticity"]].to_dataframe()
    rows = [
        (
            str(name),
            "by place" if factor else _text(value),
            _text(slope),
            _text(elasticity),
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

    states = found["state"].sum([dim for dim in ("zone", "age") if dim in found.dims])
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
        amounts = (_text(x * (abs(x) > 1e-12 * state.sum())) for x in state)
        growth = _text(np.round(float(one["growth_rate"]), 12))
        columns.append(
            (label, *amounts, one["stability"].item(), growth, _text(float(one["period"]), "none"))
        )
    say()
    say_table(list(zip(*columns, strict=True)))
    if len(columns) == 2:
        say("  No endemic state was found.")
    return table.assign(critical=found["critical"].to_series(), R0=float(found["R0"]))


def _rt(found: xr.Dataset) -> pd.DataFrame:
    table = found.to_dataframe()
    numbers = found["Rt"].values
    shown = np.unique(np.linspace(0, len(numbers) - 1, 13).round().astype(int))
    rows = [(str(day), _text(numbers[day]), _text(found["infected"].values[day])) for day in shown]
    say_table([("day", "Rt", "infected"), *rows])
    crossings = np.flatnonzero(np.diff(numbers > 1)) + 1
    listed = ", ".join(map(str, crossings[:12])) + (", …" if len(crossings) > 12 else "")
    say(f"  Rt has crossed 1 on day {listed}." if listed else "  Rt does not cross 1.")
    return table


def _first_peak(found: xr.Dataset) -> pd.DataFrame:
    rows = [("quantity", "median error", "90th percentile", "points")]
    for name in QUANTITIES:
        errors = abs(found[f"error_{name}"].to_series().dropna())
        rows.append(
            (name, f"{errors.median():.1%}", f"{errors.quantile(0.9):.1%}", str(len(errors)))
        )
    say_table(rows)
    return found.to_dataframe()


def _zones(found: xr.Dataset) -> pd.DataFrame:
    reference = found.attrs["reference"]
    table = (
        found.sel(other=reference, drop=True).to_dataframe().sort_values("peak_day", kind="stable")
    )
    say(f"{found.attrs['series']} by zone. Delay, correlation and lag are against {reference}.")
    rows = [
        (str(zone), *map(_text, values)) for zone, *values in table.head(MOST_ROWS).itertuples()
    ]
    say_table([("zone", *table.columns), *rows])
    if len(table) > MOST_ROWS:
        say(f"  … and {len(table) - MOST_ROWS:,} more. For all of them, add -o zones.csv")
    return table


# Each prints its findings, and returns them as a table.
REPORTS: dict[str, Callable[[xr.Dataset], pd.DataFrame]] = {
    "r0": _r0,
    "rt": _rt,
    "first_peak": _first_peak,
    "zones": _zones,
}
