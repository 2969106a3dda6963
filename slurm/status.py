"""How far a store has come, and what the queue is doing about it."""

from collections import Counter
from pathlib import Path
from typing import Any

from ..engine.common.errors import InputError
from ..engine.store.publish import check_version, stored_attributes
from ..engine.sweep.writer import stored_status, tally
from ..kernels.compartmental.system import Status
from .ledger import Ledger


def status(out: Path) -> dict[str, Any]:
    """The keys are those of `epibatch status --json`."""
    ledger = Ledger(out)
    latest = {(task.shards, task.shard): task for task in ledger.tasks()}
    try:
        live, trouble = ledger.live(), None
    except OSError as error:
        live, trouble = {}, str(error)
    attributes = stored_attributes(out)
    if attributes is None and not latest:
        raise InputError(
            f"{out} {'is not an epibatch store' if out.exists() else 'does not exist'}"
        )
    if attributes:
        check_version(out, attributes)
    # A fit counts as one run, whose store appears when it is done.
    counts = {Status.GOOD if attributes else Status.NOT_RUN: 1}
    if attributes and attributes["kind"] == "sweep":
        counts = tally(stored_status(out)[0])
    failures = {kind.name.lower(): count for kind, count in counts.items() if kind > Status.GOOD}
    tasks = [
        {
            "shard": f"{task.shard}/{task.shards}",
            "job": f"{task.job}_{task.index}",
            "state": "unknown" if trouble else live.get(task, "ended"),
            "log": str(task.log),
        }
        for _, task in sorted(latest.items())
    ]
    return {
        "runs": sum(counts.values()),
        "done": counts.get(Status.GOOD, 0),
        "failed": sum(failures.values()),
        "missing": counts.get(Status.NOT_RUN, 0),
        "failures": failures,
        "queue": dict(Counter(live.values())),
        "queue_error": trouble,
        "tasks": tasks,
    }
