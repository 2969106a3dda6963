"""Choosing between the two back ends: the fused compiler, and XLA."""

import threading
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ...kernels.fused.builder import Unsupported
from ...kernels.fused.module import Module, Traced, lower, trace
from ..common.code_cache import cached
from ..common.errors import InputError
from .layout import Layout

if TYPE_CHECKING:
    from ...kernels.fused.machine import Native


class Route:
    """How one function is run on arguments of given shapes. `obstacle` says why not fused."""

    def __init__(
        self, one_run: Callable[[Any, Any], Any], layout: Layout, shared: Any, own: Any
    ) -> None:
        self._lock, self.obstacle = threading.Lock(), layout.obstacle
        self.traced: Traced
        self._module: Module
        try:
            if not self.obstacle:
                self.traced = trace(one_run, shared, own)
                self._module = lower(self.traced, *_target(layout))
        except Unsupported as error:
            self.obstacle = f"it has {error}"
        if self.obstacle and layout.backend == "fused":
            raise InputError(f'backend = "fused" cannot be had here: {self.obstacle}')

    def __str__(self) -> str:
        return f"xla, because {self.obstacle}" if self.obstacle else "fused"

    def on_cpu(self, shared: Any, columns: Any, count: int) -> Any:
        with self._lock:
            native = self.native
        return native(jax.tree.leaves(shared), jax.tree.leaves(columns), count)

    @cached_property
    def native(self) -> "Native":
        from llvmlite.binding import llvm_version_info

        from ...kernels.fused import machine

        identity = f"{machine.host()} {llvm_version_info} {self._module.text}"
        code = cached("fused", identity, lambda: machine.object_code(self._module, machine.host()))
        return machine.Native(self.traced, self._module, code)


def _target(layout: Layout) -> tuple[Any, ...]:
    if layout.least:
        return 1, "cuda"
    from ...kernels.fused.machine import host

    kind = "x86" if host().triple.startswith("x86_64") else "cpu"
    return max(1, layout.vectors * host().vector_bits // 64), kind


def one_row(columns: Any, axes: int) -> Any:
    """The shapes and types of one run's entries, from columns with so many leading axes."""
    return jax.tree.map(lambda x: np.empty(np.shape(x)[axes:], x.dtype), columns)
