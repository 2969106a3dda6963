"""How far a store has come, and what the queue is doing about it."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

from ..engine.jobs.parts import stages_beside
from ..engine.store.damage import Inspection
from ..engine.store.publish import checked_attributes
from ..engine.sweep import filling
from ..engine.sweep.blocks import is_shard_done
from ..kernels.compartmental.system import Status
from . import client
from .ledger import Ledger, Task, is_live

LOG_TAIL = 4000
CAUSES = {
    "timeout": "it reached its time limit; submit again, with more --time or --tasks",
    "out_of_memory": "it ran out of memory; submit again with more --memory",
    "cancelled": "it was cancelled",
    "node_fail": "its node failed",
    "preempted": "it was preempted",
}
# What SLURM writes into a log, which outlasts the controller's memory of the task.
SIGNS = {
    "DUE TO TIME LIMIT": "timeout",
    "oom[-_]kill|Out Of Memory|xceeded job memory": "out_of_memory",
    "DUE TO NODE FAILURE": "node_fail",
    "DUE TO PREEMPTION": "preempted",
    r"CANCELLED AT \S+ \*": "cancelled",
}


def status(out: Path, verify: bool = False) -> dict[str, Any]:
    """The keys are those of `epibatch status --json`."""
    ledger, trouble = Ledger(out), None
    try:
        states = ledger.states()
    except OSError as error:
        states, trouble = dict.fromkeys(ledger.tasks(), ""), str(error)
    latest = sorted({(task.shards, task.shard): task for task in states}.items())
    # A fit counts as one run, whose store appears when it is done.
    counts, damaged, runs, size = {Status.NOT_RUN: 1}, {}, None, 1
    stages = stages_beside(out)
    if out.exists() or not (latest or stages):
        attributes = checked_attributes(out)
        damaged, counts = filling.verify(out) if verify else {}, {Status.GOOD: 1}
        if attributes["kind"] == "sweep":
            runs, size = filling.stored_status(out)
            counts = filling.tally(runs)
        else:
            Inspection(out, attributes).require_whole()

    def is_unfinished(task: Task) -> bool:
        if runs is None:
            return Status.NOT_RUN in counts
        return not is_shard_done(runs, size, task.shard, task.shards)

    left = [x for _, x in latest if not (trouble or is_live(states[x])) and is_unfinished(x)]
    states |= _from_accounts([task for task in left if not states[task]])
    reasons = {task: _reason(task, states[task]) for task in left}
    for task in (task for _, task in latest if states[task] == client.HELD):
        reasons[task] = f"it is held, and waits until you call: scontrol release {task.job}"
    failures = {kind.name.lower(): count for kind, count in counts.items() if kind > Status.GOOD}
    tasks = [
        {
            "shard": f"{task.shard}/{task.shards}",
            "job": f"{task.job}_{task.index}",
            "state": "unknown" if trouble else states[task] if is_live(states[task]) else "ended",
            "log": str(task.log),
            "reason": reasons.get(task),
        }
        for _, task in latest
    ]
    return {
        "runs": sum(counts.values()),
        "done": counts.get(Status.GOOD, 0),
        "failed": sum(failures.values()),
        "missing": counts.get(Status.NOT_RUN, 0),
        "failures": failures,
        "stages": [stage._asdict() for stage in stages],
        "queue": dict(Counter(filter(is_live, states.values()))),
        "queue_error": trouble,
        "tasks": tasks,
    } | ({"damaged": damaged} if verify else {})


def _from_accounts(tasks: list[Task]) -> dict[Task, str]:
    found = {}
    for cluster in {task.cluster for task in tasks}:
        jobs = sorted({task.job for task in tasks if task.cluster == cluster})
        found |= {(cluster, x.job, x.index): x.state for x in client.accounted(jobs, cluster)}
    known = {task: found.get((task.cluster, task.job, task.index), "") for task in tasks}
    return {task: state for task, state in known.items() if state in client.ENDED}


def _reason(task: Task, state: str) -> str | None:
    """Why a task has ended before its work did. None if it seems to have ended well."""
    try:
        with task.log.open("rb") as file:
            file.seek(max(0, task.log.stat().st_size - LOG_TAIL))
            tail = file.read().decode(errors="replace")
    except OSError:
        return CAUSES.get(state, "it ended without a log: can its node write to that folder?")
    shown = next((found for sign, found in SIGNS.items() if re.search(sign, tail)), "")
    if cause := CAUSES.get(state) or CAUSES.get(shown):
        return cause
    last = "".join(tail.strip().splitlines()[-1:])
    if state == "completed" or re.match(r"Shard \S+ is done| *next |warning: ", last):
        return None
    return f"it failed: {last:.300}" if last else "it failed without a word"
