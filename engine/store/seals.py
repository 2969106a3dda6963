"""Whose a sweep's chunks are. Each block has a *seal*: its scenario, and its chunks' checksums.

A checksum alone shows that a chunk is whole, and not that it belongs where it lies.
"""

import json
from collections.abc import Mapping
from pathlib import Path

from .chunks import stored_checksum
from .folder import Folder


def seal_key(block: int) -> str:
    """Within an array's folder, where Zarr passes over what it does not know."""
    return f"status/seals/{block}"


def write_seal(
    folder: Folder, block: int, fingerprint: str, checksums: Mapping[str, bytes]
) -> None:
    """`checksums` are by the key of the chunk."""
    seal = {"fingerprint": fingerprint, "checksums": {key: x.hex() for key, x in checksums.items()}}
    folder.write(seal_key(block), json.dumps(seal).encode())


def foreign_chunks(
    path: Path, block: int, keys: list[str], fingerprint: str, must_be_sealed: bool
) -> list[str]:
    """Those of a block's chunks that its seal does not vouch for."""
    try:
        seal = json.loads((path / seal_key(block)).read_bytes())
        checksums = dict(seal["checksums"]) if seal["fingerprint"] == fingerprint else {}
    except FileNotFoundError:
        return keys if must_be_sealed else []
    except (ValueError, KeyError, TypeError):
        return keys
    return [key for key in keys if stored_checksum(path / key).hex() != checksums.get(key)]
