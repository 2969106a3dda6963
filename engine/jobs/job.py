"""A job: a sweep, a fit, a backtest or a plan, as the commands and SLURM see it."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Generic, TypeVar

from ..common.errors import InputError
from ..common.progress import Listener
from .runner import Runner

Result = TypeVar("Result")


class Job(ABC, Generic[Result]):
    """Work that has been checked, with its files read, and of which nothing has been computed.

    Its results go to the store `out`, or else stay in memory.
    """

    # The verb and the flags of the command that does it.
    command: list[str]
    fingerprint: str
    # All that its scenario reads, by the names under which it asks.
    files: dict[str, Path]
    out: Path | None
    overwrite: bool

    @abstractmethod
    def prepare(self, shards: int, memory: int | None) -> None:
        """Get the store ready for the tasks of an array. `memory` is that of one worker."""

    @abstractmethod
    def unfinished(self, shards: int) -> list[int]:
        """The shards that have work left."""

    @abstractmethod
    def run(self, runner: Runner) -> Result:
        """Do what is missing of the runner's shard."""


def run_job(job: Job[Result], listener: Listener, shard: tuple[int, int] | None = None) -> Result:
    return job.run(Runner(shard=checked_shard(shard, job.overwrite), listener=listener))


def checked_shard(shard: tuple[int, int] | None, overwrite: bool) -> tuple[int, int]:
    index, shards = shard or (0, 1)
    if not 0 <= index < shards:
        raise InputError(f"shard {index}/{shards}: I/N needs I from 0 to N - 1")
    if shards > 1 and overwrite:
        raise InputError("--overwrite with --shard would erase the other shards' work")
    return index, shards
