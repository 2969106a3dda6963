"""`epibatch forecast`: a forecast or a backtest, as text, as the hubs' table or as a figure."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...engine.common.errors import InputError
from ...engine.common.formatting import counted, number_text
from ...engine.common.printing import MOST_ROWS, print_warnings, say, say_table
from ...engine.jobs.job import run_job
from ...engine.store.attributes import StoreMetadata, titled
from ...engine.store.export import write_table
from ...engine.store.read import open_results
from ...fit import forecast
from ...fit.forecasting.backtest import BacktestJob
from ...fit.forecasting.quantiles import hub_table
from ...fit.forecasting.scores import PARTS, score_table
from ...fit.forecasting.submission import submissions
from ...fit.forecasting.targets import check_horizon
from ..arguments import load_scenario, parse_settings, parse_shard
from ..stopping import Stop
from ..terminal import stage_progress

TABLES, FIGURES, STORE = (".csv", ".parquet"), (".png", ".pdf", ".svg"), ".zarr"


class Past(NamedTuple):
    """The flags of a backtest."""

    origins: str | None
    every: int
    shard: str | None


def run_forecast(
    target: Path,
    outs: list[Path],
    settings: list[str],
    horizon: int,
    past: Past,
    overwrite: bool,
    stop: Stop,
) -> None:
    check_horizon(horizon)
    stores = [out for out in outs if out.suffix == STORE and past.origins]
    files = [out for out in outs if out not in stores[:1]]
    for out in files:
        if out.suffix.lower() not in ("", *TABLES, *FIGURES):
            kinds = f"{', '.join(TABLES + FIGURES)}, or for one store of a backtest in {STORE}"
            raise InputError(f"{out}: the name must end in {kinds}")
        if out.suffix.lower() in TABLES and out.exists() and not (overwrite and out.is_file()):
            raise InputError(f"{out} exists already. Replace a file with --overwrite.")
        if not out.suffix and not _has_a_hub(target, settings):
            raise InputError(
                f"{out}: a folder takes a hub's submissions, so it needs [forecast.hub]. "
                f"For a file, end its name in {', '.join(TABLES + FIGURES)}"
            )
    if (shard := parse_shard(past.shard)) and (files or not stores):
        raise InputError(f"--shard goes with --backtest, and writes only -o NAME{STORE}")
    with stage_progress(stop) as show:
        if target.is_dir():
            found = _from_store(target, settings, horizon, past)
        elif not past.origins:
            found = forecast(load_scenario(target, settings), horizon=horizon, progress=show)
        else:
            scenario = load_scenario(target, settings)
            first, _, last = past.origins.partition(":")
            store = stores[0] if stores else None
            job = BacktestJob(scenario, first, last, horizon, past.every, store, overwrite)
            found = run_job(job, show, shard)
    if found is None:
        say(f"Shard {past.shard} is done. The last one to finish writes {stores[0]}.")
        return
    say(titled(found))
    (_say_scores if "wis" in found else _say_forecast)(found)
    for out in stores[:1]:
        say(f"Wrote {out}")
    is_for_a_hub = bool(StoreMetadata(found).hub)
    for out in files:
        if out.suffix.lower() in FIGURES:
            from ...analysis import plot

            plot(found, out)
            say(f"Wrote {out}")
        elif is_for_a_hub:
            _write_submissions(found, out, overwrite)
        else:
            write_table([hub_table(found)], out)
            say(f"Wrote {out}")
    if is_for_a_hub and not outs:
        say("For the hub's files add -o model-output, and for a figure -o forecast.png.")
    elif not outs:
        say("For all the quantiles add -o forecast.csv, and for a figure -o forecast.png.")
    print_warnings(StoreMetadata(found).warnings)


def _has_a_hub(target: Path, settings: list[str]) -> bool:
    if not target.is_dir():
        spec = load_scenario(target, settings).spec.forecast
        return bool(spec and spec.hub and spec.hub.folder)
    stored = StoreMetadata(open_results(target)).scenario.get("forecast") or {}
    return "hub" in stored or any(
        key.startswith("forecast.hub") for key in parse_settings(settings)
    )


def _write_submissions(found: xr.Dataset, out: Path, overwrite: bool) -> None:
    """Into one file; or into a folder, as the hub lays them out. All are checked first."""
    tables = submissions(found)
    if out.suffix:
        write_table(tables.values(), out)
        say(f"Wrote {out}, which meets the hub's tasks")
        if len(tables) == 1 and out.stem not in tables:
            say(f"The hub wants it named {next(iter(tables))}{out.suffix}; -o FOLDER does that.")
        return
    model_id = StoreMetadata(found).hub["keys"]["model_id"]
    paths = {out / model_id / f"{name}.csv": table for name, table in tables.items()}
    existing = [path for path in paths if path.exists()]
    if existing and not overwrite:
        raise InputError(f"{existing[0]} exists already. Replace a file with --overwrite.")
    for path, table in paths.items():
        write_table([table], path)
        say(f"Wrote {path}, which meets the hub's tasks")


def _from_store(path: Path, settings: list[str], horizon: int, past: Past) -> xr.Dataset:
    changes, stored = parse_settings(settings), open_results(path)
    if stored.attrs["kind"] == "backtest" and not (changes or past.origins):
        return stored.load()
    if past.origins or any(not key.startswith("forecast.") for key in changes):
        raise InputError(
            "--backtest and --set fit anew, so they take a scenario and not a store. "
            "Only the keys of [forecast] can be set for a stored fit."
        )
    return forecast(stored, horizon=horizon, changes=changes)


def _say_forecast(found: xr.Dataset) -> None:
    origin, horizon = found["origin"].values[0].astype("datetime64[D]"), int(found["horizon"][-1])
    is_weekly, model = found.attrs["period"] == "week", found["model"].values[-1]
    which = f", by {model}" * (found.sizes["model"] > 1)
    say(f"Forecast from {origin}{', in weeks by their last day' * is_weekly}{which}")
    step = 1 if is_weekly else 7
    nowcast = {0} & set(found["horizon"].values.tolist())
    ahead = sorted({*nowcast, 1, *range(step, horizon, step), horizon})
    table = found["value"][-1, 0].sel(horizon=ahead, quantile=[0.5, 0.05, 0.95])
    dates = table["target_end_date"].values.astype("datetime64[D]")
    rows = [
        (target, place, str(date), middle, f"{low} to {high}")
        for target in found["target"].values
        for place in found["location"].values
        for date, values in zip(dates, table.sel(target=target, location=place).values, strict=True)
        if np.isfinite(values).all()
        for middle, low, high in [map(number_text, values)]
    ]
    say_table([("target", "location", "date", "median", "90% interval"), *rows[:MOST_ROWS]])
    if len(rows) > MOST_ROWS:
        say(f"  … and {len(rows) - MOST_ROWS:,} more")


def _say_scores(found: xr.Dataset) -> None:
    first, last = found["origin"].values[[0, -1]].astype("datetime64[D]")
    origins, baseline = counted(found.sizes["origin"], "origin"), found.attrs["baseline"]
    nearest, furthest = found["horizon"].values[[0, -1]].tolist()
    ahead = f"{nearest} to {counted(furthest, found.attrs['period'])} ahead"
    say(f"Backtest: {origins} from {first} to {last}, {ahead}. A low WIS is good.")
    rows = [
        (
            row["target"],
            row["model"],
            number_text(row["wis"]),
            f"{row['relative']:.2f}",
            *(f"{row[part] / (row['wis'] or 1):.0%}" for part in PARTS),
            f"{row['coverage_50']:.0%}",
            f"{row['coverage_90']:.0%}",
            f"{row['reports']:,}",
        )
        for row in score_table(found).reset_index().to_dict("records")
        if row["reports"]
    ]
    if not rows:
        say(f"  Nothing is scored: no later report meets a forecast of {baseline}.")
        return
    parts = [part.replace("_", " ") for part in PARTS]
    header = "target", "model", "WIS", f"÷ {baseline}", *parts, "in 50%", "in 90%", "reports"
    say_table([header, *rows])
