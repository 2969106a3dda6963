"""A fit as work for a job array."""

from pathlib import Path

from ..engine.common.errors import InputError
from ..engine.scenario.scenario import Scenario
from ..engine.store import publish
from .likelihood.problem import FitSetup
from .shards import Parts


class FitWork:
    """Follows `slurm.work.Work`."""

    verb = "fit"

    def __init__(self, scenario: Scenario, out: Path, overwrite: bool) -> None:
        self._setup, self._out = FitSetup(scenario), out
        self.fingerprint = self._setup.fingerprint
        self.files = self._setup.inputs.paths | scenario.model_files
        if overwrite and out.exists():
            raise InputError(f"a submitted fit ends later, so it replaces nothing: move {out} away")
        self._done = publish.can_reuse(out, self.fingerprint, overwrite=False)

    def prepare(self, shards: int, memory: int | None) -> None:
        """A fit's store appears only when the fit is done."""

    def unfinished(self, shards: int) -> list[int]:
        if shards > (starts := self._setup.fit.starts):
            raise InputError(f"{shards:,} tasks are more than the fit's {starts:,} starts")
        # With every part in and no store, any one task concludes the fit.
        return [] if self._done else Parts(self._out, self.fingerprint, shards).missing() or [0]
