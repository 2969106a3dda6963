"""`epibatch fit`: a calibration, and its report."""

import time
from pathlib import Path

import numpy as np
import xarray as xr

from ...engine.common.formatting import number_text
from ...engine.common.printing import caution, say, say_table
from ...engine.scenario.scenario import Scenario
from ...engine.store.attributes import About, titled
from ...fit import calibrate
from ...fit.calibration import calibrate_shard
from ...fit.results import START_STATUS
from ..arguments import parse_shard
from ..stopping import Stop
from ..terminal import command, stage_progress


def run_fit(scenario: Scenario, out: Path, shard: str | None, overwrite: bool, stop: Stop) -> int:
    began, share = time.monotonic(), parse_shard(shard)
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

    say(titled(result))
    about = result["lower"].attrs
    level = f"{100 * about['level']:.4g}% interval ({about.get('method', 'laplace')})"
    estimates = [_estimate(result, index) for index in range(result.sizes["parameter"])]
    say_table([("parameter", "estimate", level), *estimates])
    say()
    rows = [row for name in About(result).observed for row in _scores(result, name)]
    status = result["start_status"].values
    fates = (
        [f"{int(result['start_agrees'].sum())} reached this optimum"]
        if "start_agrees" in result
        else []
    )
    fates += [f"{np.sum(status == START_STATUS['failed'])} failed"]
    if unfinished := np.sum(status == START_STATUS["not_converged"]):
        fates += [f"{unfinished} did not converge"]
    rows += [
        ("starts", f"{len(status)}: {', '.join(fates)}"),
        ("time", f"{time.monotonic() - began:.1f} s on {result.attrs['device']}"),
        ("result", str(out)),
        ("next", f"{command('plot', out)}, or {command('forecast', out)}"),
    ]
    say_table(rows)
    caution(About(result).warnings)
    return 0


def _scores(result: xr.Dataset, name: str) -> list[tuple[str, str]]:
    observed = result[f"observed_{name}"]
    rmse, r2 = float(result[f"rmse_{name}"]), float(result[f"r2_{name}"])
    dates = observed.notnull().any([dim for dim in observed.dims if dim != "date"])
    score = f"RMSE {number_text(rmse)}, R² {r2:.4f}"
    rows = [(name, f"{score} on {int(dates.sum())} dates of {observed.attrs['column']}")]
    if (by_zone := result.get(f"zone_r2_{name}")) is not None:
        worst = by_zone.fillna(np.inf).to_series().idxmin()
        rows.append(
            ("", f"that is the median zone; the worst is {worst}, at {float(by_zone.min()):.4f}")
        )
    if (dispersion := result.get(f"dispersion_{name}")) is not None:
        rows.append(("", f"dispersion {number_text(float(dispersion))}"))
    if (published := result.get(f"published_{name}")) is not None:
        rows.append(("", f"R² {published.attrs['r2']:.2f} with {published.attrs['source']}"))
    return rows


def _estimate(result: xr.Dataset, index: int) -> tuple[str, str, str]:
    one = result[["estimate", "lower", "upper", "on_bound"]].isel(parameter=index)
    lower, upper, side = float(one["lower"]), float(one["upper"]), int(one["on_bound"])
    if np.isfinite(lower):
        interval = f"{number_text(lower)} to {number_text(upper)}"
    elif side:
        interval = f"on its {'lower' if side < 0 else 'upper'} bound"
    else:
        interval = "not determined by the data"
    key = str(one["parameter"].item())
    for name, schedule in About(result).schedules.items():
        if key.startswith(f"schedules.{name}."):
            day = schedule["days"][int(key.rpartition(".")[2])]
            date = result["curve_date"].values[0].astype("datetime64[D]") + day
            key = f"{name}{' factor' * ('factors' in schedule)} on {date}"
    return key, number_text(float(one["estimate"])), interval
