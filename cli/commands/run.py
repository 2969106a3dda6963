"""`epibatch run`: a sweep, and its closing summary."""

import time
from pathlib import Path

import numpy as np

from ...engine.common import hardware
from ...engine.common.formatting import counted
from ...engine.common.printing import print_warnings, say, say_table
from ...engine.jobs.job import checked_shard, run_job
from ...engine.scenario.scenario import Scenario
from ...engine.store.attributes import titled
from ...engine.sweep.filling import stored_status, tally
from ...engine.sweep.runner import SweepJob
from ...kernels.compartmental.system import Status
from ..arguments import parse_runs, parse_shard
from ..process import SOME_FAILED
from ..stopping import Stop
from ..terminal import command, run_progress

CAUSES = {
    Status.OVERFLOW: "a compartment became infinite or undefined",
    Status.SOLVER_FAILED: "the rates were beyond every solver",
    Status.NEGATIVE_RATE: "a rate turned negative during the run",
    Status.NEGATIVE_STATE: "a compartment turned negative",
    Status.TOO_MANY_WAVES: "a trigger fired more often than output.max_waves allows",
    Status.NO_DISEASE_FREE_STATE: "R0 is not defined without a disease-free steady state",
}


def run_sweep(
    scenario: Scenario,
    out: Path,
    shard: str | None,
    runs: str | None,
    overwrite: bool,
    stop: Stop,
) -> int:
    began = time.monotonic()
    share = checked_shard(parse_shard(shard), overwrite)
    chosen = parse_runs(runs)
    with run_progress(stop) as listener:
        job = SweepJob(scenario, out, overwrite, chosen)
        filled = run_job(job, listener, share)
    seconds, status = time.monotonic() - began, stored_status(out)[0]
    good, missing = (tally(status).get(kind, 0) for kind in (Status.GOOD, Status.NOT_RUN))
    failed = len(status) - good - missing

    say(titled(job.sweep))
    counts = f"{len(status):,}: {good:,} good, {failed:,} failed"
    rows = [("runs", counts + (f", {missing:,} not run yet" if missing else ""))]
    for kind, cause in CAUSES.items():
        if len(which := np.flatnonzero(status == kind)):
            some = ", ".join(map(str, which[:5])) + (", …" if len(which) > 5 else "")
            rows.append((kind.name.lower(), f"{counted(len(which), 'run')} ({some}): {cause}"))
    rows += [
        ("device", f"{hardware.device_name()}, {counted(len(hardware.workers()), 'worker')}"),
        ("time", f"{seconds:.1f} s for {counted(filled.new_runs, 'new run')}, set-up included"),
        ("result", str(out)),
        ("next", "run the remaining shards or runs" if missing else command("plot", out)),
    ]
    say_table(rows)
    print_warnings(filled.warnings)
    return SOME_FAILED if failed else 0
