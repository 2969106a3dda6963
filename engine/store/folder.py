"""A store's folder, held so that a writer can never reach another store that takes its path."""

import os
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..common.errors import InputError
from ..common.files import naming

# Windows has no handles on folders. There, a folder with an open file cannot be renamed at all.
HAS_HANDLES = os.open in os.supports_dir_fd


class Folder:
    """Files go by their keys, such as `I/c/0/0`. Close it when done."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._handle = os.open(path, os.O_RDONLY) if HAS_HANDLES else None

    def close(self) -> None:
        if self._handle is not None:
            os.close(self._handle)

    def read(self, key: str) -> bytes:
        with open(self._name(key), "rb", opener=self._opener) as file:
            return file.read()

    def write(self, key: str, *parts: Any) -> None:
        """A file appears under its name only once it is whole."""
        draft = self._name(f"{key}.{uuid.uuid4().hex}.partial")
        handle = self._handle
        try:
            with naming(self.path / key):
                for parent in reversed(Path(key).parents[:-1]):
                    with suppress(FileExistsError):
                        os.mkdir(self._name(str(parent)), dir_fd=handle)
                with open(draft, "wb", opener=self._opener) as file:
                    file.writelines(parts)
                os.replace(draft, self._name(key), src_dir_fd=handle, dst_dir_fd=handle)
        except OSError:
            with suppress(OSError):
                os.unlink(draft, dir_fd=handle)
            self.require_in_place()
            raise

    def require_in_place(self) -> None:
        with suppress(OSError):
            if self._handle is None or os.path.samestat(os.fstat(self._handle), self.path.stat()):
                return
        raise InputError(
            f"{self.path} was replaced or removed while this command was writing to it, so this "
            "one has stopped. What is there now holds nothing of it."
        )

    def _name(self, key: str) -> str:
        return str(self.path / key) if self._handle is None else key

    def _opener(self, name: str, flags: int) -> int:
        return os.open(name, flags, 0o666, dir_fd=self._handle)
