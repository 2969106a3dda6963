"""Compiler hints for XLA's CPU back end. Results never depend on them, only speed."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata

Result = TypeVar("Result")

CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}


def fence(function: Callable[..., Result], enabled: bool) -> Callable[..., Result]:
    """Have XLA compile `function` as one native routine, and fuse nothing across its edge.

    Around a time loop this removes the runtime's dispatch of every small operation. Around a
    Runge–Kutta stage it stops XLA from recomputing all earlier stages once per compartment.
    The hint travels with the function, so the host program's XLA_FLAGS stay untouched.
    XLA aborts on a scatter or a matrix product inside, so such functions must not be fenced.
    """
    if not enabled:
        return function

    def fenced(*args: Any) -> Any:
        result = jax.jit(function)(*args)
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    return fenced
