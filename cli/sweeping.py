"""`epibatch run`: a sweep, and its closing summary."""

import json
import time
from pathlib import Path

import numpy as np

from ..engine import hardware, run
from ..engine.wording import counted
from ..kernels.system import Status
from .arguments import load_scenario, parse_runs, parse_shard
from .process import SOME_FAILED
from .terminal import command, run_progress, say, say_table, warn

CAUSES = {
    Status.OVERFLOW: "a value became infinite or undefined",
    Status.SOLVER_FAILED: "the rates were beyond every solver",
    Status.NEGATIVE_RATE: "a rate turned negative during the run",
    Status.NEGATIVE_STATE: "a compartment turned negative",
    Status.TOO_MANY_WAVES: "a trigger fired more often than output.max_waves allows",
    Status.NO_DISEASE_FREE_STATE: "R0 is not defined without a disease-free steady state",
}


def run_sweep(
    path: Path, out: Path, settings: list[str], shard: str | None, runs: str | None, overwrite: bool
) -> int:
    scenario, began, computed = load_scenario(path, settings), time.monotonic(), 0
    share, chosen = parse_shard(shard), parse_runs(runs)
    try:
        with run_progress() as show:

            def report(done: int, total: int) -> None:
                nonlocal computed
                computed = done
                show(done, total)

            results = run(
                scenario, out, shard=share, runs=chosen, overwrite=overwrite, progress=report
            )
    except KeyboardInterrupt:
        warn(
            "Stopped. Finished blocks are kept: repeat the command, without --overwrite, to go on."
        )
        return 1
    seconds, status = time.monotonic() - began, results["status"].values
    counts = np.bincount(status, minlength=len(Status))
    failed, missing = int(counts[Status.GOOD + 1 :].sum()), int(counts[Status.NOT_RUN])

    say("\n".join([results.attrs["title"], *json.loads(results.attrs["notes"])]))
    tally = f"{len(status):,}: {counts[Status.GOOD]:,} good, {failed:,} failed"
    rows = [("runs", tally + (f", {missing:,} not run yet" if missing else ""))]
    for kind, cause in CAUSES.items():
        if len(which := np.flatnonzero(status == kind)):
            some = ", ".join(map(str, which[:5])) + (", …" if len(which) > 5 else "")
            rows.append((kind.name.lower(), f"{counted(len(which), 'run')} ({some}): {cause}"))
    rows += [
        ("device", f"{hardware.device_name()}, {counted(len(hardware.workers()), 'worker')}"),
        ("time", f"{seconds:.1f} s for {counted(computed, 'new run')}, set-up included"),
        ("result", str(out)),
        ("next", "run the remaining shards or runs" if missing else command("plot", out)),
    ]
    say_table(rows)
    return SOME_FAILED if failed else 0
