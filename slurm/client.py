"""SLURM's own commands. None of them goes through a shell."""

import os
import re
import shutil
import subprocess
import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple

DEFAULT_MAX_ARRAY_SIZE = 1001
# Seconds: for one call, and between the tries of a call that a busy controller did not answer.
PATIENCE, PAUSES = 300, (1, 2, 4, 8, 16, 30)
BUSY = re.compile(
    r"timed out|unable to contact|temporarily un|try again|zero bytes were|standby mode"
    r"|connection (refused|reset)|communication \w+ failure|unexpected (message|missing socket)",
    re.IGNORECASE,
)
# These filter or reshape what the commands list.
FILTERS = ("SQUEUE_", "SACCT_", "SCONTROL_", "SLURM_CLUSTERS")
# A task in any other state is still in the queue.
ENDED = ("completed", "cancelled", "failed", "timeout", "out_of_memory", "node_fail", "boot_fail")
ENDED += ("deadline", "preempted")
HELD = "held"


class Busy(OSError):
    """The controller did not answer. It may have done what was asked all the same."""


class Job(NamedTuple):
    id: str
    # Empty for the cluster that the commands reach by themselves.
    cluster: str = ""


class Listed(NamedTuple):
    """A task as the controller knows it."""

    job: str
    index: int  # pyright: ignore[reportIncompatibleMethodOverride]
    state: str
    comment: str = ""


def available() -> bool:
    return shutil.which("sbatch") is not None


def _call(words: Sequence[str], environment: Mapping[str, str] | None = None) -> str:
    if environment is None:
        environment = {name: x for name, x in os.environ.items() if not name.startswith(FILTERS)}
    try:
        done = subprocess.run(
            words,
            capture_output=True,
            text=True,
            errors="replace",
            check=False,
            env=environment,
            timeout=PATIENCE,
        )
    except FileNotFoundError:
        raise OSError(f"{words[0]} was not found: this needs a machine with SLURM") from None
    except subprocess.TimeoutExpired:
        raise Busy(f"{words[0]} had no answer after {PATIENCE} s") from None
    if done.returncode:
        kind = Busy if BUSY.search(done.stderr) else OSError
        raise kind(f"{words[0]} failed: {done.stderr.strip()}")
    return done.stdout


def _patiently(words: Sequence[str], cluster: str = "") -> str:
    """For commands that do no harm if they are repeated."""
    words = [words[0], *([f"--clusters={cluster}"] if cluster else []), *words[1:]]
    for pause in PAUSES:
        try:
            return _call(words)
        except Busy:
            time.sleep(pause)
    return _call(words)


def chosen_clusters(environment: Mapping[str, str]) -> str:
    """Those that sbatch will choose from."""
    return environment.get("SBATCH_CLUSTERS") or environment.get("SLURM_CLUSTERS", "")


def max_array_size(clusters: str = "") -> int:
    """One more than the highest index that an array may have, if all below it are used too."""
    limits = []
    for cluster in [""] if clusters == "all" else clusters.split(","):
        config = _patiently(["scontrol", "show", "config"], cluster)
        size = re.search(r"^MaxArraySize\s*=\s*(\d+)", config, re.MULTILINE)
        tasks = re.search(r"^SchedulerParameters.*\bmax_array_tasks=(\d+)", config, re.MULTILINE)
        limits += [
            int(size[1]) if size else DEFAULT_MAX_ARRAY_SIZE,
            *([int(tasks[1])] if tasks else []),
        ]
    if not min(limits):
        raise OSError("this cluster has job arrays switched off (MaxArraySize = 0)")
    return min(limits)


def submit(words: Sequence[str], environment: Mapping[str, str], comment: str) -> Job:
    """The job inherits the whole `environment`. `words` must give it this unique `comment`.

    An sbatch that timed out may still have been obeyed, so the queue is searched before each new
    try.
    """
    tries = 0
    while True:
        try:
            # On a federation, sbatch prints the cluster's name after the id.
            return Job(*_call(words, environment).split()[-1].split(";"))
        except Busy:
            for pause in PAUSES[:4]:
                time.sleep(pause)
                for cluster in chosen_clusters(environment).split(","):
                    for task in queue(cluster):
                        if task.comment == comment:
                            return Job(task.job, cluster)
            if (tries := tries + 1) > len(PAUSES):
                raise


def queue(cluster: str = "") -> list[Listed]:
    """This user's array tasks, with those that have ended in the last minutes.

    This asks squeue, since sacct fails where accounting is off.
    """
    options = ["--me", "--all", "--array", "--noheader", "--name=epibatch", "--states=all"]
    listed = _patiently(["squeue", *options, "--format=%F %K %T %k %r"], cluster)
    tasks = []
    for line in listed.splitlines():
        job, index, state, comment, reason = [*line.split(maxsplit=4), *[""] * 5][:5]
        # Only its reason tells a held task from one that waits for its turn.
        is_held = state == "PENDING" and "held" in reason.lower()
        if state and index.isdecimal():
            tasks.append(Listed(job, int(index), HELD if is_held else state.lower(), comment))
    return tasks


def accounted(jobs: Sequence[str], cluster: str = "") -> list[Listed]:
    """The tasks of these jobs, as far as the cluster keeps accounts."""
    # Without --array, tasks that never began share one line.
    options = ["--allocations", "--array", "--noheader", "--parsable2", "--format=JobID,State"]
    options += [f"--clusters={cluster}"] if cluster else []
    try:
        listed = _call(["sacct", *options, f"--jobs={','.join(jobs)}"])
    except OSError:
        return []
    rows = re.findall(r"^(\d+)_(\d+)\|(\w+)", listed, re.MULTILINE)
    return [Listed(job, int(index), state.lower()) for job, index, state in rows]


def requeue(job: str) -> None:
    _patiently(["scontrol", "requeue", job])
