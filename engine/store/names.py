"""The names of a store's arrays, which are also those of its folders."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import count
from pathlib import Path

from ..common.errors import InputError


def array_names(keys: Iterable[str]) -> dict[str, str]:
    """A name of its own for each key. CF lists split at spaces, and Zarr paths at slashes.

    Those become underscores. Where that name is taken, a number follows it, as in `beta.a_b_2`.
    """
    plain = {key: re.sub(r"[\s/\\]", "_", key) for key in keys}
    taken = {key for key, name in plain.items() if key == name}
    names = {}
    for key, name in plain.items():
        if key != name and name in taken:
            numbered = (f"{name}_{number}" for number in count(2))
            name = next(x for x in numbered if x not in taken and x not in plain.values())
        names[key] = name
        taken.add(name)
    return names


def require_distinct_folders(store: Path, names: Iterable[str]) -> None:
    """Refuse to write arrays such as `r` and `R` into a new `store`, if its disk makes them one."""
    for first, second in _lookalikes(names):
        (store / first).mkdir(parents=True, exist_ok=True)
        is_one_folder = _is_one_folder(store / first, store / second)
        (store / first).rmdir()
        if is_one_folder:
            raise InputError(
                f"the results {first!r} and {second!r} would share a folder, since this disk "
                "ignores case. Rename one of them, or write to a disk that tells them apart."
            )


def require_unmerged_folders(store: Path, names: Iterable[str]) -> None:
    """Refuse to read a store that was copied to such a disk."""
    for first, second in _lookalikes(names):
        if _is_one_folder(store / first, store / second):
            raise InputError(
                f"{store} has the results {first!r} and {second!r}, but this disk ignores case and "
                "has kept only one. Open the store where it was made, or export it there."
            )


def _lookalikes(names: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Pairs that are one name on the usual disks of macOS and Windows."""
    seen: dict[str, str] = {}
    for name in names:
        first = seen.setdefault(unicodedata.normalize("NFD", name).casefold(), name)
        if first != name:
            yield first, name


def _is_one_folder(first: Path, second: Path) -> bool:
    return first.exists() and second.exists() and first.samefile(second)
