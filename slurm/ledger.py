"""What has been submitted for a store. It lies beside the store, with the scripts and logs."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from ..engine.common.locks import locked
from . import client
from .script import Array


class Task(NamedTuple):
    job: str
    index: int  # pyright: ignore[reportIncompatibleMethodOverride]
    shard: int
    shards: int
    log: Path


class Ledger:
    def __init__(self, out: Path) -> None:
        out = out.resolve()
        self.folder = out.with_name(f"{out.name}.jobs")
        self._path = self.folder / "submitted.jsonl"

    @property
    def log_pattern(self) -> str:
        """For sbatch, which reads % as the start of a placeholder."""
        return f"{str(self.folder).replace('%', '%%')}/logs/%A_%a.log"

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """Keeps two submissions from sending the same work."""
        (self.folder / "logs").mkdir(parents=True, exist_ok=True)
        with (self.folder / "lock").open("a") as file, locked(file, 0):
            yield

    def record(self, job: str, array: Array, shards: int) -> None:
        with self._path.open("a") as file:
            print(json.dumps({"job": job, "shards": shards, **array._asdict()}), file=file)

    def tasks(self) -> list[Task]:
        """From the first submitted to the last."""
        entries = (
            map(json.loads, self._path.read_text().splitlines()) if self._path.exists() else ()
        )
        return [
            Task(
                entry["job"],
                index,
                entry["offset"] + index,
                entry["shards"],
                self.folder / "logs" / f"{entry['job']}_{index}.log",
            )
            for entry in entries
            for index in entry["indices"]
        ]

    def live(self) -> dict[Task, str]:
        """The tasks that are still in the queue, with their states."""
        tasks = self.tasks()
        states = client.queue() if tasks else {}
        return {
            task: states[task.job, task.index] for task in tasks if (task.job, task.index) in states
        }
