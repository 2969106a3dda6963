"""Mending JAX's cache of compiled code, which never replaces a file that it cannot read."""

import os
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.<>-]+)'")


def mend_on_warning() -> None:
    """In place of JAX's warning, remove the damaged files. JAX then compiles and stores anew."""
    show = warnings.showwarning

    def show_or_mend(message: Any, *arguments: Any, **options: Any) -> None:
        unreadable = UNREADABLE.match(str(message))
        if not (unreadable and _remove_damaged(unreadable[1])):
            show(message, *arguments, **options)

    warnings.showwarning = show_or_mend


def _remove_damaged(program: str) -> bool:
    """Whether any file of that `program` was cut short, and is gone now."""
    from ..kernels.primitives.jax_internals import is_whole_cache_entry

    removed = False
    for path in Path(os.environ["JAX_COMPILATION_CACHE_DIR"]).glob(f"{program}-*-cache"):
        with suppress(OSError):
            if not is_whole_cache_entry(path.read_bytes()):
                path.unlink()
                removed = True
    return removed
