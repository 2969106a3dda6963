"""The starts of a fit that shards have finished, kept beside its store until all are in."""

from pathlib import Path

import numpy as np

from ..engine.common.files import drafted


class Parts:
    def __init__(self, out: Path, fingerprint: str, shards: int) -> None:
        out = out.resolve()
        self._folder = out.with_name(f"{out.name}.parts") / f"{fingerprint[:12]}-{shards}"
        self._shards = shards

    def missing(self) -> list[int]:
        return [index for index in range(self._shards) if not self._path(index).exists()]

    def save(self, index: int, positions: np.ndarray) -> None:
        with drafted(self._path(index)) as draft:
            np.save(draft, positions)

    def positions(self) -> np.ndarray:
        return np.concatenate([np.load(self._path(index)) for index in range(self._shards)])

    def _path(self, index: int) -> Path:
        return self._folder / f"{index}.npy"
