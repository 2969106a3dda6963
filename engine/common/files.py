"""Finding, reading, hashing and replacing files."""

import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import platformdirs

from .errors import InputError
from .formatting import size_text

MAX_BYTES = 500_000_000


def cache_folder() -> Path:
    return platformdirs.user_cache_path("epibatch")


def data_folder() -> Path:
    return Path(os.environ.get("EPIBATCH_DATA") or cache_folder() / "data").expanduser()


def find_input(name: str, folder: Path) -> Path:
    """The file `name`: beside the scenario, else in the data folder."""
    for place in (folder, data_folder()):
        if os.path.exists(path := place / os.path.expanduser(name)) and name:
            return path
    fix = " Get it with: epibatch data lviv" if name == "lviv_city.csv" else ""
    raise InputError(
        f"no file {name!r} in {folder} or in the data folder {data_folder()} (EPIBATCH_DATA).{fix}"
    )


def read_bytes(path: Path, limit: int = MAX_BYTES) -> bytes:
    try:
        if not path.is_file() and path.exists() and not path.is_dir() and not path.is_fifo():
            raise InputError("this is a device, not a file")
        if (size := path.stat().st_size) > limit:
            raise too_large(size, limit)
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError("no such file") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}") from None


def too_large(size: int | None, limit: int, unpacked: bool = False) -> InputError:
    what = f"{'unpacked, ' * unpacked}it has {size_text(size) if size else 'too many bytes'}"
    return InputError(f"{what}; the limit is {size_text(limit)}.")


@contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """A file to write, which takes the place of `path` only once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.{path.name}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def sha256(path: Path) -> str:
    """Of a folder, the hash covers the names and the contents of all its files."""
    if path.is_dir():
        files = sorted(file for file in path.rglob("*") if file.is_file())
        listing = "".join(f"{file.relative_to(path).as_posix()} {sha256(file)}\n" for file in files)
        return hashlib.sha256(listing.encode()).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
