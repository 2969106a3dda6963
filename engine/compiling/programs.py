"""Programs of XLA's that a later process loads without tracing or lowering them again."""

import pickle
import threading
from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any

import jax

from ...kernels.primitives.jax_internals import (
    compiled_afresh,
    loaded_executable,
    serialised_executable,
)
from ..common import hardware, identity
from ..common.code_cache import cached


class Program:
    """`jax.jit` of `function`, which may depend on nothing but its arguments and on `static`.

    Only on a single CPU device is it kept. Elsewhere JAX's own cache still saves the compiling.
    """

    def __init__(self, function: Callable[..., Any], static: Any, options: dict[str, Any]) -> None:
        self._function = function
        self._static = static
        self._options = options
        self.jitted = jax.jit(function, compiler_options=options)
        self._by_shapes: dict[Hashable, Callable[..., Any]] = {}
        self._lock = threading.Lock()

    def lower(self, *arguments: Any) -> Any:
        return self.jitted.lower(*arguments)

    def __call__(self, *arguments: Any) -> Any:
        return self.for_arguments(*arguments)(*arguments)

    def for_arguments(self, *arguments: Any) -> Callable[..., Any]:
        """The program for arguments like these, which a loop can call without a further look."""
        if not hardware.on_cpu() or hardware.device_count() > 1:
            return self.jitted
        leaves, tree = jax.tree.flatten(arguments)
        shapes = tree, jax.dtypes.canonicalize_dtype(float), *map(jax.typeof, leaves)
        with self._lock:
            if shapes not in self._by_shapes:
                self._by_shapes[shapes] = self._load(arguments)
            return self._by_shapes[shapes]

    def _load(self, arguments: Any) -> Callable[..., Any]:
        from ...kernels.fused import from_xla, machine

        key = identity.key_of((self._static, self._options, machine.host()), arguments)
        if key is None:
            return self.jitted
        leaves, tree = jax.tree.flatten(arguments)
        made = []

        # The leaves go in as a list, since a tree's static parts need not be equal once unpickled.
        def of_leaves(leaves: list[Any]) -> Any:
            return self._function(*tree.unflatten(leaves))

        def make() -> bytes:
            made.append(compiled_afresh(of_leaves, self._options, leaves))
            code, trees = serialised_executable(made[0])
            return pickle.dumps((code, trees, from_xla.code_called_by(code)))

        code, trees, modules = pickle.loads(cached("program", key, make))
        if not (made or code):
            return self.jitted
        for module in modules:
            from_xla.register(module)
        executable = made[0] if made else loaded_executable(code, trees)
        return lambda *arguments: executable(jax.tree.leaves(arguments))


# Threads that start together must find the same program, or each would compile its own.
_lookup = threading.Lock()


def program(function: Callable[..., Any], *static: Hashable, is_brief: bool = False) -> Program:
    """`function(*static, *arguments)`, compiled without the tuning that suits the time loop."""
    options = hardware.compiler_options(plain=True, is_brief=is_brief)
    with _lookup:
        return _program(function, static, tuple(options.items()))


@lru_cache(maxsize=64)
def _program(function: Callable[..., Any], static: Any, options: Any) -> Program:
    bound = partial(function, *static)
    return Program(bound, bound, dict(options))
