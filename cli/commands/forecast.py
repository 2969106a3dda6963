"""`epibatch forecast`: a forecast or a backtest, as text, as the hubs' table or as a figure."""

from pathlib import Path

import numpy as np
import xarray as xr

from ...engine.common.errors import InputError
from ...engine.common.formatting import counted, number_text
from ...engine.common.printing import MOST_ROWS, caution, say, say_table
from ...engine.store.attributes import About, titled
from ...engine.store.export import write_table
from ...fit import backtest, calibrate, forecast
from ...fit.forecasting.quantiles import check_horizon, hub_table, score_table
from ..arguments import load_scenario
from ..terminal import stage_progress

TABLES, FIGURES = (".csv", ".parquet"), (".png", ".pdf", ".svg")


def run_forecast(
    target: Path,
    outs: list[Path],
    settings: list[str],
    horizon: int,
    origins: str | None,
    every: int,
    overwrite: bool,
) -> None:
    check_horizon(horizon)
    for out in outs:
        if out.suffix.lower() not in TABLES + FIGURES:
            raise InputError(f"{out}: the name must end in {', '.join(TABLES + FIGURES)}")
        if out.suffix.lower() in TABLES and out.exists() and not (overwrite and out.is_file()):
            raise InputError(f"{out} exists already. Replace a file with --overwrite.")
    if target.is_dir() and (settings or origins):
        raise InputError("--set and --backtest fit anew, so they take a scenario and not a store")
    with stage_progress() as show:
        if target.is_dir():
            found = forecast(target, horizon=horizon)
        elif origins:
            first, _, last = origins.partition(":")
            scenario = load_scenario(target, settings)
            found = backtest(scenario, first, last, horizon=horizon, every=every, progress=show)
        else:
            found = forecast(
                calibrate(load_scenario(target, settings), progress=show), horizon=horizon
            )
    say(titled(found))
    (_say_scores if origins else _say_forecast)(found)
    for out in outs:
        if out.suffix.lower() in TABLES:
            write_table([hub_table(found)], out)
        else:
            from ...analysis import plot

            plot(found, out)
        say(f"Wrote {out}")
    if not outs:
        say("For all the quantiles add -o forecast.csv, and for a figure -o forecast.png.")
    caution(About(found).warnings)


def _say_forecast(found: xr.Dataset) -> None:
    origin, horizon = found["origin"].values[0].astype("datetime64[D]"), found.sizes["horizon"]
    say(f"Forecast from {origin}")
    ahead = sorted({1, *range(7, horizon, 7), horizon})
    table = found["value"][0, 0].sel(horizon=ahead, quantile=[0.5, 0.05, 0.95])
    rows = [
        (target, place, str(origin + days), middle, f"{low} to {high}")
        for target in found["target"].values
        for place in found["location"].values
        for days in ahead
        if np.isfinite(
            values := table.sel(target=target, location=place, horizon=days).values
        ).all()
        for middle, low, high in [map(number_text, values)]
    ]
    say_table([("target", "location", "date", "median", "90% interval"), *rows[:MOST_ROWS]])
    if len(rows) > MOST_ROWS:
        say(f"  … and {len(rows) - MOST_ROWS:,} more")


def _say_scores(found: xr.Dataset) -> None:
    first, last = found["origin"].values[[0, -1]].astype("datetime64[D]")
    origins, days = counted(found.sizes["origin"], "origin"), found.sizes["horizon"]
    say(f"Backtest: {origins} from {first} to {last}, 1 to {days} days ahead. A low WIS is good.")
    rows = [
        (
            row["target"],
            row["model"],
            number_text(row["wis"]),
            f"{row['relative']:.2f}",
            f"{row['coverage_50']:.0%}",
            f"{row['coverage_90']:.0%}",
            f"{row['reports']:,}",
        )
        for row in score_table(found).reset_index().to_dict("records")
    ]
    say_table([("target", "model", "WIS", "÷ flat", "in 50%", "in 90%", "reports"), *rows])
