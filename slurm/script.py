"""The batch script of a job, and the arrays that it is submitted as."""

import shlex
import sys
from collections.abc import Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from ..engine.schema.slurm import SlurmSpec

TEMPLATE = Path(__file__).with_name("template.sbatch")
# Seconds before the time limit at which a task is told to wrap up.
WARNING = 180


# A variable of sbatch beats a line of the script. These would undo what every script relies on.
ALWAYS_OURS = (
    "JOB_NAME ARRAY_INX OUTPUT ERROR INPUT OPEN_MODE REQUEUE NO_REQUEUE SIGNAL WAIT COMMENT"
)
ALWAYS_OURS += " CPUS_PER_TASK CPUS_PER_GPU"
# These serve as defaults, unless the key of [slurm] is given.
OURS_IF_SET = {
    "partition": "PARTITION",
    "account": "ACCOUNT",
    "qos": "QOS",
    "time": "TIMELIMIT",
    "memory": "MEM_PER_NODE MEM_PER_CPU MEM_PER_GPU",
    "gpus": "GRES GPUS GPUS_PER_NODE GPUS_PER_TASK GPUS_PER_SOCKET",
}


def heeding_the_script(environment: Mapping[str, str], spec: SlurmSpec) -> dict[str, str]:
    """`environment` without what would override the script."""
    names = " ".join([ALWAYS_OURS, *(x for key, x in OURS_IF_SET.items() if getattr(spec, key))])
    # Inside another job, its memory would pass for the task's own.
    dropped = {f"SBATCH_{name}" for name in names.split()} | {
        "SLURM_MEM_PER_NODE",
        "SLURM_MEM_PER_CPU",
    }
    return {name: value for name, value in environment.items() if name not in dropped}


class Array(NamedTuple):
    # The shard of index 0.
    offset: int
    indices: list[int]

    def text(self, throttle: int | None) -> str:
        """As `--array` takes it."""
        runs = (
            [index for _, index in run]
            for _, run in groupby(enumerate(self.indices), lambda x: x[1] - x[0])
        )
        spans = (f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
        return ",".join(spans) + (f"%{throttle}" if throttle else "")


def arrays(shards: Sequence[int], max_array_size: int) -> list[Array]:
    groups = groupby(sorted(shards), lambda shard: shard - shard % max_array_size)
    return [Array(offset, [shard - offset for shard in group]) for offset, group in groups]


def script(spec: SlurmSpec, words: Sequence[str], scenario: Path, out: Path, tasks: int) -> str:
    options = {
        "cpus-per-task": spec.cpus,
        "partition": spec.partition,
        "account": spec.account,
        "qos": spec.qos,
        "time": spec.time,
        "mem": spec.memory,
        "gres": spec.gpus and f"gpu:{spec.gpus}",
    }
    words = [sys.executable, "-P", "-m", "epibatch.cli", *words, str(scenario), "-o", str(out)]
    return TEMPLATE.read_text().format(
        resources="\n".join(
            f"#SBATCH --{name}={value}" for name, value in options.items() if value
        ),
        warning=min(WARNING, max(1, limit // 4)) if (limit := seconds(spec.time)) else WARNING,
        setup="".join(f"{line}\n" for line in spec.setup),
        command=shlex.join([*words, "--device", "gpu" if spec.gpus else "cpu"]),
        tasks=tasks,
    )


def seconds(time: str | None) -> int:
    """A time limit in any of SLURM's forms, or 0 if there is none."""
    days, dash, clock = (time or "0").rpartition("-")
    parts = list(map(int, clock.split(":")))
    units = (3600, 60, 1) if dash or len(parts) == 3 else (60, 1)
    return 86400 * int(days or 0) + sum(
        part * unit for part, unit in zip(parts, units, strict=False)
    )


def memory_bytes(memory: str) -> int:
    """Without a letter, SLURM means megabytes."""
    return (
        int(memory) << 20
        if memory.isdecimal()
        else int(memory[:-1]) << 10 * ("KMGT".index(memory[-1]) + 1)
    )
