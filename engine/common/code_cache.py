"""Compiled code and verdicts on disk, shared by processes that may start all at once."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import jax

from .files import cache_folder, drafted


def code_folder() -> Path:
    """Beside JAX's own compiled code, if that has a folder."""
    chosen = jax.config.jax_compilation_cache_dir  # pyright: ignore[reportAttributeAccessIssue]
    return Path(chosen) if chosen and "://" not in chosen else cache_folder() / "fused"


def cached(kind: str, identity: str, make: Callable[[], bytes], afresh: bool = False) -> bytes:
    """What `make` gives, which may depend on nothing but `identity`.

    A file begins with a hash of its identity and its content. One that is damaged, or was made for
    something else, is therefore made again; as is everything, if the folder cannot be written.
    """
    key = hashlib.sha256(identity.encode()).digest()
    path = code_folder() / f"{kind}-{key.hex()[:32]}"
    with suppress(OSError):
        stored = path.read_bytes()
        if not afresh and stored[:32] == hashlib.sha256(key + stored[32:]).digest():
            return stored[32:]
    content = make()
    with suppress(OSError), drafted(path) as draft:
        draft.write_bytes(hashlib.sha256(key + content).digest() + content)
    return content
