"""The classical Runge–Kutta step, unrolled."""

from collections.abc import Callable
from typing import Any

from jax.tree_util import tree_map

from ..primitives.xla import fence
from .system import State


def step(
    field: Callable[[Any, State, Any], State], t0: Any, t1: Any, y0: State, args: Any, fenced: bool
) -> State:
    h = t1 - t0

    def stage(t: Any, y: State, length: Any) -> State:
        return tree_map(lambda y, k: y + length * k, y0, field(t, y, args))

    def finish(y2: State, y3: State, y4: State, sixth: Any) -> State:
        # The slopes are recovered from the stage values, so they are never stored. In this
        # form a step of zero length is exact.
        def combine(y: Any, a: Any, b: Any, c: Any, k: Any) -> Any:
            return y + (a + c + 2 * b - 4 * y) * (1 / 3) + sixth * k

        return tree_map(combine, y0, y2, y3, y4, field(t1, y4, args))

    advance = fence(stage, fenced)
    y2 = advance(t0, y0, h / 2)
    y3 = advance(t0 + h / 2, y2, h / 2)
    y4 = advance(t0 + h / 2, y3, h)
    return fence(finish, fenced)(y2, y3, y4, h / 6)
