"""What the shards of some work have finished, kept beside its store until all are in."""

from pathlib import Path

import numpy as np

from ...engine.common.files import drafted


class Parts:
    def __init__(self, out: Path, fingerprint: str, shards: int) -> None:
        out = out.resolve()
        self._folder = out.with_name(f"{out.name}.parts") / f"{fingerprint[:12]}-{shards}"
        self._shards = shards

    def missing(self) -> list[int]:
        return [index for index in range(self._shards) if not self._path(index).exists()]

    def save(self, index: int, *arrays: np.ndarray) -> None:
        """One after another in one file."""
        with drafted(self._path(index)) as draft, draft.open("wb") as file:
            for array in arrays:
                np.save(file, array)

    def joined(self) -> list[np.ndarray]:
        """Each of the arrays, over all the shards in turn."""
        found = []
        for path in map(self._path, range(self._shards)):
            with path.open("rb") as file:
                found.append([])
                while file.peek(1):
                    found[-1].append(np.load(file))
        return [np.concatenate(pieces) for pieces in zip(*found, strict=True)]

    def _path(self, index: int) -> Path:
        return self._folder / f"{index}.npy"
