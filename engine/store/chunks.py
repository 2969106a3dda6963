"""The chunks of a Zarr array as bytes: their codecs, and whole ones read and written directly.

Zarr passes each access through one event loop, at a millisecond each. That would bound a sweep of
cheap runs, and keep its workers from writing side by side.
"""

import json
import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
from numcodecs import Blosc, Zstd
from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec
from zarr.core.buffer.cpu import Buffer

from .folder import Folder

CHECKSUM_BYTES = 4
EVERY_CHUNK: Any = {"write_empty_chunks": True}
# What a new chunk passes through. The checksum comes last, and so covers all its bytes.
PLAIN, PACKED = (Crc32cCodec(),), (ZstdCodec(), Crc32cCodec())
# For long columns of numbers that count up or repeat.
SHUFFLED = (BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"), Crc32cCodec())
BLOSC = Blosc("lz4", 5, Blosc.SHUFFLE)

# A folder, or the dictionary behind a store in memory.
Location = Path | Folder | dict[str, Any]


class ChunkLayout(NamedTuple):
    """Of one array, from its zarr.json."""

    dims: list[str]
    chunk: list[int]
    # The chunks along each axis.
    grid: list[int]
    codecs: list[str]
    # None for text.
    dtype: np.dtype | None
    fill: Any

    @classmethod
    def read(cls, location: Location, name: str) -> "ChunkLayout":
        about = json.loads(content_of(location, f"{name}/zarr.json"))
        chunk, kind = about["chunk_grid"]["configuration"]["chunk_shape"], about["data_type"]
        grid = [
            -(-whole // max(part, 1)) for whole, part in zip(about["shape"], chunk, strict=True)
        ]
        codecs = [codec["name"] for codec in about["codecs"]]
        dtype = None if kind == "string" else np.dtype(kind).newbyteorder("<")
        return cls(
            about.get("dimension_names") or [], chunk, grid, codecs, dtype, about["fill_value"]
        )

    @property
    def length(self) -> int | None:
        """Of a chunk's file, unless that depends on what it holds."""
        if self.dtype is None or {"zstd", "blosc"} & {*self.codecs}:
            return None
        return self.dtype.itemsize * math.prod(self.chunk) + 4 * ("crc32c" in self.codecs)

    def key(self, name: str, block: int) -> str:
        return "/".join([name, "c", str(block), *"0" * (len(self.grid) - 1)])

    def fault(self, content: bytes) -> str:
        if "crc32c" in self.codecs:
            intact = len(content) > 4 and _checksum(content[:-4]) == content[-4:]
            return "" if intact else "does not match its checksum"
        try:
            self.decoded(content) if self.dtype else self._unpacked(content)
        except (RuntimeError, ValueError, MemoryError):
            return "is cut short or overwritten"
        return ""

    def _unpacked(self, content: bytes) -> Any:
        content = content[:-4] if "crc32c" in self.codecs else content
        return Zstd().decode(content) if "zstd" in self.codecs else content

    def decoded(self, content: bytes) -> np.ndarray:
        return np.frombuffer(self._unpacked(content), self.dtype).reshape(self.chunk)

    def empty(self) -> np.ndarray:
        return np.full(self.chunk, float(self.fill), self.dtype)

    def write(self, location: Folder | dict[str, Any], key: str, values: np.ndarray) -> bytes:
        """Gives the last four bytes of the file, which are its checksum if it has one."""
        data: Any = np.ascontiguousarray(values, self.dtype).reshape(-1).view(np.uint8)
        if packer := Zstd() if "zstd" in self.codecs else BLOSC if "blosc" in self.codecs else None:
            data = np.frombuffer(packer.encode(data.view(self.dtype)), np.uint8)
        if isinstance(location, dict):
            location[key] = Buffer.from_array_like(data)
            return b""
        checksum = _checksum(data) if "crc32c" in self.codecs else b""
        location.write(key, data.data, checksum)
        return checksum or data[-CHECKSUM_BYTES:].tobytes()


def content_of(location: Location, key: str) -> bytes:
    if isinstance(location, Path):
        return (location / key).read_bytes()
    if isinstance(location, Folder):
        return location.read(key)
    if key not in location:
        raise FileNotFoundError(key)
    return location[key].to_bytes()


def stored_checksum(path: Path) -> bytes:
    """What `ChunkLayout.write` gave for this chunk; nothing if the file is missing or too short."""
    try:
        with path.open("rb") as file:
            file.seek(-CHECKSUM_BYTES, os.SEEK_END)
            return file.read()
    except OSError:
        return b""


def _checksum(data: Any) -> bytes:
    return google_crc32c.value(data).to_bytes(4, "little")
