"""The classical Runge–Kutta step, unrolled."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array, Float

from .system import State


def step(
    field: Callable[[Any, State, Any], State],
    t0: Float[Array, ""],
    t1: Float[Array, ""],
    y0: State,
    args: Any,
) -> State:
    """y + h (k₁ + 2 k₂ + 2 k₃ + k₄) / 6, of fourth order (Kutta 1901). Times are in days."""
    h = t1 - t0

    def moved(y: State, length: Array, slopes: State) -> State:
        return tuple(one + length * slope for one, slope in zip(y, slopes, strict=True))

    # The result is gathered as the slopes come, so that few values are needed at once.
    slopes = field(t0, y0, args)
    result = moved(y0, h * (1 / 6), slopes)
    for t, length, weight in (
        (t0 + h / 2, h / 2, 1 / 3),
        (t0 + h / 2, h / 2, 1 / 3),
        (t1, h, 1 / 6),
    ):
        slopes = field(t, moved(y0, length, slopes), args)
        result = moved(result, h * weight, slopes)
    return result
