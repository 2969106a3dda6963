"""Locks between processes, which the system frees when a process dies."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

try:
    import fcntl
except ImportError:
    fcntl = None

UNSUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


@contextmanager
def locked(file: IO[Any] | None, number: int) -> Iterator[None]:
    """Hold the `number`-th lock of an open file, where its file system has locks."""
    held = False
    while file and fcntl and not held:
        try:
            fcntl.lockf(file, fcntl.LOCK_EX, 1, number)
            held = True
        except OSError as error:
            if error.errno in UNSUPPORTED:
                break
            # The system tracks processes and not threads, so it can see a deadlock that is none.
            if error.errno != errno.EDEADLK:
                raise
    try:
        yield
    finally:
        if file and fcntl and held:
            fcntl.lockf(file, fcntl.LOCK_UN, 1, number)
