"""Work that can be spread over an array."""

from pathlib import Path
from typing import Protocol

from ..engine.scenario.scenario import Scenario
from ..engine.store import publish
from ..engine.sweep import runner
from ..engine.sweep.blocks import blocks_of
from ..engine.sweep.filling import stored_status


class Work(Protocol):
    # The command that each task runs.
    verb: str
    flags: list[str]
    fingerprint: str
    # All that the scenario reads, by the names under which it asks.
    files: dict[str, Path]

    def prepare(self, shards: int, memory: int | None) -> None:
        """Get the store ready. `memory` is that of one worker, if it is known."""

    def unfinished(self, shards: int) -> list[int]: ...


class SweepWork:
    verb = "run"
    flags: list[str] = []

    def __init__(self, scenario: Scenario, out: Path, overwrite: bool) -> None:
        self._plan = plan = runner.checked_plan(scenario, out, overwrite)
        self._out, self._overwrite = out, overwrite
        self.fingerprint = plan.attrs["fingerprint"]
        self._stored = publish.can_reuse(out, self.fingerprint, overwrite)
        self.files = plan.inputs.paths
        for one in (scenario, *(problem.scenario for problem in plan.problems)):
            self.files |= one.own_files

    def prepare(self, shards: int, memory: int | None) -> None:
        runner.prepare_store(self._plan, self._out, self._overwrite, shards, memory)
        self._stored = True

    def unfinished(self, shards: int) -> list[int]:
        runs = self._plan.design.size
        if not self._stored:
            return list(range(min(shards, -(-runs // self._plan.block_size(shards)))))
        status, size = stored_status(self._out)
        return [
            index
            for index in range(shards)
            if not all(
                status[block.start : block.stop].all()
                for block in blocks_of(runs, size, index, shards)
            )
        ]
