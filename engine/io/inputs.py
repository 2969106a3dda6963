"""The files that a scenario reads, and what was made of each."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

from ..common.errors import InputError, Undecided
from ..common.files import MAX_BYTES, is_many, read_bytes
from ..schema.files import FileSpec
from . import objects
from .archives import unpack
from .encoding import decode
from .folders import tables_in

if TYPE_CHECKING:
    from .table import Table


class Source:
    def __init__(self, path: Path, spec: FileSpec) -> None:
        self.path, self.spec = path, spec.model_copy(update=objects.form_of(path))
        self._findings: list[str] = []
        self._table: Table | None = None
        self._size = 0

    @cached_property
    def content(self) -> bytes:
        content, wrapping = unpack(read_bytes(self.path), self.spec.member)
        self._findings += [wrapping] if wrapping else []
        return content

    @property
    def suffixes(self) -> set[str]:
        return {suffix.lower() for suffix in self.path.suffixes}

    def text(self) -> str:
        text, encoding = decode(self.content, self.spec.encoding)
        self._findings.append(encoding)
        return text

    def table(
        self,
        where: Mapping[str, Sequence[str]] | None = None,
        header: bool | None = True,
        loose: bool = False,
    ) -> "Table":
        files, others = tables_in(self.path) if is_many(self.path) else ({}, [])
        content = {name: partial(self._unpacked, x) for name, x in files.items()} or self.content
        # pandas is slow to import, and many scenarios have no table.
        from .table import Table

        self._table = Table(content, self.spec, where, header, loose)
        if others:
            self._table.findings["others"] = f"left out as no tables: {', '.join(others):.100}"
        return self._table

    def _unpacked(self, file: Path) -> bytes:
        content = unpack(read_bytes(file), self.spec.member, MAX_BYTES - self._size)[0]
        self._size += len(content)
        return content

    @property
    def findings(self) -> list[str]:
        if not self._table:
            return self._findings
        unread = ", ".join(self._table.unread)
        ignored = [f"ignored: {unread:.150}{'…' * (len(unread) > 150)}"] * bool(unread)
        return [*self._findings, *self._table.findings.values(), *ignored]

    @property
    def left_out(self) -> list[str]:
        return self._table.left_out if self._table else []


class Inputs:
    """`prefix` gives the key under which a file's settings stand."""

    def __init__(
        self,
        find: Callable[[str], Path],
        specs: Mapping[str, FileSpec],
        prefix: Callable[[str], str] = 'files."{}".'.format,
    ) -> None:
        self._find, self._specs, self._prefix = find, specs, prefix
        self.sources: dict[str, Source] = {}
        # Warnings about the scenario, beside those about its files.
        self.scenario_warnings: list[str] = []

    def follow(self, find: Callable[[str], Path], specs: Mapping[str, FileSpec]) -> None:
        """From now on, read for a scenario that has gained files."""
        self._find = find
        self._specs = specs

    @contextmanager
    def open(self, name: str) -> Iterator[Source]:
        """Errors raised inside name the file, and the setting that would decide a doubt."""
        spec = self._specs.get(name) or FileSpec()
        source = self.sources.setdefault(name, Source(self._find(name), spec))
        try:
            yield source
        except Undecided as doubt:
            raise InputError(f"{name}: {doubt.with_setting(self._prefix(name))}") from None
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        finally:
            # A sweep may hold thousands of these.
            vars(source).pop("content", None)

    @property
    def paths(self) -> dict[str, Path]:
        return {name: source.path for name, source in self.sources.items()}

    @property
    def summary(self) -> list[tuple[str, str]]:
        found = {name: source.findings for name, source in self.sources.items()}
        return [(name, "; ".join(findings)) for name, findings in found.items() if findings]

    @property
    def warnings(self) -> list[str]:
        found = [f"{n}: {note}." for n, source in self.sources.items() for note in source.left_out]
        return list(dict.fromkeys(found + self.scenario_warnings))
