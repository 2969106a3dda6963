"""`epibatch optimise`."""

from pathlib import Path

import numpy as np
import xarray as xr

from ...engine.common.formatting import number_text
from ...engine.common.printing import MOST_ROWS, print_warnings, say, say_table
from ...engine.jobs.job import checked_shard, run_job
from ...engine.scenario.scenario import Scenario
from ...engine.store.attributes import StoreMetadata, titled
from ...fit.planning import PlanJob
from ..arguments import parse_shard
from ..process import SOME_FAILED
from ..stopping import Stop
from ..terminal import command, stage_progress


def run_optimise(
    scenario: Scenario, out: Path, shard: str | None, overwrite: bool, stop: Stop
) -> int:
    share = checked_shard(parse_shard(shard), overwrite)
    with stage_progress(stop) as listener:
        plan = run_job(PlanJob(scenario, out, overwrite), listener, share)
    if plan is None:
        say(f"Shard {shard} is done. The last one to finish writes {out}.")
        return 0
    say(titled(plan))
    if "run" in plan.dims:
        _say_points(plan)
    rows = [] if "run" in plan.dims else _rows(plan)
    say_table([*rows, ("result", str(out)), ("next", command("plot", out))])
    print_warnings(StoreMetadata(plan).warnings)
    return 0 if plan["feasible"].all() else SOME_FAILED


def _rows(plan: xr.Dataset) -> list[tuple[str, str]]:
    about, has_draws = StoreMetadata(plan), plan.attrs["draws"] > 1
    rows = [("cost", number_text(plan["cost"].item()))]
    for name in about.controls:
        low, high = (number_text(float(f(plan[f"control_{name}"]))) for f in (np.nanmin, np.nanmax))
        rows.append((name, low if low == high else f"from {low} to {high}"))
    for name in about.limits:
        curve, limit = plan[f"curve_{name}"], number_text(plan[f"limit_{name}"].item())
        steered = plan[f"control_{about.controls[0]}"].notnull()
        peak = number_text(curve.where(steered).max().item())
        whose = "the median " * has_draws
        rows.append((curve.attrs["long_name"], f"{whose}reaches {peak}; its limit is {limit}"))
    if has_draws:
        rows.append(
            ("draws", f"the limits hold in {plan['held'].item():.1%} of {plan.attrs['draws']:,}")
        )
    agreeing = f"{plan.sizes['start']}: {plan['start_agrees'].sum().item()} reached this cost"
    return [*rows, ("starts", agreeing)]


def _say_points(plan: xr.Dataset) -> None:
    keys, shown = StoreMetadata(plan).swept, plan.isel(run=slice(MOST_ROWS))
    columns = [[*map(number_text, shown[name].values)] for name in (*keys, "cost")]
    columns.append(["met" if x else "not met" for x in shown["feasible"].values])
    say_table([(*keys, "cost", "limits"), *zip(*columns, strict=True)])
    if plan.sizes["run"] > MOST_ROWS:
        say(f"  … and {plan.sizes['run'] - MOST_ROWS:,} more")
