"""Compiler hints for XLA's CPU back end. They change speed, and no result beyond rounding.

The hints travel with each function, so the host program's XLA_FLAGS stay untouched. XLA aborts
on a scatter or a matrix product in a native routine, so code that has one must go without.
Lattices and spins use them, since their work within a run is not what the fused back end is for.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.flatten_util import ravel_pytree

Result = TypeVar("Result")

CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Higher levels unroll short loops whole, which is no faster and takes longer to compile.
    "xla_backend_optimization_level": 1,
    # The runner already has a thread per core, and a native routine cannot start threads.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    # Fewer copies of what a loop carries.
    "xla_cpu_copy_insertion_use_region_analysis": True,
}

# For all but the tuned kernels. The older emitters compile in half the time. The analysis of
# regions has let a loop of diffrax's overwrite a value that it still needed, so it serves only code
# that the tests hold against an independent solution.
PLAIN_CPU_OPTIONS = CPU_OPTIONS | {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_copy_insertion_use_region_analysis": False,
}


def native(function: Callable[..., Result], enabled: bool, large: int = 0) -> Callable[..., Result]:
    """Have XLA compile `function` as one routine, so that it dispatches no small operations.

    `function` must not close over traced values. XLA aborts on an argument that turns out unused,
    so they all travel as one, except the first `large`, which `function` must be sure to use.
    """
    if not enabled:
        return function

    def packed(*args: Any) -> Result:
        flat, unpack = ravel_pytree(args[large:])
        return fence(lambda flat, *own: function(*own, *unpack(flat)), True)(flat, *args[:large])

    return packed


def fence(function: Callable[..., Result], enabled: bool) -> Callable[..., Result]:
    """Within a `native` routine, fuse nothing across the edge of `function`.

    Around a gather this leaves the arithmetic beside it free to use vector instructions.
    """
    if not enabled:
        return function

    def fenced(*args: Any) -> Any:
        result = jax.jit(function)(*args)
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    return fenced


def apart(function: Callable[..., Result]) -> Callable[..., Result]:
    """A fence for use outside a `native` routine. It may hold any operation."""

    def fenced(*args: Any) -> Any:
        return set_xla_metadata(jax.jit(function)(*args), inlineable="false")

    return fenced
