"""`epibatch fit`: a calibration, and its report."""

import time
from pathlib import Path

import numpy as np
import xarray as xr

from ...engine.common.formatting import counted, number_text
from ...engine.common.printing import caution, say, say_table
from ...engine.scenario.scenario import Scenario
from ...engine.schema.fit import Fit
from ...engine.schema.section import validate
from ...engine.store.attributes import About, parameter_labels, titled
from ...engine.store.places import flattened
from ...fit import calibrate
from ...fit.calibration import calibrate_shard
from ...fit.results import START_STATUS
from ..arguments import parse_shard
from ..stopping import Stop
from ..terminal import command, stage_progress


def run_fit(scenario: Scenario, out: Path, shard: str | None, overwrite: bool, stop: Stop) -> int:
    began, share = time.monotonic(), parse_shard(shard)
    with stage_progress(stop) as report:
        if share and share != (0, 1):
            result = calibrate_shard(scenario, out, share, overwrite, report)
        else:
            result = calibrate(scenario, out, overwrite=overwrite, progress=report)
    if result is None:
        say(f"Shard {shard} is done. The last one to finish writes {out}.")
        return 0

    say(titled(result := flattened(result)))
    about = result["lower"].attrs
    level = f"{100 * about['level']:.4g}% interval ({about.get('method', 'laplace')})"
    fit = validate(Fit, About(result).scenario["fit"])
    # These are shown as the factors that they make.
    ratios = {key for name in fit.series for key in fit.weekday_keys(name)}
    shown = [i for i, key in enumerate(result["parameter"].values) if key not in ratios]
    header = ("parameter", "estimate", level, *(("R-hat", "effective draws") * ("ess" in result)))
    say_table([header, *(_estimate(result, index) for index in shown)])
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
    rows += _sampling(result)
    ahead = f", or {command('forecast', out)}" * ("log_likelihood" not in result)
    rows += [
        ("starts", f"{len(status)}: {', '.join(fates)}"),
        ("time", f"{time.monotonic() - began:.1f} s on {result.attrs['device']}"),
        ("result", str(out)),
        ("next", command("plot", out) + ahead),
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
    if (totals := result.get(f"total_r2_{name}")) is not None:
        rows.append(("", f"R² {float(totals):.4f} as a running total"))
    if (held := result.get(f"coverage_{name}")) is not None:
        level = 100 * result["lower"].attrs["level"]
        rows.append(("", f"the {level:.4g}% band of the reports holds {float(held):.0%} of them"))
    for form in ("dispersion", "sd"):
        if (noise := result.get(f"{form}_{name}")) is not None:
            rows.append(("", f"{form} {number_text(float(noise))}"))
    if (factors := result.get(f"weekday_{name}")) is not None:
        rows.append(("", f"from Monday to Sunday: {', '.join(f'{x:.2f}' for x in factors.values)}"))
    if (published := result.get(f"published_{name}")) is not None:
        rows.append(("", f"R² {published.attrs['r2']:.2f} with {published.attrs['source']}"))
    return rows


def _sampling(result: xr.Dataset) -> list[tuple[str, str]]:
    rows = []
    if (found := result.get("log_likelihood")) is not None:
        error, about = float(result["log_likelihood_error"]), found.attrs
        left = (
            f"{about['fewest_effective']:,.0f} of {about['particles']:,} particles count at worst"
        )
        rows.append(("filter", f"log-likelihood {float(found):.2f} ± {error:.2f}; {left}"))
    if "chain" in result.coords:
        text = f"{result.sizes['draw']:,} in {counted(int(result['chain'].max()) + 1, 'chain')}"
        rows.append(
            ("draws", text if rows else f"{text}: {int(result['diverged'].sum()):,} diverged")
        )
    return rows


def _estimate(result: xr.Dataset, index: int) -> tuple[str, ...]:
    one = result[["estimate", "lower", "upper", "on_bound"]].isel(parameter=index)
    lower, upper, side = float(one["lower"]), float(one["upper"]), int(one["on_bound"])
    if np.isfinite(lower):
        interval = f"{number_text(lower)} to {number_text(upper)}"
    elif side:
        interval = f"on its {'lower' if side < 0 else 'upper'} bound"
    else:
        interval = "not determined by the data"
    row = parameter_labels(result)[index], number_text(float(one["estimate"])), interval
    if "ess" not in result:
        return row
    return *row, f"{result['r_hat'].values[index]:.3f}", f"{result['ess'].values[index]:,.0f}"
