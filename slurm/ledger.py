"""What has been submitted for a store. It lies beside the store, with the scripts and logs."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..engine.common.locks import locked
from . import client
from .script import Array


class Task(NamedTuple):
    job: str
    index: int  # pyright: ignore[reportIncompatibleMethodOverride]
    shard: int
    shards: int
    log: Path
    cluster: str = ""
    # Of the work that it does. Empty in the ledgers of earlier releases.
    fingerprint: str = ""


def is_live(state: str) -> bool:
    return state not in ("", *client.ENDED)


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

    def record(
        self, comment: str, job: client.Job, array: Array, shards: int, fingerprint: str
    ) -> None:
        """Once before sbatch is called, without the job's id, and again with it."""
        entry = {"job": job.id, "cluster": job.cluster, "comment": comment, "shards": shards}
        entry["fingerprint"] = fingerprint
        with self._path.open("a") as file:
            # The new line ends whatever a kill has left of the last one.
            file.write(f"\n{json.dumps(entry | array._asdict())}\n")

    def _entries(self) -> list[dict[str, Any]]:
        entries = {}
        if self._path.exists():
            for line in self._path.read_text().splitlines():
                with suppress(json.JSONDecodeError):
                    entry = {"cluster": "", "fingerprint": ""} | json.loads(line)
                    entries[entry.get("comment", line)] = entry
        return list(entries.values())

    def tasks(self, found: Mapping[str, client.Job] | None = None) -> list[Task]:
        """From the first submitted to the last. `found` has jobs by their comment."""
        tasks = []
        for entry in self._entries():
            job = client.Job(entry["job"], entry["cluster"])
            # sbatch may have been obeyed though it never answered.
            job = job if job.id else (found or {}).get(entry["comment"], job)
            if job.id:
                for index in entry["indices"]:
                    log = self.folder / "logs" / f"{job.id}_{index}.log"
                    shard = entry["offset"] + index, entry["shards"]
                    tasks.append(
                        Task(job.id, index, *shard, log, job.cluster, entry["fingerprint"])
                    )
        return tasks

    def states(self) -> dict[Task, str]:
        """Each task's state, or "" if the controller has forgotten it."""
        clusters = {name for entry in self._entries() for name in entry["cluster"].split(",")}
        listed = [(name, task) for name in sorted(clusters) for task in client.queue(name)]
        found = {task.comment: client.Job(task.job, name) for name, task in listed}
        states = {(name, task.job, task.index): task.state for name, task in listed}
        return {x: states.get((x.cluster, x.job, x.index), "") for x in self.tasks(found)}

    def live(self) -> dict[Task, str]:
        """The tasks that are still in the queue, with their states."""
        return {task: state for task, state in self.states().items() if is_live(state)}
