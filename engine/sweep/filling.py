"""A sweep's store once it exists: filling its blocks, and checking them."""

import json
from contextlib import ExitStack, closing
from pathlib import Path
from typing import IO, Any

import numpy as np
import zarr
from zarr.core.buffer.cpu import Buffer

from ...kernels.compartmental.system import Status
from ..common.locks import locked
from ..simulators.base import Results
from ..store.chunks import EVERY_CHUNK, ChunkLayout, content_of
from ..store.damage import STATUS, CheckedStore, Inspection
from ..store.folder import Folder
from ..store.publish import checked_attributes, clear_staging_dirs
from ..store.seals import seal_key, write_seal
from .resuming import require_same_sweep, signed
from .sweep import Sweep
from .writer import coordinates

ROOT = "zarr.json"


class SweepStore:
    """An existing sweep, open for its blocks to be filled.

    It writes only to the folder that it has opened. If another store takes that one's path, the
    next write raises an InputError.
    """

    def __init__(self, location: Path | dict[str, Any], sweep: Sweep) -> None:
        self._sweep = sweep
        self._locks: IO[bytes] | None = None
        self._inspection: Inspection | None = None
        with ExitStack() as opened:
            if isinstance(location, Path):
                self._location = opened.enter_context(closing(Folder(location)))
                self._inspection = self._inspected(self._location)
                self._locks = opened.enter_context(_open_locks(location))
            else:
                self._location = location
            names = (*sweep.problem.variables, STATUS)
            self._layouts = {name: ChunkLayout.read(self._location, name) for name in names}
            # The store's own block size holds, whichever machine created it.
            (self.block_size,) = self._layouts[STATUS].chunk
            (self._blocks,) = self._layouts[STATUS].grid
            if isinstance(location, Path) and self._locks:
                _clear_drafts(location, self._locks, self._blocks)
            self.close = opened.pop_all().close

    def _inspected(self, folder: Folder) -> Inspection:
        """Checks whose the store is, and writes any coordinate again that it has lost."""
        attributes = checked_attributes(folder.path)
        folder.require_in_place()
        require_same_sweep(folder.path, attributes, self._sweep)
        inspection = Inspection(folder.path, attributes)
        lost = inspection.lost_coordinates()
        if not lost:
            return inspection
        for name, _, values, _, first in coordinates(self._sweep):
            if any(key.startswith(f"{name}/") for key in lost):
                folder.require_in_place()
                array = zarr.open_array(store=folder.path, path=name, mode="r+", zarr_format=3)
                array.with_config(EVERY_CHUNK)[first : first + len(values)] = values
        return inspection

    def require_in_place(self) -> None:
        if isinstance(self._location, Folder):
            self._location.require_in_place()

    @property
    def attrs(self) -> dict[str, Any]:
        return self._root()["attributes"]

    def sign(self) -> None:
        """Note this release, device and method among those that have written to the store."""
        with locked(self._locks, self._blocks):
            root = self._root()
            attributes = signed(root["attributes"], self._sweep, self._runs_done)
            if attributes == root["attributes"]:
                return
            content = json.dumps(root | {"attributes": attributes}, indent=2).encode()
            if isinstance(self._location, Folder):
                self._location.write(ROOT, content)
            else:
                self._location[ROOT] = Buffer.from_bytes(content)

    def status(self, block: range) -> np.ndarray:
        return self._chunk(STATUS, block.start // self.block_size)[: len(block)]

    def write(self, runs: np.ndarray, results: Results) -> None:
        """Write runs of one block. Status goes last: a run is never marked without its data."""
        block = int(runs[0]) // self.block_size
        # Writing part of a block rewrites its files, which would undo another process's part.
        with locked(self._locks, block):
            checksums = {}
            for name in self._sweep.problem.variables:
                checksums |= self._write_chunk(name, block, runs, results.values[name])
            if isinstance(self._location, Folder):
                write_seal(self._location, block, self._sweep.attrs["fingerprint"], checksums)
            self._write_chunk(STATUS, block, runs, results.status)
        self.require_in_place()

    def _write_chunk(
        self, name: str, block: int, runs: np.ndarray, values: np.ndarray
    ) -> dict[str, bytes]:
        """Gives the chunk's checksum, by its key."""
        if len(runs) < self.block_size:
            whole = self._chunk(name, block).copy()
            whole[runs % self.block_size] = values
            values = whole
        key = self._layouts[name].key(name, block)
        return {key: self._layouts[name].write(self._location, key, values)}

    def _root(self) -> dict[str, Any]:
        try:
            return json.loads(content_of(self._location, ROOT))
        except FileNotFoundError:
            self.require_in_place()
            raise

    def _runs_done(self) -> np.ndarray:
        status = np.concatenate([self._chunk(STATUS, block) for block in range(self._blocks)])
        return np.flatnonzero(status[: self._sweep.design.size])

    def _chunk(self, name: str, block: int) -> np.ndarray:
        layout = self._layouts[name]
        key = layout.key(name, block)
        try:
            content = content_of(self._location, key)
        except FileNotFoundError:
            return layout.empty()
        if self._inspection and (fault := layout.fault(content)):
            raise self._inspection.error({key: fault})
        return layout.decoded(content)


def _open_locks(path: Path) -> IO[bytes]:
    """A lock for each block, and after them one for the attributes.

    Any file of the store will do; one more would make xarray warn.
    """
    return (path / STATUS / "zarr.json").open("r+b")


def _clear_drafts(path: Path, locks: IO[bytes], blocks: int) -> None:
    """Zarr writes each file under another name first, and a kill leaves that draft behind."""
    for draft in list(path.rglob("*.partial")):
        _, *inner = draft.relative_to(path).parts
        # Once its block's lock is free, a draft that was being written is gone.
        with locked(locks, int(inner[1].partition(".")[0]) if len(inner) > 1 else blocks):
            draft.unlink(missing_ok=True)


def verify(path: Path) -> dict[str, str]:
    """Read every file, and give the faults. A sweep's damaged blocks are marked as not run."""
    inspection = Inspection(path, checked_attributes(path))
    faults = inspection.faults(thorough=True)
    clear_staging_dirs(path)
    if not inspection.is_sweep or inspection.unreadable:
        if faults:
            raise inspection.error(faults)
        return faults
    with _open_locks(path) as locks:
        _clear_drafts(path, locks, inspection.layouts[STATUS].grid[0])
        for key in faults:
            if (block := inspection.block_of(key)) is None:
                (path / key).unlink(missing_ok=True)
                continue
            with locked(locks, block):
                for name in (STATUS, *inspection.results):
                    (path / inspection.layouts[name].key(name, block)).unlink(missing_ok=True)
                (path / seal_key(block)).unlink(missing_ok=True)
    return faults


def stored_status(path: Path) -> tuple[np.ndarray, int]:
    """The status of each run of a store, and its block size."""
    inspection = Inspection(path, checked_attributes(path))
    inspection.lost_coordinates()
    array = zarr.open_array(CheckedStore.of(inspection), path=STATUS, mode="r", zarr_format=3)
    return np.asarray(array[:]), array.chunks[0]


def tally(status: np.ndarray) -> dict[Status, int]:
    return {kind: count for kind in Status if (count := int(np.count_nonzero(status == kind)))}
