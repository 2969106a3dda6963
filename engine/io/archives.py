"""Taking a file out of its gzip or zip wrapping, without letting it swell past the limit."""

import io
import zipfile
import zlib
from collections.abc import Callable
from typing import IO, Any

from zlib_ng import gzip_ng, zlib_ng

from ..common.errors import InputError, Undecided, unknown
from ..common.files import MAX_BYTES, too_large

DAMAGED: Any = (zipfile.BadZipFile, zlib.error, zlib_ng.error, OSError, EOFError, RuntimeError)
AT_ONCE = 4 << 20


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\3\4") and "xl/workbook.xml" in _archive(content).namelist()


def unpack(content: bytes, member: str | None = None, limit: int = MAX_BYTES) -> tuple[bytes, str]:
    """What is inside, and a word on the wrapping. A workbook stays whole."""
    try:
        if content.startswith(b"\x1f\x8b"):
            _check_size(int.from_bytes(content[-4:], "little"), content, limit)
            # zlib-ng reaches the limit several times sooner than the standard library does.
            return _inflate(lambda: gzip_ng.open(io.BytesIO(content)), limit), "gzipped"
        if content.startswith(b"PK\3\4") and not is_workbook(content):
            archive = _archive(content)
            entry = archive.getinfo(_chosen(archive.namelist(), member))
            if entry.file_size > limit:
                raise too_large(entry.file_size, limit, unpacked=True)
            return _inflate(lambda: archive.open(entry), limit), f"{entry.filename} in a zip"
    except DAMAGED as error:
        raise InputError(f"not a readable archive: {error}") from None
    return content, ""


def check_workbook(content: bytes) -> None:
    """zipfile reads no more of an entry than the size that it declares."""
    if (size := sum(entry.file_size for entry in _archive(content).infolist())) > MAX_BYTES:
        raise too_large(size, MAX_BYTES, unpacked=True)


def _check_size(declared: int, content: bytes, limit: int) -> None:
    # Deflate shrinks by 1032 at most. A larger claim is the end of a file that was cut short.
    if limit < declared < 1040 * len(content):
        raise InputError(f"{too_large(declared, limit, unpacked=True)} Or it was cut short.")


def _archive(content: bytes) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(io.BytesIO(content))
    except DAMAGED as error:
        raise InputError(f"not a readable archive: {error}") from None


def _chosen(names: list[str], member: str | None) -> str:
    files = [n for n in names if not (n.endswith(("/", ".DS_Store")) or n.startswith("__MACOSX/"))]
    if member is not None:
        if member not in files:
            raise unknown("member", member, files)
        return member
    if "mimetype" in files:
        raise InputError("OpenDocument files cannot be read. Save the sheet as .xlsx or CSV.")
    tables = [name for name in files if name.lower().endswith((".csv", ".tsv", ".xlsx"))] or files
    if len(tables) != 1:
        cause = f"the archive holds {len(tables)} files: {', '.join(tables)!s:.200}"
        raise Undecided(cause, "member", *tables[:1])
    return tables[0]


def _inflate(opened: Callable[[], IO[bytes] | Any], limit: int) -> bytes:
    """The size is counted first, since the one that an archive declares may be untrue."""
    size = 0
    with opened() as stream:
        while piece := stream.read(AT_ONCE):
            if (size := size + len(piece)) > limit:
                raise too_large(None, limit, unpacked=True)
    with opened() as stream:
        return stream.read()
