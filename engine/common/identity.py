"""All that compiled code depends on, as text. Under that key, code is found without tracing.

Traced code is a function of this package's source, of the libraries and their settings, of the
static values that it closes over, and of its arguments' shapes. Each of these is in the key.
"""

import dataclasses
import hashlib
import os
import sys
from enum import Enum
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import numpy as np

PACKAGE = __name__.partition(".")[0]
ROOT = Path(__file__).parents[2]
TRACED_FOLDERS = ("kernels", "engine", "fit")
LIBRARIES = ("jax", "jaxlib", "llvmlite", "numpy", "diffrax", "equinox", "optax", "blackjax")
LIBRARIES += ("lineax", "optimistix")


class _ForeignError(Exception):
    """Something from outside the package, whose name does not say what it computes."""


def key_of(static: Any, arguments: Any) -> str | None:
    """None if `static` holds a user's own code, such as an optimiser or a solver."""
    leaves, tree = jax.tree.flatten(arguments)
    try:
        described = [_described(static), _described_tree(tree)]
    except _ForeignError:
        return None
    shapes = [str(jax.typeof(leaf)) + "~" * jax.typeof(leaf).weak_type for leaf in leaves]
    return " ".join([installation(), _settings(), *described, *shapes])


@cache
def installation() -> str:
    """The source that can be traced, and the versions of Python and of the libraries."""
    digest = hashlib.sha256()
    for folder in TRACED_FOLDERS:
        for path in sorted((ROOT / folder).rglob("*.py")):
            digest.update(path.relative_to(ROOT).as_posix().encode() + path.read_bytes())
    return " ".join([digest.hexdigest(), sys.version, *map(version, LIBRARIES)])


def _settings() -> str:
    """JAX's, as they are in this thread. Those of its own cache change no code."""
    settings = {name: x for name, x in jax.config.values.items() if "cache" not in name}
    return f"{sorted(settings.items())} {os.environ.get('XLA_FLAGS')}"


def _described(x: Any) -> str:
    if x is None or isinstance(x, bool | int | float | str | bytes | Enum | np.dtype | np.generic):
        return repr(x)
    if isinstance(x, np.ndarray):
        return f"{x.dtype}{x.shape}{hashlib.sha256(x.tobytes()).hexdigest()}"
    if isinstance(x, type | FunctionType):
        return _own_name(x)
    if type(x) in (tuple, list):
        return f"{type(x).__name__}({', '.join(map(_described, x))})"
    if type(x) is dict:
        return f"dict({_described(list(x.items()))})"
    if isinstance(x, partial):
        return f"partial({_described((x.func, x.args, x.keywords))})"
    name = _own_name(type(x))
    if isinstance(x, tuple):
        return name + _described(tuple(x))
    if dataclasses.is_dataclass(x):
        return name + _described([getattr(x, field.name) for field in dataclasses.fields(x)])
    return name + _described(vars(x))


def _own_name(x: Any) -> str:
    """Of a class or a function at the top of one of the package's modules."""
    is_ours = x.__module__.partition(".")[0] == PACKAGE
    if not (is_ours and getattr(sys.modules[x.__module__], x.__qualname__, None) is x):
        raise _ForeignError
    return f"{x.__module__}.{x.__qualname__}"


def _described_tree(tree: Any) -> str:
    node = tree.node_data()
    if node is None:
        return "*"
    kind, static = node
    children = ", ".join(map(_described_tree, tree.children()))
    # A named tuple's static part is its own type.
    fields = "" if static is kind else _described(static)
    return f"{kind.__module__}.{kind.__qualname__}[{fields}]({children})"
