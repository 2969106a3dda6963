"""`epibatch fit`: a calibration, and its report."""

import json
import time
from pathlib import Path

import numpy as np
import xarray as xr

from ..engine.wording import number_text
from ..fit import calibrate
from ..fit.calibration import calibrate_shard
from ..fit.dataset import START_STATUS, agreeing
from .arguments import load_scenario, parse_shard
from .stopping import Stop
from .terminal import command, say, say_table, stage_progress, warn


def run_fit(
    path: Path, out: Path, settings: list[str], shard: str | None, overwrite: bool, stop: Stop
) -> int:
    scenario, began, share = load_scenario(path, settings), time.monotonic(), parse_shard(shard)
    with stage_progress() as show:

        def report(stage: str) -> None:
            stop.check()
            show(stage)

        if share and share != (0, 1):
            result = calibrate_shard(scenario, out, share, overwrite, report)
        else:
            result = calibrate(scenario, out, overwrite=overwrite, progress=report)
    if result is None:
        say(f"Shard {shard} is done. The last one to finish writes {out}.")
        return 0

    say("\n".join([result.attrs["title"], *json.loads(result.attrs["notes"])]))
    level = f"{result['lower'].attrs['level']:.0%} interval"
    estimates = [_estimate(result.isel(parameter=i)) for i in range(result.sizes["parameter"])]
    say_table([("parameter", "estimate", level), *estimates])
    say()
    rows = []
    for name in json.loads(result.attrs["observed"]):
        observed = result[f"observed_{name}"]
        rmse, r2 = float(result[f"rmse_{name}"]), float(result[f"r2_{name}"])
        score = f"RMSE {number_text(rmse)}, R² {r2:.4f}"
        rows.append(
            (name, f"{score} on {int(observed.count())} dates of {observed.attrs['column']}")
        )
        if (published := result.get(f"published_{name}")) is not None:
            rows.append(("", f"R² {published.attrs['r2']:.2f} with {published.attrs['source']}"))
    losses = result["start_loss"].values
    failed = int((result["start_status"] == START_STATUS["failed"]).sum())
    rows += [
        ("starts", f"{len(losses)}: {agreeing(losses)} reached this optimum, {failed} failed"),
        ("time", f"{time.monotonic() - began:.1f} s on {result.attrs['device']}"),
        ("result", str(out)),
        ("next", command("plot", out)),
    ]
    say_table(rows)
    for note in json.loads(result.attrs["warnings"]):
        warn(f"warning: {note}")
    return 0


def _estimate(one: xr.Dataset) -> tuple[str, str, str]:
    lower, upper, side = float(one["lower"]), float(one["upper"]), int(one["on_bound"])
    if side:
        interval = f"on its {'lower' if side < 0 else 'upper'} bound"
    elif np.isnan(lower):
        interval = "not determined by the data"
    else:
        interval = f"{number_text(lower)} to {number_text(upper)}"
    return str(one["parameter"].item()), number_text(float(one["estimate"])), interval
