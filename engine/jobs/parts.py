"""The finished parts of a job whose store appears only at its end. They lie beside that store:

    OUT.zarr.parts/FINGERPRINT/STAGE/stage.json
    OUT.zarr.parts/FINGERPRINT/STAGE/FIRST-LAST.npz

A part is named by the units that it holds, and not by who made it. So any number of shards can go
on from it. Parts that an earlier release named FINGERPRINT-SHARDS/SHARD.npy are read too.
"""

import json
import re
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..common.files import drafted
from ..common.progress import Progress

Arrays = dict[str, np.ndarray]

HEADER = "stage.json"
PART_NAME = re.compile(r"(\d+)-(\d+)\.npz")
FINGERPRINT_LENGTH = 12


def share_of(units: int, index: int, shards: int) -> np.ndarray:
    """The units of one shard. They are consecutive, so that few batches are cut."""
    size, larger = divmod(units, shards)
    first = index * size + min(index, larger)
    return np.arange(first, first + size + (index < larger))


class StageParts:
    """The parts of one stage, which has so many `units`."""

    def __init__(self, folder: Path, units: int) -> None:
        self._folder = folder
        self._units = units

    def begin(self, title: str) -> None:
        if not (self._folder / HEADER).exists():
            with drafted(self._folder / HEADER) as draft:
                draft.write_text(json.dumps({"title": title, "units": self._units}))

    def ranges(self) -> list[range]:
        matches = (PART_NAME.fullmatch(path.name) for path in self._folder.glob("*.npz"))
        return [range(int(match[1]), int(match[2]) + 1) for match in matches if match]

    def is_done(self) -> np.ndarray:
        """By unit."""
        is_done = np.full(self._units, False)
        for units in self.ranges():
            is_done[units.start : units.stop] = True
        return is_done

    def save(self, units: range, arrays: Arrays) -> None:
        with drafted(self._path(units)) as draft, draft.open("wb") as file:
            np.savez(file, **arrays)  # pyright: ignore[reportArgumentType]

    def load(self, units: range) -> Arrays | None:
        """None if the part is gone, or is damaged and has therefore been removed."""
        try:
            with self._path(units).open("rb") as file, np.load(file) as archive:
                return dict(archive)
        except (FileNotFoundError, EOFError, ValueError, zipfile.BadZipFile):
            self.remove(units)
            return None

    def remove(self, units: range) -> None:
        self._path(units).unlink(missing_ok=True)

    def _path(self, units: range) -> Path:
        return self._folder / f"{units[0]}-{units[-1]}.npz"


class ReleasedPart(NamedTuple):
    """What one shard of an earlier release has finished."""

    shard: int
    shards: int
    path: Path

    def arrays(self) -> Iterator[np.ndarray]:
        with self.path.open("rb") as file:
            while file.peek(1):
                yield np.load(file)


class Parts:
    def __init__(self, out: Path, fingerprint: str) -> None:
        self._root = _root_of(out)
        self._name = fingerprint[:FINGERPRINT_LENGTH]

    def of_stage(self, name: str, units: int) -> StageParts:
        return StageParts(self._root / self._name / f"{name}-of-{units}", units)

    def released(self) -> list[ReleasedPart]:
        """Those of the number of shards that has come furthest."""
        by_folder = []
        for folder in sorted(self._root.glob(f"{self._name}-*")):
            shards = int(folder.name.rpartition("-")[2])
            paths = sorted(folder.glob("[0-9]*.npy"))
            by_folder.append([ReleasedPart(int(path.stem), shards, path) for path in paths])
        return max(by_folder, key=lambda parts: sum(1 / x.shards for x in parts), default=[])

    def clear(self) -> None:
        """For when the store has been written. Other scenarios' parts stay."""
        for folder in self._root.glob(f"{self._name}*"):
            shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            self._root.rmdir()


def stages_beside(out: Path) -> list[Progress]:
    """The stages that the latest job for `out` has begun, in their order."""
    begun = {}
    # The job may end, and clear its parts, while they are being read.
    with suppress(FileNotFoundError):
        for path in _root_of(out).glob(f"*/*/{HEADER}"):
            header = json.loads(path.read_text())
            done = int(StageParts(path.parent, header["units"]).is_done().sum())
            begun[path.stat().st_mtime_ns, path] = Progress(header["title"], done, header["units"])
    if not begun:
        return []
    latest_job = max(begun)[1].parents[1]
    return [begun[time, path] for time, path in sorted(begun) if path.parents[1] == latest_job]


def _root_of(out: Path) -> Path:
    out = out.resolve()
    return out.with_name(f"{out.name}.parts")
