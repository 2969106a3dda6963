"""Putting a store in place without ever harming what is already there."""

import json
import os
import platform
import re
import shutil
import time
import uuid
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from ..common.errors import InputError
from ..common.files import naming
from .attributes import FORMAT, FORMAT_VERSION

# Seconds after which a half-built store of another machine has no builder.
ABANDONED_AFTER = 86_400


def stored_attributes(path: Path) -> dict[str, Any] | None:
    """The attributes of the epibatch store at `path`, or None if there is no such store."""
    try:
        attributes = json.loads((path / "zarr.json").read_bytes())["attributes"]
        return attributes if attributes["format"] == FORMAT else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def checked_attributes(path: Path) -> dict[str, Any]:
    if (attributes := stored_attributes(path)) is None:
        is_damaged = (path / "status" / "zarr.json").exists() or (path / "estimate").is_dir()
        what = "is not an epibatch store" + ", or its zarr.json is damaged" * is_damaged
        raise InputError(f"{path} {what if path.exists() else 'does not exist'}")
    check_version(path, attributes)
    return attributes


def check_version(path: Path, attributes: dict[str, Any]) -> None:
    if attributes["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {attributes['format_version']}, and this release reads "
            f"up to {FORMAT_VERSION}. Upgrade epibatch."
        )


def can_reuse(path: Path, fingerprint: str, overwrite: bool) -> bool:
    """True if `path` holds this scenario's store, False if a new one may go there."""
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        folder = _nearest_folder(path)
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise InputError(f"{path} cannot be created: {folder} is not a writable folder")
        return False
    attributes = stored_attributes(path)
    if attributes is None:
        raise InputError(
            f"{path} exists and is not an epibatch store, so it is never replaced. "
            "Choose another path."
        )
    if overwrite:
        return False
    check_version(path, attributes)
    if attributes["fingerprint"] != fingerprint:
        raise another_scenario(path)
    return True


def another_scenario(path: Path) -> InputError:
    return InputError(
        f"{path} holds the results of another scenario, or of other input files. "
        "Choose another path, or replace it with --overwrite."
    )


def require_scenario(path: Path, fingerprint: str) -> None:
    """For a reader: what it has just read from `path` belongs to the store that it opened."""
    attributes = stored_attributes(path)
    if attributes is None or attributes["fingerprint"] != fingerprint:
        raise InputError(f"{path} has been replaced or removed since it was opened. Open it again.")


def clear_staging_dirs(path: Path) -> None:
    """Remove what a process left beside `path` when it was killed while building a store."""
    path = path.resolve()
    pattern = re.compile(rf"\.{re.escape(path.name)}\.([0-9a-f]{{8}}-(\d+)-)?[0-9a-f]{{32}}")
    if not path.parent.is_dir():
        return
    for entry in path.parent.iterdir():
        with suppress(OSError):
            if found := pattern.fullmatch(entry.name):
                is_ours = (found[1] or "").startswith(_host())
                is_old = time.time() - entry.stat().st_mtime > ABANDONED_AFTER
                if is_old or (is_ours and not psutil.pid_exists(int(found[2]))):
                    shutil.rmtree(entry)


def _host() -> str:
    return f"{zlib.crc32(platform.node().encode()):08x}"


def free_bytes(path: Path) -> int:
    return shutil.disk_usage(_nearest_folder(path)).free


def _nearest_folder(path: Path) -> Path:
    return next(parent for parent in path.resolve().parents if parent.exists())


def publish(path: Path, build: Callable[[Path], object], fingerprint: str, overwrite: bool) -> None:
    """Build a store beside `path` and rename it into place, so nobody sees it half made."""
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    clear_staging_dirs(path)
    staging_dir = path.with_name(f".{path.name}.{_host()}-{os.getpid()}-{uuid.uuid4().hex}")
    try:
        with naming(path):
            build(staging_dir / "new")
        if overwrite and stored_attributes(path):
            path.rename(staging_dir / "old")
        try:
            (staging_dir / "new").rename(path)
        except OSError:
            # Another process may have published the same store first, which is just as good.
            if not can_reuse(path, fingerprint, overwrite=False):
                raise
    finally:
        shutil.rmtree(staging_dir, ignore_errors=True)
