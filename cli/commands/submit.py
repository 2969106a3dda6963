"""`epibatch submit` and `epibatch status`."""

import json
import shlex
import time
from pathlib import Path
from typing import Any

from ...engine.common.errors import InputError
from ...engine.common.formatting import counted
from ...engine.common.hardware import Gpus, planning_for
from ...engine.common.printing import say, say_table, warn
from ...engine.jobs.job import Job
from ...engine.scenario.scenario import Scenario
from ...engine.sweep.runner import SweepJob
from ...slurm.client import HELD, Busy
from ...slurm.ledger import Ledger
from ...slurm.status import status
from ...slurm.submission import submit
from ..arguments import parse_settings
from ..process import OTHER, SOME_FAILED, USER_ENVIRONMENT
from ..terminal import command

MOST_LOGS = 10
# Seconds between looks at the queue, which lengthen so as to spare the scheduler.
FIRST_PAUSE, LONGEST_PAUSE = 1, 30


def submit_jobs(
    path: Path,
    out: Path,
    settings: list[str],
    slurm: dict[str, Any],
    tasks: int,
    overwrite: bool,
    dry_run: bool,
    wait: bool,
    backtest: tuple[str, int, int] | None = None,
) -> int:
    """`backtest` holds its origins as typed, its horizon and the days between its origins."""
    given = {f"slurm.{key}": value for key, value in slurm.items() if value is not None}
    scenario = Scenario.load(path, parse_settings(settings) | given)
    # The store's blocks must suit the tasks' devices, and not those of the login node.
    gpus = scenario.spec.slurm.gpus
    with planning_for(Gpus(int(gpus.rpartition(":")[2])) if gpus else None):
        job = _job(scenario, out, overwrite, backtest)
        outcome = submit(scenario, job, out, tasks, overwrite, dry_run, USER_ENVIRONMENT)
    if dry_run:
        print(outcome.script, end="")
        warn(f"\nThis would send {counted(outcome.sent, 'task')}:")
        for words in outcome.commands:
            warn(shlex.join(words))
        return 0
    jobs = f", as job {', '.join(outcome.jobs)}" if outcome.jobs else ""
    say(
        f"Sent {counted(outcome.sent, 'task')}{jobs}. {outcome.queued:,} were in the queue already."
    )
    if not wait:
        say(f"Next: {command('status', out)}")
        return 0
    _wait(Ledger(out))
    found = show_status(out, as_json=False)
    return OTHER if found["missing"] else SOME_FAILED if found["failed"] else 0


def _job(
    scenario: Scenario, out: Path, overwrite: bool, backtest: tuple[str, int, int] | None
) -> Job:
    spec = scenario.spec
    if backtest:
        from ...fit.forecasting.backtest import BacktestJob

        if out.suffix != ".zarr":
            raise InputError(f"{out}: the store of a backtest must end in .zarr")
        origins, horizon, every = backtest
        first, _, last = origins.partition(":")
        return BacktestJob(scenario, first, last, horizon, every, out, overwrite)
    if spec.optimise:
        from ...fit.planning import PlanJob

        return PlanJob(scenario, out, overwrite)
    if spec.fit and not (spec.sweep.values or spec.sweep.table):
        from ...fit.calibration import FitJob

        return FitJob(scenario, out, overwrite)
    return SweepJob(scenario, out, overwrite)


def _wait(ledger: Ledger) -> None:
    pause, last = FIRST_PAUSE, 0
    try:
        while True:
            try:
                if not (live := ledger.live()):
                    return
                if all(state == HELD for state in live.values()):
                    warn("No longer waiting: all the tasks that are left are held.")
                    return
                if len(live) != last:
                    warn(f"{counted(last := len(live), 'task')} in the queue")
            except Busy as error:
                warn(f"Still waiting, though {error}")
            time.sleep(pause)
            pause = min(1.1 * pause, LONGEST_PAUSE)
    except KeyboardInterrupt:
        warn("No longer waiting. The tasks go on.")


def show_status(out: Path, as_json: bool, verify: bool = False) -> dict[str, Any]:
    found = status(out, verify)
    if as_json:
        print(json.dumps(found, indent=1))
        return found
    rows = [
        ("runs", "{runs:,}: {done:,} done, {failed:,} failed, {missing:,} missing".format(**found))
    ]
    rows += [(kind, counted(count, "run")) for kind, count in found["failures"].items()]
    for stage in found["stages"]:
        rows.append(("stage", "{stage}: {done:,} of {total:,} done".format(**stage)))
    if verify:
        faults = [f"{key} {fault}" for key, fault in found["damaged"].items()]
        rows += [("damaged", fault) for fault in faults[:MOST_LOGS]]
        marked = f"{counted(len(faults), 'damaged file')}, whose runs are marked as not run"
        rows.append(("verified", marked if faults else "every file is whole"))
    if found["tasks"]:
        states = ", ".join(f"{count:,} {state}" for state, count in found["queue"].items())
        rows.append(("queue", found["queue_error"] or states or "empty"))
        rows.append(("logs", str(Path(found["tasks"][0]["log"]).parent)))
        running = [task for task in found["tasks"] if task["state"] == "running"]
        rows += [(f"shard {task['shard']}", task["log"]) for task in running[:MOST_LOGS]]
        bad = [task for task in found["tasks"] if task["reason"]]
        rows += [
            (f"shard {x['shard']}", f"{x['reason']}. Log: {x['log']}") for x in bad[:MOST_LOGS]
        ]
        rows += [("", f"and {len(bad) - MOST_LOGS:,} more: see --json")] * (len(bad) > MOST_LOGS)
    again = "wait" if found["queue"] else "repeat the command: it does only what is missing"
    held = [task["job"].partition("_")[0] for task in found["tasks"] if task["state"] == HELD]
    if held:
        again = f"scontrol release {','.join(dict.fromkeys(held))}"
    say(str(out))
    say_table(
        [
            *rows,
            ("next", again if found["missing"] or found.get("damaged") else command("plot", out)),
        ]
    )
    return found
