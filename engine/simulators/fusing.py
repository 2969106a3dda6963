"""Choosing between the two back ends: the fused compiler, and XLA."""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ...kernels.fused.builder import Unsupported
from ...kernels.fused.module import Module, Traced, lower, trace
from ..common.code_cache import cached
from ..common.errors import InputError
from ..common.printing import warn
from .layout import BatchShape

if TYPE_CHECKING:
    from ...kernels.fused.launch import GpuKernel
    from ...kernels.fused.machine import Native


class Route:
    """How one function is run on arguments of given shapes. `obstacle` says why it is not fused.

    Without an obstacle it has the compiled code: `native` on a CPU, and `on_gpu` on a GPU.
    """

    traced: Traced
    native: "Native"
    on_gpu: "GpuKernel"

    def __init__(
        self, one_run: Callable[[Any, Any], Any], layout: BatchShape, shared: Any, own: Any
    ) -> None:
        self.obstacle = layout.obstacle or self._compile(one_run, layout, shared, own)
        if self.obstacle and layout.backend == "fused":
            raise InputError(f'backend = "fused" cannot be had here: {self.obstacle}')

    def __str__(self) -> str:
        return f"xla, because {self.obstacle}" if self.obstacle else "fused"

    def on_cpu(self, shared: Any, columns: Any, count: int) -> Any:
        return self.native(jax.tree.leaves(shared), jax.tree.leaves(columns), count)

    def _compile(
        self, one_run: Callable[[Any, Any], Any], layout: BatchShape, shared: Any, own: Any
    ) -> str:
        """Gives the obstacle, if one turns up."""
        try:
            self.traced = trace(one_run, shared, own)
            if layout.least:
                self.on_gpu = _for_a_gpu(self.traced, lower(self.traced, 1, "cuda"))
            else:
                self.native = _for_this_cpu(self.traced, lower(self.traced, *_target(layout)))
        except InputError:
            raise
        except Unsupported as error:
            return f"it has {error}"
        except Exception as error:
            # A new release of JAX or LLVM can break the compiler in any way, and XLA still works.
            cause = " ".join(f"{type(error).__name__}: {error}".split())
            obstacle = f"the fused compiler failed on JAX {jax.__version__} ({cause:.200})"
            if layout.backend != "fused":
                _announce_fallback(obstacle)
            return obstacle
        return ""


@cache
def _announce_fallback(obstacle: str) -> None:
    """Once, however many kernels meet the same fault."""
    warn(f"XLA runs in place of a fused kernel, and is slower: {obstacle}.")


def _for_this_cpu(traced: Traced, module: Module) -> "Native":
    from ...kernels.fused import machine

    processor = machine.host()
    code = cached(
        "fused", machine.identity(module, processor), lambda: machine.object_code(module, processor)
    )
    return machine.Native(traced, module, code)


def _for_a_gpu(traced: Traced, module: Module) -> "GpuKernel":
    from ...kernels.fused import launch, machine

    ptx = cached(
        "ptx",
        machine.identity(module, machine.CUDA),
        lambda: machine.assembly(module, machine.CUDA).encode(),
    )
    return launch.checked_kernel(traced, module, ptx.decode())


def _target(layout: BatchShape) -> tuple[int, Any]:
    """The lanes of a vector on this CPU, and its kind as `lower` takes it."""
    from ...kernels.fused.machine import host

    kind = "x86" if host().triple.startswith("x86_64") else "cpu"
    return max(1, layout.vectors * host().vector_bits // 64), kind


def one_row(columns: Any, axes: int) -> Any:
    """The shapes and types of one run's entries, from columns with so many leading axes."""
    return jax.tree.map(lambda x: np.empty(np.shape(x)[axes:], x.dtype), columns)
