"""`epibatch fit`: a calibration, and its report."""

import time
from pathlib import Path

from ...engine.common.printing import print_warnings, say
from ...engine.jobs.job import checked_shard, run_job
from ...engine.scenario.scenario import Scenario
from ...engine.store.attributes import StoreMetadata
from ...fit.calibration import FitJob
from ...fit.prediction import can_be_forecast
from ...fit.reporting import fit_text
from ..arguments import parse_shard
from ..stopping import Stop
from ..terminal import command, stage_progress


def run_fit(scenario: Scenario, out: Path, shard: str | None, overwrite: bool, stop: Stop) -> int:
    began = time.monotonic()
    share = checked_shard(parse_shard(shard), overwrite)
    with stage_progress(stop) as listener:
        result = run_job(FitJob(scenario, out, overwrite), listener, share)
    if result is None:
        say(f"Shard {shard} is done. The last one to finish writes {out}.")
        return 0

    next_commands = [command("plot", out)]
    if can_be_forecast(result):
        next_commands.append(command("forecast", out))
    rows = [
        ("time", f"{time.monotonic() - began:.1f} s on {result.attrs['device']}"),
        ("result", str(out)),
        ("next", ", or ".join(next_commands)),
    ]
    say(fit_text(result, rows))
    print_warnings(StoreMetadata(result).warnings)
    return 0
