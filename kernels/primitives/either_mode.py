"""A function with one implementation for gradients, and another for every other derivative.

`jax.custom_vjp` forbids forward mode, and `jax.custom_jvp` cannot tell which mode is wanted. That
shows only when JAX comes to transpose the derivative. So the derivative here is an operation of its
own, which is either computed or transposed.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from .jax_internals import directional_derivative

# From constants and a vector to results that can be differentiated by the vector, and a status.
Run = Callable[[Any, Array], tuple[Any, Array]]


def with_derivative(run: Run, derivative: Callable[..., tuple[Any, Any, Array]]) -> Run:
    """`derivative` also takes a direction, and gives the results, their change, and the status."""

    def rule(primals: tuple[Any, Array], tangents: tuple[Any, Array]) -> Any:
        results, changes, status = derivative(*primals, tangents[1])
        return (results, status), (changes, np.zeros(status.shape, jax.dtypes.float0))

    function = jax.custom_jvp(lambda constants, x: run(constants, x))
    function.defjvp(rule)
    return function


def in_either_mode(quick: Run, general: Run) -> Run:
    """`quick` gives values and gradients. `general` is traced only for any other derivative."""

    def derivative(constants: Any, x: Array, direction: Array) -> tuple[Any, Any, Array]:
        results, status = function(constants, x)
        point, point_tree = jax.tree.flatten((constants, x))
        leaves, result_tree = jax.tree.flatten(results)

        def change(point: Sequence[Array], direction: Array) -> list[Array]:
            constants, x = point_tree.unflatten(point)
            changes = jax.jvp(lambda x: general(constants, x)[0], (x,), (direction,))[1]
            return jax.tree.leaves(changes)

        def gradient_by(run: Run, point: Sequence[Array], weights: Sequence[Array]) -> Array:
            constants, x = point_tree.unflatten(point)
            pull_back = jax.vjp(lambda x: run(constants, x)[0], x)[1]
            return pull_back(result_tree.unflatten(weights))[0]

        gradient = jax.custom_jvp(lambda point, weights: gradient_by(quick, point, weights))
        gradient.defjvp(lambda *given: jax.jvp(partial(gradient_by, general), *given))
        changes = directional_derivative(point, direction, change, gradient, leaves)
        return results, result_tree.unflatten(changes), status

    function = with_derivative(quick, derivative)
    return function
