"""A job whose store is written whole, at its end: a fit, a backtest or a plan."""

from abc import abstractmethod
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from ..common import hardware
from ..common.errors import InputError
from ..common.printing import raise_warnings
from ..common.progress import listening
from ..store import publish
from ..store.attributes import StoreMetadata, as_attributes
from ..store.chunks import PACKED
from ..store.names import require_distinct_folders
from ..store.provenance import writer
from ..store.read import open_results
from .job import Job, run_job
from .parts import Parts, share_of
from .runner import SHARED, Runner, ShareDone


class Computed(NamedTuple):
    """A job's result, and what its store notes of how it was made."""

    dataset: xr.Dataset
    method: str
    backend: str


class WholeJob(Job[xr.Dataset | None]):
    """Its shards divide one stage, and the last to finish does the rest."""

    # How many units that stage has, and their name in a message.
    shared_units: int
    unit_name: str

    def __init__(self, out: str | Path | None, overwrite: bool) -> None:
        self.out = None if out is None else Path(out)
        self.overwrite = overwrite

    @abstractmethod
    def compute(self, runner: Runner) -> Computed: ...

    def prepare(self, shards: int, memory: int | None) -> None:
        """There is no store yet."""

    def unfinished(self, shards: int) -> list[int]:
        assert self.out
        if self.overwrite and self.out.exists():
            raise InputError(
                f"submitted work ends later, so it replaces nothing: move {self.out} away"
            )
        if shards > self.shared_units:
            raise InputError(
                f"{shards:,} tasks are more than the {self.shared_units:,} {self.unit_name}"
            )
        if self._stored() is not None:
            return []
        parts = Parts(self.out, self.fingerprint)
        is_done = parts.of_stage(SHARED, self.shared_units).is_done()
        for released in parts.released():
            is_done[share_of(self.shared_units, released.shard, released.shards)] = True
        shares = (share_of(self.shared_units, index, shards) for index in range(shards))
        missing = [index for index, share in enumerate(shares) if not is_done[share].all()]
        # With every part in and no store, any one task does the rest.
        return missing or [0]

    def run(self, runner: Runner) -> xr.Dataset | None:
        """The result, or None if other shards have yet to finish."""
        if (stored := self._stored()) is not None:
            return stored
        parts = None if self.out is None else Parts(self.out, self.fingerprint)
        try:
            with hardware.computing("float64"):
                result = self._finish(self.compute(replace(runner, parts=parts)))
        except ShareDone:
            result = self._stored()
        except FileNotFoundError:
            # Another shard may have finished, and cleared the folder that this one was writing to.
            result = self._stored()
            if result is None:
                raise
        if parts and result is not None:
            parts.clear()
        return result

    def result(self, progress: Any) -> xr.Dataset:
        """Do the whole job. `progress` is the argument of a public function."""
        with listening(progress) as listener:
            result = run_job(self, listener)
        assert result is not None
        return result

    def _stored(self) -> xr.Dataset | None:
        if self.out and publish.can_reuse(self.out, self.fingerprint, self.overwrite):
            return open_results(self.out).load()
        return None

    def _finish(self, computed: Computed) -> xr.Dataset:
        """Note how the result was made, pass on its warnings, and write it."""
        result = computed.dataset
        writers = [writer(computed.method, computed.backend)]
        result.attrs |= as_attributes(arrays=list(result.variables), writers=writers)
        if self.out:
            publish.publish(
                self.out, lambda path: _write(result, path), self.fingerprint, self.overwrite
            )
        # Last, since a user may have turned warnings into errors.
        raise_warnings(StoreMetadata(result).warnings)
        return result


def _write(result: xr.Dataset, path: Path) -> None:
    require_distinct_folders(path, map(str, result.variables))
    with_checksums = {name: {"compressors": PACKED} for name in result.variables}
    options: dict[str, Any] = {"zarr_format": 3, "consolidated": False, "write_empty_chunks": True}
    result.to_zarr(path, encoding=with_checksums, **options)  # pyright: ignore[reportArgumentType, reportCallIssue]
