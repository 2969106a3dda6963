"""Finding, decoding and hashing the files that users give."""

import codecs
import hashlib
import os
from pathlib import Path

import platformdirs

from .errors import InputError


def cache_folder() -> Path:
    return platformdirs.user_cache_path("epibatch")


def data_folder() -> Path:
    return Path(os.environ.get("EPIBATCH_DATA") or cache_folder() / "data").expanduser()


def find_input(name: str, folder: Path) -> Path:
    """The file `name`: beside the scenario, else in the data folder."""
    for place in (folder, data_folder()):
        if (path := place / Path(name).expanduser()).is_file():
            return path
    fix = " Get it with: epibatch data lviv" if name == "lviv_city.csv" else ""
    raise InputError(
        f"no file {name!r} in {folder} or in the data folder {data_folder()} (EPIBATCH_DATA).{fix}"
    )


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError("no such file") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None


def decode(content: bytes) -> str:
    utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8 text. Save the file as UTF-8.") from None
    if "\0" in text:
        raise InputError("this is not UTF-8 text. Save the file as UTF-8.")
    return text


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
