"""SLURM's own commands. None of them goes through a shell."""

import re
import shutil
import subprocess
from collections.abc import Mapping, Sequence

DEFAULT_MAX_ARRAY_SIZE = 1001


def available() -> bool:
    return shutil.which("sbatch") is not None


def _call(words: Sequence[str], environment: Mapping[str, str] | None = None) -> str:
    try:
        done = subprocess.run(
            words, capture_output=True, text=True, errors="replace", check=False, env=environment
        )
    except FileNotFoundError:
        raise OSError(f"{words[0]} was not found: this needs a machine with SLURM") from None
    if done.returncode:
        raise OSError(f"{words[0]} failed: {done.stderr.strip()}")
    return done.stdout


def max_array_size() -> int:
    found = re.search(
        r"^MaxArraySize\s*=\s*(\d+)", _call(["scontrol", "show", "config"]), re.MULTILINE
    )
    if found and not int(found[1]):
        raise OSError("this cluster has job arrays switched off (MaxArraySize = 0)")
    return int(found[1]) if found else DEFAULT_MAX_ARRAY_SIZE


def submit(words: Sequence[str], environment: Mapping[str, str]) -> str:
    """The job's id. On a federation, sbatch prints the cluster's name after it.

    The job inherits the whole `environment`.
    """
    return _call(words, environment).split()[-1].partition(";")[0]


def queue() -> dict[tuple[str, int], str]:
    """The state of each of this user's array tasks that has not ended, by job id and index.

    This asks squeue, since sacct fails where accounting is off.
    """
    listed = _call(
        ["squeue", "--me", "--all", "--array", "--noheader", "--name=epibatch", "--format=%F %K %T"]
    )
    rows = (line.split() for line in listed.splitlines())
    return {(job, int(index)): state.lower() for job, index, state in rows if index.isdecimal()}


def requeue(job: str) -> None:
    _call(["scontrol", "requeue", job])
