"""Laplace intervals, and the warnings that go with them."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import stats

from .objective import Numbers, Objective
from .search import Search

LEVEL = 0.9
ON_BOUND = 1e-6
# A direction in which the fit changes this much less than in the steepest one counts as flat.
FLAT = 1e-6


class Intervals(NamedTuple):
    """As positions. A key that is on a bound or undetermined has NaN."""

    lower: np.ndarray
    upper: np.ndarray
    # −1 on the lower bound, +1 on the upper, else 0.
    side: np.ndarray
    undetermined: np.ndarray
    # The largest correlation between consecutive residuals of a series.
    autocorrelation: float


def laplace(found: Search) -> Intervals:
    position = found.optima.position[0]
    residuals, jacobian = map(np.asarray, _linearise(found.objective, position, found.numbers))
    present = found.numbers.weights > 0
    # Each series has its own noise, estimated from its residuals.
    noise = np.sqrt((residuals**2).sum(1) / present.sum(1)) + 1e-300
    row_noise = np.broadcast_to(noise[:, None], present.shape)[present]
    slopes = jacobian[present]

    side = _sides(position, slopes, residuals[present])
    inner = side == 0
    undetermined, width = np.zeros(len(position), bool), np.full(len(position), np.nan)
    if inner.any():
        lengths = np.linalg.norm(slopes[:, inner], axis=0)
        lengths = np.where(lengths > 0, lengths, 1)
        left, singular, right = np.linalg.svd(slopes[:, inner] / lengths, full_matrices=False)
        steep = singular > FLAT * singular[0]
        undetermined[inner] = np.linalg.norm(right[~steep], axis=0) > 0.01
        # How each observation's noise moves each estimate.
        influence = (right[steep].T / singular[steep]) @ left[:, steep].T * row_noise
        freedom = len(slopes) - int(steep.sum())
        spread = np.linalg.norm(influence, axis=1) / lengths * np.sqrt(len(slopes) / freedom)
        width[inner] = stats.t.ppf((1 + LEVEL) / 2, freedom) * spread
    width[undetermined] = np.nan
    series = [row[mask] for row, mask in zip(residuals, present, strict=True)]
    correlation = max(float(r[1:] @ r[:-1] / (r @ r + 1e-300)) for r in series)
    # The bounds are the user's statement of what is possible, so intervals end there.
    lower, upper = np.maximum(position - width, 0), np.minimum(position + width, 1)
    return Intervals(lower, upper, side, undetermined, correlation)


def _sides(position: np.ndarray, slopes: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """A key is on a bound if it is close to it, and moving there would not harm the fit.

    Closeness alone would misjudge one case in a range of a million people.
    """
    nearest = np.round(position)
    moved = residuals[:, None] + slopes * (nearest - position)
    harmless = (moved**2).sum(0) <= (residuals**2).sum() * (1 + ON_BOUND) + 1e-18
    return np.where((np.abs(position - nearest) < ON_BOUND) & harmless, 2 * nearest - 1, 0)


@partial(jax.jit, static_argnums=0)
def _linearise(objective: Objective, position: Array, numbers: Numbers) -> tuple[Array, Array]:
    def twice(position: Array) -> tuple[Array, Array]:
        residuals = objective.residuals(position, numbers)
        return residuals, residuals

    # diffrax's default adjoint has no forward mode.
    differentiate = jax.jacfwd if objective.stepper.paired else jax.jacrev
    jacobian, residuals = differentiate(twice, has_aux=True)(position)
    return residuals, jacobian
