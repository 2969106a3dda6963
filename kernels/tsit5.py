"""One unrolled step of Tsitouras's fifth-order method, with diffrax's coefficients."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .system import State


class Step(NamedTuple):
    start: State
    length: Array
    # The last is the slope at the end, with which a following step begins.
    slopes: tuple[State, ...]
    end: State

    def at(self, fraction: float) -> State:
        """The state part of the way through, to fourth order."""
        return _advanced(self.start, self.length, _weights_at(fraction), self.slopes)


def step(
    field: Callable[[Any, State], State], t0: Array, t1: Array, start: State, slope: State
) -> Step:
    tableau, length = diffrax.Tsit5.tableau, t1 - t0
    slopes, state = [slope], start
    for weights, fraction in zip(tableau.a_lower, tableau.c.tolist(), strict=True):
        state = _advanced(start, length, weights.tolist(), slopes)
        slopes.append(field(t0 + fraction * length, state))
    return Step(start, length, tuple(slopes), state)


def _advanced(
    start: State, length: Array, weights: Sequence[float], slopes: Sequence[State]
) -> State:
    state = start
    for weight, slope in zip(weights, slopes, strict=True):
        state = tuple(y + (weight * length) * k for y, k in zip(state, slope, strict=True))
    return state


@cache
def _weights_at(fraction: float) -> list[float]:
    with jax.enable_x64(), jax.ensure_compile_time_eval():
        curve = diffrax.Tsit5.interpolation_cls(
            t0=0.0, t1=1.0, y0=jnp.zeros(7), y1=jnp.zeros(7), k=jnp.eye(7)
        )
        return np.asarray(curve.evaluate(fraction)).tolist()
