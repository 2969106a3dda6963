"""One unrolled step of a fifth-order method (Tsitouras 2011), with diffrax's coefficients.

Stage i is kᵢ = f(t + cᵢ h, y + h Σ aᵢⱼ kⱼ), in people a day. The last stage is at the new state.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..primitives.xla import apart
from .system import State


class Step(NamedTuple):
    start: State
    length: Array
    # The last is the slope at the end, with which a following step begins.
    slopes: tuple[State, ...]
    end: State

    def at(self, fraction: float) -> State:
        """The state part of the way through, to fourth order."""
        advanced = apart(partial(_advanced, _weights_at(fraction)))
        return advanced(self.start, self.length, self.slopes)


def step(
    field: Callable[[Any, State], State],
    t0: Float[Array, ""],
    t1: Float[Array, ""],
    start: State,
    slope: State,
) -> Step:
    import diffrax

    tableau, length = diffrax.Tsit5.tableau, t1 - t0
    slopes, state = [slope], start
    for weights, fraction in zip(tableau.a_lower, tableau.c.tolist(), strict=True):
        state = _advanced(weights.tolist(), start, length, slopes)
        slopes.append(field(t0 + fraction * length, state))
    return Step(start, length, tuple(slopes), state)


def _advanced(
    weights: Sequence[float], start: State, length: Array, slopes: Sequence[State]
) -> State:
    state = start
    for weight, slope in zip(weights, slopes, strict=True):
        state = tuple(y + (weight * length) * k for y, k in zip(state, slope, strict=True))
    return state


@cache
def _weights_at(fraction: float) -> list[float]:
    import diffrax

    with jax.enable_x64(), jax.ensure_compile_time_eval():
        curve = diffrax.Tsit5.interpolation_cls(
            t0=0.0, t1=1.0, y0=jnp.zeros(7), y1=jnp.zeros(7), k=jnp.eye(7)
        )
        return np.asarray(curve.evaluate(fraction)).tolist()
