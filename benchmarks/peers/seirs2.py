"""SEIRS-2 for a year, as a user of each peer would write it. Each gives the daily peak of I."""

from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np
from scipy.integrate import odeint

DAYS = 365
GAMMA, PHI, OMEGA, SEED = 1 / 14, 1 / 120, 0.0, 1e-5
START = (1 - SEED, SEED, 0.0, 0.0)


def slopes(S: Any, E: Any, I: Any, R: Any, beta: Any, alpha: Any) -> tuple[Any, ...]:
    infection = beta * E * S
    return (
        -infection - OMEGA * S + PHI * R,
        infection - (GAMMA + alpha) * E,
        alpha * E - GAMMA * I,
        GAMMA * (E + I) + OMEGA * S - PHI * R,
    )


def scipy_series(points: np.ndarray, rtol: float) -> np.ndarray:
    def field(y: np.ndarray, t: float, beta: float, alpha: float) -> tuple[float, ...]:
        return slopes(*y.tolist(), beta, alpha)

    days = np.arange(DAYS + 1.0)
    solve = partial(odeint, field, START, days, rtol=rtol, atol=rtol * 1e-5)
    return np.array([solve(args=tuple(point)) for point in points.tolist()])


def scipy_peaks(points: np.ndarray, rtol: float) -> np.ndarray:
    return scipy_series(points, rtol)[:, :, 2].max(1)


@jax.jit
@partial(jax.vmap, in_axes=(0, None))
def diffrax_peaks(point: jax.Array, rtol: float) -> jax.Array:
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: jnp.stack(slopes(*y, *args))),
        diffrax.Tsit5(),
        0.0,
        float(DAYS),
        1.0,
        jnp.array(START),
        point,
        saveat=diffrax.SaveAt(ts=jnp.arange(DAYS + 1.0)),
        stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol * 1e-5),
    )
    return solution.ys[:, 2].max()


_slopes = numba.njit(inline="always", fastmath=True)(slopes)


@numba.njit(parallel=True, fastmath=True)
def numba_peaks(points: np.ndarray, substeps: int) -> np.ndarray:
    peaks, h = np.empty(len(points)), 1 / substeps
    for run in numba.prange(len(points)):
        beta, alpha = points[run, 0], points[run, 1]
        S, E, I, R = START
        peak, g = I, h / 2
        for _ in range(DAYS):
            for _ in range(substeps):
                a = _slopes(S, E, I, R, beta, alpha)
                b = _slopes(S + g * a[0], E + g * a[1], I + g * a[2], R + g * a[3], beta, alpha)
                c = _slopes(S + g * b[0], E + g * b[1], I + g * b[2], R + g * b[3], beta, alpha)
                d = _slopes(S + h * c[0], E + h * c[1], I + h * c[2], R + h * c[3], beta, alpha)
                S += h / 6 * (a[0] + 2 * (b[0] + c[0]) + d[0])
                E += h / 6 * (a[1] + 2 * (b[1] + c[1]) + d[1])
                I += h / 6 * (a[2] + 2 * (b[2] + c[2]) + d[2])
                R += h / 6 * (a[3] + 2 * (b[3] + c[3]) + d[3])
            peak = max(peak, I)
        peaks[run] = peak
    return peaks
