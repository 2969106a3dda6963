"""Compiler hints for XLA's CPU back end. They change speed, and no result beyond rounding.

The hints travel with each function, so the host program's XLA_FLAGS stay untouched. XLA aborts
on a scatter or a matrix product in a native routine, so code that has one must go without.
Lattices and spins use them, since their work within a run is not what the fused back end is for.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.flatten_util import ravel_pytree

from .jax_internals import not_inlined

Result = TypeVar("Result")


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
        return not_inlined(jax.jit(function)(*args), one_routine=True)

    return fenced


def apart(function: Callable[..., Result]) -> Callable[..., Result]:
    """A fence for use outside a `native` routine. It may hold any operation."""

    def fenced(*args: Any) -> Any:
        return not_inlined(jax.jit(function)(*args), one_routine=False)

    return fenced
