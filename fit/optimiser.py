"""Bounded Levenberg–Marquardt, for many starts or data sets at once.

The loop runs on the host, so a fit that has converged leaves the batch and costs no more.
"""

from typing import NamedTuple, Self

import numpy as np

from ..engine import hardware
from .objective import Objective, Targets

MAX_STEPS = 400
# In units of log-likelihood, where 0.5 is one standard deviation.
CLOSE, ROUGH = 1e-9, 1e-4
PATIENCE = 12
GOOD_SHARE = 0.75
# The longest step in any coordinate.
REACH = 2.0
BYTES_AT_ONCE = 32 << 20
# With fewer bytes of results to a step, threads would only queue for the interpreter.
BYTES_FOR_THREADS = 1 << 20


class Optima(NamedTuple):
    values: np.ndarray
    # Infinite for a start that failed.
    objective: np.ndarray
    fitted: np.ndarray
    noise: np.ndarray
    gap: np.ndarray
    converged: np.ndarray

    def take(self, which: np.ndarray | list[int]) -> Self:
        return self._make(part[which] for part in self)


def minimise(
    objective: Objective,
    starts: np.ndarray,
    targets: Targets | None = None,
    held: np.ndarray | None = None,
    tolerance: float = CLOSE,
) -> Optima:
    """Descend from each row of `starts`. Where `held` is true, a key stays at its start."""
    count, size = starts.shape
    aims = targets or objective.own_targets(count)
    pinned = np.zeros(starts.shape, bool) if held is None else held
    each = size * max(objective.predictor.problem.bytes_per_run, 8 * size)
    threads = len(hardware.workers()) if count * each > BYTES_FOR_THREADS else 1
    shares = max(threads, -(-count * each // BYTES_AT_ONCE))

    def descend(rows: np.ndarray) -> Optima:
        with np.errstate(all="ignore"):
            return _descend(objective, starts[rows], aims.take(rows), pinned[rows], tolerance)

    parts = hardware.in_threads(descend, np.array_split(np.arange(count), min(shares, count)))
    return Optima(*map(np.concatenate, zip(*parts, strict=True)))


def _descend(
    objective: Objective, starts: np.ndarray, targets: Targets, held: np.ndarray, tolerance: float
) -> Optima:
    (predictor, unknowns, loss), (count, size) = objective, starts.shape
    values = starts.copy()
    fitted, slopes, gap = predictor(values, loss.points)
    noise = loss.noise(targets.observed, fitted, None)
    lowest = objective.value(values, fitted, noise, targets)
    lowest[~np.isfinite(slopes).all((1, 2))] = np.inf
    gradient, curvature = np.zeros((count, size)), np.zeros((count, size, size))

    def settle(rows: np.ndarray, slopes: np.ndarray) -> None:
        """Estimate the noise at the points just reached, and look around from there."""
        aims = targets.take(rows)
        noise[rows] = loss.noise(aims.observed, fitted[rows], noise[rows])
        lowest[rows] = objective.value(values[rows], fitted[rows], noise[rows], aims)
        residuals, jacobian = objective.linearised(
            values[rows], fitted[rows], slopes, noise[rows], aims
        )
        jacobian *= unknowns.stretch(values[rows])[:, :, None]
        gradient[rows] = (jacobian @ residuals[:, :, None])[:, :, 0]
        curvature[rows] = jacobian @ jacobian.swapaxes(1, 2)

    rows = np.flatnonzero(np.isfinite(lowest))
    settle(rows, slopes[rows])
    # Relative to the steepest curvature, since estimating the noise keeps changing the scale.
    damping, growth = np.full(count, 1e-4), np.full(count, 2.0)
    idle, converged = np.zeros(count, int), np.zeros(count, bool)
    straight = np.zeros(count, bool)
    for _ in range(MAX_STEPS):
        if not len(rows):
            break
        here, slope, bend = unknowns.coordinates(values[rows]), gradient[rows], curvature[rows]
        step = _step(here, unknowns.width, slope, bend, damping[rows], held[rows])
        promised = -(step * (slope + (bend @ step[:, :, None])[:, :, 0] / 2)).sum(1)
        trial = unknowns.moved(values[rows], step, straight[rows])
        new = predictor(trial, loss.points)
        before = lowest[rows]
        gain = before - objective.value(trial, new.fitted, noise[rows], targets.take(rows))
        better = (gain > 0) & np.isfinite(new.slopes).all((1, 2))
        moved = rows[better]
        values[moved], fitted[moved], gap[moved] = (
            trial[better],
            new.fitted[better],
            new.gap[better],
        )
        settle(moved, new.slopes[better])
        # Nielsen's rule: trust the model more the better it foretold the gain.
        eased = np.maximum(0.1, 1 - (2 * np.minimum(gain / np.abs(promised), 1) - 1) ** 3)
        damping[rows] = np.clip(damping[rows] * np.where(better, eased, growth[rows]), 1e-15, 1e9)
        # A valley along a product of keys is straight in their logarithms, and one along a sum
        # is straight in their values. After a poor step, try the other way.
        straight[rows] ^= gain < GOOD_SHARE * promised
        growth[rows] = np.where(better, 2, 2 * growth[rows])
        idle[rows] = np.where(before - lowest[rows] < 100 * tolerance, idle[rows] + 1, 0)
        # Near the bottom, see whether an undamped step would still promise anything.
        if len(calm := rows[idle[rows] > 0]):
            where, free = unknowns.coordinates(values[calm]), np.full(len(calm), 1e-13)
            last = _step(where, unknowns.width, gradient[calm], curvature[calm], free, held[calm])
            flat = np.abs((last * gradient[calm]).sum(1)) < 2 * tolerance
            converged[calm] = flat | (idle[calm] >= PATIENCE)
        rows = rows[~converged[rows]]
    return Optima(values, lowest, fitted, noise, gap, converged)


def _step(
    here: np.ndarray,
    width: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
    damping: np.ndarray,
    held: np.ndarray,
) -> np.ndarray:
    """A damped Newton step. A key that would leave its bounds stops there; the rest adjust."""
    eye = np.eye(here.shape[1])
    matrix = curvature + (damping * (curvature * eye).max((1, 2)) + 1e-200)[:, None, None] * eye
    stopped = held | ((here <= 0) & (gradient > 0)) | ((here >= width) & (gradient < 0))
    step = np.zeros_like(here)
    for _ in range(4):
        free, fixed = ~stopped, np.where(stopped, step, 0)
        system = np.where(free[:, :, None] & free[:, None, :], matrix, eye)
        push = np.where(free, -gradient - (matrix @ fixed[:, :, None])[:, :, 0], fixed)
        wanted = np.linalg.solve(system, push[:, :, None])[:, :, 0]
        wanted *= np.minimum(1, REACH / np.abs(wanted).max(1, keepdims=True))
        step = np.clip(wanted, -here, width - here)
        if not (step != wanted).any():
            break
        stopped = stopped | (step != wanted)
    return np.nan_to_num(step)
