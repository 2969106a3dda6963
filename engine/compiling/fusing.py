"""Choosing between the two back ends: the fused compiler, and XLA."""

import pickle
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...kernels.fused.builder import Unsupported
from ...kernels.fused.module import Module, Traced, lower, trace
from ..common import identity
from ..common.code_cache import cached
from ..common.errors import InputError
from ..common.printing import warn
from .layout import BatchShape

if TYPE_CHECKING:
    from ...kernels.fused.machine import Native, Processor


class Compiled(NamedTuple):
    # Without its text.
    module: Module
    # Object code for a CPU, or PTX for a GPU.
    code: bytes


class Route:
    """How one function is run on arguments of given shapes. `obstacle` says why it is not fused."""

    _compiled: Compiled

    def __init__(
        self, one_run: Callable[[Any, Any], Any], layout: BatchShape, shared: Any, own: Any
    ) -> None:
        self._one_run = one_run
        self._layout = layout
        self._arguments = jax.tree.map(_abstract, (shared, own))
        self.obstacle = layout.obstacle or self._load()
        if self.obstacle and layout.backend == "fused":
            raise InputError(f'backend = "fused" cannot be had here: {self.obstacle}')

    def __str__(self) -> str:
        return f"xla, because {self.obstacle}" if self.obstacle else "fused"

    @property
    def results(self) -> Any:
        """The shapes and types of one run's, as a tree."""
        return self._compiled.module.results

    def traced(self) -> Traced:
        shared, own = self._arguments
        return trace(self._one_run, shared, own, self._layout.is_lone)

    @cached_property
    def native(self) -> "Native":
        from ...kernels.fused.machine import Native

        return Native(*self._compiled)

    def on_cpu(self, shared: Any, columns: Any, count: int) -> Any:
        return self.native(jax.tree.leaves(shared), jax.tree.leaves(columns), count)

    def within_jit(self, leaves: Sequence[Any], runs: int) -> Any:
        """The results of so many runs, by one call on a CPU or one launch on a GPU."""
        from ...kernels.fused import from_xla, launch

        module, code = self._compiled
        typed = [jnp.asarray(*pair) for pair in zip(leaves, module.argument_types, strict=True)]
        if self._layout.least:
            return launch.GpuKernel(code.decode(), module)(typed, runs)
        return from_xla.call(module, code, typed, runs)

    def _load(self) -> str:
        """Gives the obstacle, if one turns up."""
        try:
            static = self._one_run, self._layout.is_lone, self._target()
            key = identity.key_of(static, self._arguments)
            entry = cached("kernel", key, self._compile) if key else self._compile()
            outcome = pickle.loads(entry)
        except InputError:
            raise
        except Exception as error:
            # A new release of JAX or LLVM can break the compiler in any way, and XLA still works.
            cause = " ".join(f"{type(error).__name__}: {error}".split())
            obstacle = f"the fused compiler failed on JAX {jax.__version__} ({cause:.200})"
            if self._layout.backend != "fused":
                _announce_fallback(obstacle)
            return obstacle
        if isinstance(outcome, str):
            return outcome
        self._compiled = outcome
        return ""

    def _target(self) -> tuple["Processor", int]:
        """The processor, and the lanes of a vector."""
        from ...kernels.fused import machine

        if self._layout.least:
            return machine.CUDA, 1
        return machine.host(), max(1, self._layout.vectors * machine.host().vector_bits // 64)

    def _compile(self) -> bytes:
        """A pickle of the `Compiled` kernel, or of its obstacle."""
        from ...kernels.fused import launch, machine

        processor, lanes = self._target()
        try:
            module = lower(self.traced(), lanes, processor.kind, processor.vector_bits)
            # Kernels that differ in their keys often share their text.
            text = machine.identity(module, processor)
            if self._layout.least:
                code = cached("ptx", text, lambda: machine.assembly(module, processor).encode())
                launch.require_small_frame(code.decode())
            else:
                code = cached("fused", text, lambda: machine.object_code(module, processor))
        except Unsupported as error:
            return pickle.dumps(f"it has {error}")
        return pickle.dumps(Compiled(module._replace(text=""), code))


@cache
def _announce_fallback(obstacle: str) -> None:
    """Once, however many kernels meet the same fault."""
    warn(f"XLA runs in place of a fused kernel, and is slower: {obstacle}.")


def _abstract(x: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.shape(x), jax.dtypes.canonicalize_dtype(x.dtype))


def one_row(columns: Any, axes: int) -> Any:
    """The shapes and types of one run's entries, from columns with so many leading axes."""
    return jax.tree.map(lambda x: np.empty(np.shape(x)[axes:], x.dtype), columns)
