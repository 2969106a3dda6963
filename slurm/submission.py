"""Sending the unfinished shards of some work to the queue."""

import tempfile
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from ..engine.common.errors import InputError
from ..engine.jobs.job import Job
from ..engine.scenario import frozen
from ..engine.scenario.scenario import Scenario
from . import client
from .ledger import Ledger
from .script import Array, arrays, heeding_the_script, memory_bytes, script

MAX_TASKS = 10**6


class Outcome(NamedTuple):
    script: str
    # An sbatch command for each array, and the job that each became.
    commands: list[list[str]]
    jobs: list[str]
    sent: int
    queued: int


def submit(
    scenario: Scenario,
    work: Job,
    out: Path,
    tasks: int,
    overwrite: bool,
    dry_run: bool,
    environment: Mapping[str, str],
) -> Outcome:
    """A dry run writes nothing and sends nothing. Tasks get the `environment`."""
    if not 1 <= tasks <= MAX_TASKS:
        raise InputError(f"--tasks is {tasks:,}, but must be from 1 to {MAX_TASKS:,}")
    ledger, spec, out = Ledger(out), scenario.spec.slurm, out.resolve()
    if "\\" in ledger.log_pattern:
        raise InputError("SLURM cannot write logs to a path with a backslash; choose another")
    environment, clusters = (
        heeding_the_script(environment, spec),
        client.chosen_clusters(environment),
    )
    limit = (
        client.DEFAULT_MAX_ARRAY_SIZE
        if dry_run and not client.available()
        else client.max_array_size(clusters)
    )
    snapshot = ledger.folder / work.fingerprint[:12]
    text = script(spec, work.command, snapshot / frozen.NAME, out, tasks)
    path = ledger.folder / f"job-{uuid.uuid5(uuid.NAMESPACE_OID, ascii(text)).hex[:8]}.sbatch"

    def command(array: Array, after: str | None) -> list[str]:
        options = [f"--array={array.text(spec.throttle)}", f"--output={ledger.log_pattern}"]
        # A throttle holds within one array only, so throttled arrays go one after another.
        options += [f"--dependency=afterany:{after}"] if after and spec.throttle else []
        return ["sbatch", "--parsable", *options, str(path), str(array.offset)]

    def queued() -> set[int]:
        live = ledger.live()
        jobs = " ".join(dict.fromkeys(task.job for task in live))
        if {task.fingerprint for task in live} - {"", work.fingerprint}:
            raise InputError(
                f"tasks of another scenario are still in the queue for {out}. Choose another "
                f"path, wait, or end them with: scancel {jobs}"
            )
        if live and (overwrite or {task.shards for task in live} != {tasks}):
            raise InputError(
                f"earlier tasks, sent with --tasks {next(iter(live)).shards}, are still in "
                f"the queue. Submit as before, wait, or end them with: scancel {jobs}"
            )
        return {task.shard for task in live}

    # Refuse what is wrong before anything is written.
    waiting, needed = queued(), work.unfinished(tasks)
    if dry_run:
        planned = arrays(list(set(needed) - waiting), limit)
        commands = [
            command(array, "PREVIOUS_JOB" if number else None)
            for number, array in enumerate(planned)
        ]
        return Outcome(text, commands, [], len(set(needed) - waiting), len(waiting))

    with ledger.exclusive():
        # The queue is read before the store: a task that ends in between is then in one of them.
        waiting = queued()
        _freeze(snapshot, scenario, work)
        work.prepare(tasks, memory_bytes(spec.memory) // spec.cpus if spec.memory else None)
        needed = list(set(work.unfinished(tasks)) - waiting)
        path.write_text(text, errors="surrogateescape")
        commands, jobs = [], []
        previous = next((task.job for task in reversed(ledger.live())), None)
        for array in arrays(needed, limit):
            commands.append(command(array, jobs[-1] if jobs else previous))
            comment = f"epibatch-{uuid.uuid4().hex[:12]}"
            commands[-1].insert(1, f"--comment={comment}")
            ledger.record(comment, client.Job("", clusters), array, tasks, work.fingerprint)
            job = client.submit(commands[-1], environment, comment)
            ledger.record(comment, job, array, tasks, work.fingerprint)
            jobs.append(job.id)
    return Outcome(text, commands, jobs, len(needed), len(waiting))


def _freeze(snapshot: Path, scenario: Scenario, work: Job) -> None:
    if not snapshot.exists():
        with tempfile.TemporaryDirectory(dir=snapshot.parent) as staging_dir:
            frozen.freeze(Path(staging_dir, "new"), scenario.spec.document(), work.files)
            Path(staging_dir, "new").rename(snapshot)
