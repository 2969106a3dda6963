"""Noticing chunks that are missing, cut short or changed. Zarr reads a missing one as NaN."""

import os
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

from zarr.storage import LocalStore

from ..common.errors import InputError
from ..common.formatting import counted
from .attributes import StoreMetadata
from .chunks import ChunkLayout
from .names import require_unmerged_folders
from .publish import require_scenario
from .seals import foreign_chunks

STATUS = "status"
# Format 1 left out a chunk that held only its fill value. These never do.
ALWAYS_FILLED = ("estimate", "draws", "parameter", "date", "time", "curve_", "observed_", "fitted_")


class Inspection:
    """Of the store at `path`. Faults are by file, relative to it."""

    def __init__(self, path: Path, attributes: dict[str, Any]) -> None:
        self.path, self.attrs = path, attributes
        self.is_sweep = attributes["kind"] == "sweep"
        self.results = StoreMetadata(self).results
        self.layouts: dict[str, ChunkLayout] = {}
        self.unreadable: dict[str, str] = {}
        require_unmerged_folders(path, StoreMetadata(self).arrays)
        names = {entry.name for entry in os.scandir(path) if entry.is_dir()}
        for name in sorted(names | {*StoreMetadata(self).arrays}):
            try:
                self.layouts[name] = ChunkLayout.read(path, name)
            except (OSError, ValueError, KeyError, TypeError):
                if name in StoreMetadata(self).arrays or (path / name / "c").exists():
                    self.unreadable[f"{name}/zarr.json"] = "is missing or cannot be read"

    def chunks(self, name: str) -> Iterator[str]:
        for place in product(*map(range, self.layouts[name].grid)):
            yield "/".join([name, "c", *map(str, place)])

    def block_of(self, key: str) -> int | None:
        """The block of runs that a chunk holds, if it is a result or a status."""
        name, _, *place = key.split("/")
        return (
            int(place[0]) if self.is_sweep and place and name in (STATUS, *self.results) else None
        )

    def is_due(self, key: str) -> bool:
        """Whether this chunk must exist. A block's status is written after its results."""
        name, is_first = key.partition("/")[0], self.attrs["format_version"] == 1
        if (block := self.block_of(key)) is not None:
            may_be_empty = name == STATUS or (is_first and "wave" in self.layouts[name].dims)
            return not may_be_empty and (self.path / STATUS / "c" / str(block)).exists()
        if is_first:
            return name != "replicate" if self.is_sweep else name.startswith(ALWAYS_FILLED)
        return True

    def fault(self, key: str, thorough: bool) -> str:
        """Unless `thorough`, a file that has the right length is not read."""
        layout, is_due = self.layouts[key.partition("/")[0]], self.is_due(key)
        try:
            length = (self.path / key).stat().st_size
            # Coordinates can be large. They are checked when they are read.
            is_large = layout.length is None and self.block_of(key) is None and length > 4
            if not thorough and (is_large or length == layout.length):
                return ""
            return layout.fault((self.path / key).read_bytes())
        except FileNotFoundError:
            return "is missing" if is_due else ""
        except OSError as error:
            return f"cannot be read ({error.strerror})"

    def faults(self, thorough: bool) -> dict[str, str]:
        keys = (key for name in self.layouts for key in self.chunks(name))
        faults = self.unreadable | {key: x for key in keys if (x := self.fault(key, thorough))}
        if thorough and self.is_sweep and not self.unreadable:
            faults |= self._foreign(spared={self.block_of(key) for key in faults})
        return faults

    def _foreign(self, spared: set[int | None]) -> dict[str, str]:
        """The results that another scenario has written, in blocks that count as done."""
        foreign = []
        for block in range(self.layouts[STATUS].grid[0]):
            if (
                block in spared
                or not (self.path / self.layouts[STATUS].key(STATUS, block)).exists()
            ):
                continue
            keys = [self.layouts[name].key(name, block) for name in self.results]
            must_be_sealed = self.attrs.get("sealed") == "true"
            foreign += foreign_chunks(
                self.path, block, keys, self.attrs["fingerprint"], must_be_sealed
            )
        return dict.fromkeys(foreign, "was not written for this scenario and block")

    def error(self, faults: dict[str, str]) -> InputError:
        key, fault = next(iter(faults.items()))
        more = f", and so for {counted(len(faults) - 1, 'other file')}" * (len(faults) > 1)
        return InputError(f"{self.path} is damaged: {key} {fault}{more}. {self.cure}")

    @property
    def cure(self) -> str:
        if self.is_sweep and not self.unreadable:
            return "To mend it, call `epibatch status --verify` on it, and then repeat `run`."
        return f"Repeat `{'run' if self.is_sweep else 'fit'}` with --overwrite."

    def lost_coordinates(self) -> list[str]:
        """The chunks that a sweep can write again from its scenario. Other damage is an error."""
        faults = self.faults(thorough=False)
        lost = [key for key in faults if self.block_of(key) is None and key not in self.unreadable]
        if others := {key: fault for key, fault in faults.items() if key not in lost}:
            raise self.error(others)
        return lost

    def require_whole(self) -> None:
        if faults := self.faults(thorough=False):
            raise self.error(faults)


class CheckedStore(LocalStore):
    """A store that names a damaged chunk, whenever it comes to be read."""

    inspection: Inspection

    @classmethod
    def of(cls, inspection: Inspection) -> "CheckedStore":
        store = cls(inspection.path, read_only=True)
        store.inspection = inspection
        return store

    def with_read_only(self, read_only: bool = False) -> "CheckedStore":
        return self

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        (name, *inner), about = key.split("/"), self.inspection
        is_chunk = name in about.layouts and inner[:1] == ["c"] and byte_range is None
        is_due = is_chunk and about.is_due(key)
        found = await super().get(key, prototype, byte_range)
        require_scenario(about.path, about.attrs["fingerprint"])
        if is_chunk:
            fault = (
                "is missing" * is_due
                if found is None
                else about.layouts[name].fault(found.to_bytes())
            )
            if fault:
                raise about.error({key: fault})
        return found
