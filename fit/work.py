"""Fits, backtests and plans as work for a job array. They follow `slurm.work.Work`."""

from pathlib import Path

from ..engine.common.errors import InputError
from ..engine.io.inputs import Inputs
from ..engine.scenario.scenario import Scenario
from ..engine.store import publish
from .control.goal import Goal
from .forecasting.backtest import Backtest
from .likelihood.problem import FitSetup
from .storing.shards import Parts


class WholeWork:
    """Work whose store appears only when it is done. Its `pieces` are a count and their name."""

    def __init__(
        self,
        words: list[str],
        scenario: Scenario,
        read: tuple[Inputs, str],
        pieces: tuple[int, str],
        out: Path,
        overwrite: bool,
    ) -> None:
        (self.verb, *self.flags), (inputs, self.fingerprint) = words, read
        self._pieces, self._out = pieces, out
        self.files = inputs.paths | scenario.own_files
        if overwrite and out.exists():
            raise InputError(f"submitted work ends later, so it replaces nothing: move {out} away")
        self._done = publish.can_reuse(out, self.fingerprint, overwrite=False)

    def prepare(self, shards: int, memory: int | None) -> None:
        """There is no store yet."""

    def unfinished(self, shards: int) -> list[int]:
        count, name = self._pieces
        if shards > count:
            raise InputError(f"{shards:,} tasks are more than the {name.format(f'{count:,}')}")
        # With every part in and no store, any one task concludes the work.
        return [] if self._done else Parts(self._out, self.fingerprint, shards).missing() or [0]


def fit_work(scenario: Scenario, out: Path, overwrite: bool) -> WholeWork:
    setup = FitSetup(scenario).alone()
    read, pieces = (setup.inputs, setup.fingerprint), (setup.fit.starts, "fit's {} starts")
    return WholeWork(["fit"], scenario, read, pieces, out, overwrite)


def backtest_work(
    scenario: Scenario, origins: str, horizon: int, every: int, out: Path, overwrite: bool
) -> WholeWork:
    first, _, last = origins.partition(":")
    plan = Backtest(scenario, first, last, horizon, every)
    words = ["forecast", f"--backtest={origins}", f"--horizon={horizon}", f"--every={every}"]
    pieces = len(plan.batch.origins), "backtest's {} origins"
    return WholeWork(words, scenario, (plan.inputs, plan.fingerprint), pieces, out, overwrite)


def plan_work(scenario: Scenario, out: Path, overwrite: bool) -> WholeWork:
    goal = Goal(scenario)
    read, pieces = (goal.inputs, goal.fingerprint), (goal.plans, "{} starts of all the points")
    return WholeWork(["optimise"], scenario, read, pieces, out, overwrite)
