"""One unrolled step of a fifth-order method (Tsitouras 2011).

Stage i is kᵢ = f(t + cᵢ h, y + h Σ aᵢⱼ kⱼ), in people a day. The last stage is at the new state.
The coefficients stand here since importing diffrax takes longer than most sweeps. A test holds them
against its own.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jax import Array
from jaxtyping import Float

from ..primitives.xla import apart
from .system import State

# By stage: its aᵢⱼ, which add up to its cᵢ.
WEIGHTS = (
    (0.161,),
    (-0.008480655492356989, 0.335480655492357),
    (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
    (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
    (
        5.86145544294642,
        -12.92096931784711,
        8.159367898576159,
        -0.071584973281401,
        -0.028269050394068383,
    ),
    (
        0.09646076681806523,
        0.01,
        0.4798896504144996,
        1.379008574103742,
        -3.290069515436081,
        2.324710524099774,
    ),
)
# By slope: its weight at the share x of a step, as the coefficients of x to x⁴.
INTERPOLATION = (
    (1.0, -2.763706197274826, 2.913255461821912, -1.053088497729022),
    (0.0, 0.1317, -0.2234, 0.1017),
    (0.0, 3.930296236894751, -5.941033872131505, 2.490627285651253),
    (0.0, -12.411077166933676, 30.33818863028232, -16.548102889244902),
    (0.0, 37.50931341651104, -88.1789048947664, 47.379521962819275),
    (0.0, -27.896526289197286, 65.09189467479366, -34.87065786149661),
    (0.0, 1.5, -4.0, 2.5),
)


class Step(NamedTuple):
    start: State
    length: Array
    # The last is the slope at the end, with which a following step begins.
    slopes: tuple[State, ...]
    end: State

    def at(self, fraction: Any) -> State:
        """The state part of the way through, to fourth order."""
        weights = [_polynomial(coefficients, fraction) for coefficients in INTERPOLATION]
        return apart(_advanced)(weights, self.start, self.length, self.slopes)


def step(
    field: Callable[[Any, State], State],
    t0: Float[Array, ""],
    t1: Float[Array, ""],
    start: State,
    slope: State,
) -> Step:
    length = t1 - t0
    slopes = [slope]
    state = start
    for weights in WEIGHTS:
        state = _advanced(weights, start, length, slopes)
        slopes.append(field(t0 + min(sum(weights), 1) * length, state))
    return Step(start, length, tuple(slopes), state)


def _polynomial(coefficients: Sequence[float], x: Any) -> Any:
    """Of x, x², and so on."""
    total = 0.0
    for coefficient in reversed(coefficients):
        total = (total + coefficient) * x
    return total


def _advanced(
    weights: Sequence[Any], start: State, length: Array, slopes: Sequence[State]
) -> State:
    state = start
    for weight, slope in zip(weights, slopes, strict=True):
        state = tuple(y + (weight * length) * k for y, k in zip(state, slope, strict=True))
    return state
