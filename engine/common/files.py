"""Finding, reading, hashing and replacing files."""

import hashlib
import itertools
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import platformdirs

from .errors import InputError
from .formatting import size_text

MAX_BYTES = 500_000_000
MAX_FILES = 50_000


def cache_folder() -> Path:
    return platformdirs.user_cache_path("epibatch")


def data_folder() -> Path:
    return Path(os.environ.get("EPIBATCH_DATA") or cache_folder() / "data").expanduser()


def find_input(name: str, folder: Path) -> Path:
    """The file `name`: beside the scenario, else in the data folder."""
    for place in (folder, data_folder()):
        path = place / os.path.expanduser(name)
        if name and (os.path.exists(path) or (is_pattern(Path(name)) and members(path))):
            return path
    fix = " Get it with: epibatch data lviv" if name == "lviv_city.csv" else ""
    raise InputError(
        f"no file {name!r} in {folder} or in the data folder {data_folder()} (EPIBATCH_DATA).{fix}"
    )


def is_pattern(path: Path) -> bool:
    return bool(re.search(r"[*?]", str(path))) and not os.path.exists(path)


def members(path: Path) -> dict[str, Path]:
    """The files of a folder or of a pattern, by their names within it and in order."""
    base = next(x for x in (path, *path.parents) if not is_pattern(x))
    found = base.rglob("*") if base == path else base.glob(str(path.relative_to(base)))
    if base == path and path.resolve() == Path(path.resolve().anchor):
        raise InputError("this is the top of the file system, and no folder of data")
    entries = list(itertools.islice(found, MAX_FILES + 1))
    if len(entries) > MAX_FILES:
        raise InputError(f"{path.name} has more than {MAX_FILES:,} files, which is the limit")
    return {x.relative_to(base).as_posix(): x for x in sorted(entries) if os.path.isfile(x)}


def is_many(path: Path) -> bool:
    return path.is_dir() or is_pattern(path)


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
def naming(path: Path) -> Iterator[None]:
    """An error of the disk names `path`. A failed write names no file, or only a hidden draft."""
    try:
        yield
    except OSError as error:
        if error.errno is None or isinstance(error, FileNotFoundError):
            raise
        raise OSError(error.errno, error.strerror, str(path)) from error


@contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """A file to write, which takes the place of `path` only once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.{path.name}")
    try:
        with naming(path):
            yield draft
            draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def sha256(path: Path) -> str:
    """Of a folder, the hash covers the names and the contents of all its files."""
    if is_many(path):
        listing = "".join(f"{name} {sha256(file)}\n" for name, file in members(path).items())
        return hashlib.sha256(listing.encode()).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
