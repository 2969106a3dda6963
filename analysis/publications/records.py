"""Crossref's records, one at a time, from the files that people save them in."""

import codecs
import io
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from zlib_ng import gzip_ng

from ...engine.common.errors import InputError
from ...engine.common.files import is_many, members
from ...engine.io.archives import DAMAGED

# In characters. An article with five thousand authors has a tenth of this.
MAX_RECORD = 20_000_000
PIECE = 1 << 20
SUFFIXES = {".json", ".jsonl", ".ndjson"}
NO_SPACE = re.compile(r"[^ \t\r\n]")

# The line on which a record begins, and the record.
Records = Iterator[tuple[int, Any]]


def files_of(path: Path) -> tuple[dict[str, Path], list[str]]:
    """By name; and the other files of a folder."""
    if not is_many(path):
        if not path.is_file():
            raise InputError(f"{path}: no such file")
        return {str(path): path}, []
    files = {name: x for name, x in members(path).items() if not x.name.startswith(".")}
    found = {name: x for name, x in files.items() if SUFFIXES & {*map(str.lower, x.suffixes)}}
    if not found:
        raise InputError(f"{path}: it holds no file that ends in {', '.join(sorted(SUFFIXES))}")
    return found, [name for name in files if name not in found]


def records_in(path: Path) -> Records:
    """JSON lines, a list, a reply of the REST API or a file of the public dump; gzipped or not."""
    try:
        with path.open("rb") as raw:
            file: Any = gzip_ng.open(raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw
            is_wide = file.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
            with io.TextIOWrapper(file, "utf-16" if is_wide else "utf-8-sig") as text:
                yield from _Reader(text).everything()
    except UnicodeError:
        raise InputError("it is not UTF-8 text") from None
    except RecursionError:
        raise InputError("it is nested many hundred levels deep") from None
    except DAMAGED as error:
        raise InputError(f"cannot be read: {error}") from None


class _Reader:
    """Steps through the brackets around the records, and leaves each record to `json`."""

    def __init__(self, file: IO[str]) -> None:
        self._file, self._text, self._at, self._has_ended = file, "", 0, False
        # The line that holds the character at `_counted`, and the characters before `_text`.
        self._line, self._counted, self._dropped = 1, 0, 0
        self._decoder = json.JSONDecoder()

    def everything(self) -> Records:
        while self._next():
            yield from self._list() if self._next() == "[" else self._item()

    @property
    def line(self) -> int:
        self._line += self._text.count("\n", self._counted, self._at)
        self._counted = self._at
        return self._line

    def _fill(self, size: int) -> None:
        """Have so many characters ahead, if the file has them."""
        if len(self._text) - self._at < size and not self._has_ended:
            self._line, more = self.line, self._file.read(max(size, PIECE))
            self._dropped += self._at
            self._text, self._at, self._counted = self._text[self._at :] + more, 0, 0
            self._has_ended = not more

    def _next(self) -> str:
        """The next character that is no space, or none at the end."""
        began = self._dropped + self._at
        while True:
            self._fill(PIECE // 4)
            self._at = (
                found.start()
                if (found := NO_SPACE.search(self._text, self._at))
                else len(self._text)
            )
            if self._at < len(self._text) or self._has_ended:
                return self._text[self._at : self._at + 1]
            self._check_size(began, self.line)

    def _check_size(self, began: int, line: int, more: int = 0) -> None:
        if self._dropped + self._at + more - began > MAX_RECORD:
            raise InputError(f"line {line}: a record may have {MAX_RECORD:,} characters at most")

    def _take(self, allowed: str, line: int) -> str:
        if not (found := self._next()) or found not in allowed:
            seen = f"line {self.line} has {found!r}" if found else "the file ends"
            raise InputError(f"line {line}: not valid JSON: {seen} in place of {allowed[0]!r}")
        self._at += 1
        return found

    def _value(self, line: int) -> Any:
        self._next()
        while True:
            try:
                value, self._at = self._decoder.raw_decode(self._text, self._at)
                return value
            except RecursionError:
                raise InputError(f"line {line}: it is nested many hundred levels deep") from None
            except ValueError as error:
                cause, place = getattr(error, "msg", str(error)), getattr(error, "pos", 0)
                is_cut = cause.startswith("Unterminated") or place > len(self._text) - 16
                if self._has_ended or not is_cut:
                    raise InputError(f"line {line}: not valid JSON: {cause:.80}") from None
            self._check_size(self._dropped + self._at, line, ahead := len(self._text) - self._at)
            self._fill(2 * ahead)

    def _list(self) -> Records:
        self._take("[", line := self.line)
        while self._next() != "]":
            line = self.line
            yield from self._item()
            if self._next() != "]":
                self._take(",", line)
        self._at += 1

    def _item(self) -> Records:
        """A record, or a reply or a dump with its records."""
        line = self.line
        if self._next() != "{":
            self._value(line)
            raise InputError(f"line {line}: this is no record of a work, which begins with a {{")
        try:
            value, end = self._decoder.raw_decode(self._text, self._at)
        except (ValueError, RecursionError):
            value, end = None, self._at
        if value is None or "message" in value or "items" in value or end - self._at > MAX_RECORD:
            yield from self._by_its_keys(line)
        else:
            self._at = end
            yield line, value

    def _by_its_keys(self, line: int) -> Records:
        """For what is long or broken, or holds other records."""
        found, is_record, began = {}, True, self._dropped + self._at
        self._take("{", line)
        while True:
            if self._next() != '"':
                self._take('"', line)
            key = self._value(line)
            self._take(":", line)
            if (key, self._next()) in (("items", "["), ("message", "{")):
                yield from self._list() if key == "items" else self._item()
                is_record, began = False, self._dropped + self._at
            else:
                found[key] = self._value(line)
                self._check_size(began, line)
            if self._take(",}", line) == "}":
                break
        if found.get("status", "ok") != "ok" and "DOI" not in found:
            raise InputError(
                f"line {line}: this reply of Crossref has the status {found['status']!r:.40}"
            )
        if is_record:
            yield line, found
