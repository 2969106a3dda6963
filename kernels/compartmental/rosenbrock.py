"""One step of RODAS4 (Hairer and Wanner 1996), a linearly implicit method for stiff models.

It is of fourth order and L-stable, and needs no iteration: each of its six stages solves

    (1 / (h γ) − J) kᵢ = f(t + αᵢ h, y + Σ aᵢⱼ kⱼ) + Σ cᵢⱼ kⱼ / h + γᵢ h ∂f/∂t

with one matrix. That is factorised entry by entry, so that a batch has a run in each lane.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..primitives.jax_internals import dependent_results
from .system import State

GAMMA = 0.25
TIMES = (0, 0.386, 0.21, 0.63, 1, 1)
DRIFTS = (0.25, -0.1043, 0.1035, -0.0362, 0, 0)
LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
A = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    LAST,
    (*LAST, 1),
)
C = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (
        8.083246795922522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)

# By row and column. An entry that is absent is 0.
Matrix = dict[tuple[int, int], Array]


def step(
    field: Callable[[Any, State, Any], State],
    t0: Float[Array, ""],
    t1: Float[Array, ""],
    y0: State,
    args: Any,
    timed: bool,
) -> State:
    """The state at `t1`, for compartments without cells. `timed` says that f depends on t."""
    h, size = jnp.where(t1 > t0, t1 - t0, 1), range(len(y0))
    per_h, matrix = 1 / h, {}
    for column in size:

        def along(x: Array, column: int = column) -> State:
            return field(t0, (*y0[:column], x, *y0[column + 1 :]), args)

        entries = jax.jvp(along, (y0[column],), (jnp.ones_like(h),))[1]
        matrix |= {(row, column): -entries[row] for row in dependent_results(along, y0[column])}
    matrix |= {(i, i): per_h / GAMMA + matrix.get((i, i), 0) for i in size}
    solve = _factorised(matrix, len(y0), least=0.5 * per_h / GAMMA)
    drift = jax.jvp(lambda t: field(t, y0, args), (t0,), (h,))[1] if timed else None
    stages: list[State] = []
    for time, weight, a, c in zip(TIMES, DRIFTS, A, C, strict=True):
        right = field(t0 + time * h, _combined(y0, a, stages), args)
        right = _combined(right, [x * per_h for x in c], stages)
        stages.append(solve(_combined(right, [weight], [drift]) if drift and weight else right))
    end = _combined(y0, (*A[-1], 1), stages)
    return tuple(jnp.where(t1 > t0, new, old) for new, old in zip(end, y0, strict=True))


def _combined(start: State, weights: Sequence[Any], stages: Sequence[State]) -> State:
    for weight, stage in zip(weights, stages, strict=True):
        start = tuple(y + weight * k for y, k in zip(start, stage, strict=True))
    return start


def _factorised(matrix: Matrix, size: int, least: Array) -> Callable[[State], State]:
    """Gaussian elimination without exchanges of rows, which a strong diagonal makes needless.

    A pivot below `least` means that something grows faster than the step can follow. An L-stable
    method would damp it, in the coarse solve too, and so hide an epidemic. The result is then NaN.
    """
    matrix, inverses = dict(matrix), []
    for k in range(size):
        inverses.append(jnp.where(matrix[k, k] > least, 1 / matrix[k, k], jnp.nan))
        for i in (i for i in range(k + 1, size) if (i, k) in matrix):
            matrix[i, k] *= inverses[k]
            for j in (j for j in range(k + 1, size) if (k, j) in matrix):
                matrix[i, j] = matrix.get((i, j), 0) - matrix[i, k] * matrix[k, j]

    def solve(right: State) -> State:
        x = list(right)
        for i, j in sorted(key for key in matrix if key[1] < key[0]):
            x[i] -= matrix[i, j] * x[j]
        for i in reversed(range(size)):
            for j in (j for j in range(i + 1, size) if (i, j) in matrix):
                x[i] -= matrix[i, j] * x[j]
            x[i] *= inverses[i]
        return tuple(x)

    return solve
