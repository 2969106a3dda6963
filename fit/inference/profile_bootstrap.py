"""Intervals that fit again and again: profile likelihood and the bootstrap, each as one batch.

They begin near an optimum, where Gauss–Newton steps are at their best, and they never move the
estimate. So they take those steps whichever optimiser found it.
"""

import warnings

import numpy as np

from ..likelihood.objective import Objective, Targets
from . import laplace
from .descent import ROUGH, Optima, minimise
from .laplace import Gaussian

PROFILE_ROUNDS = 16
# An end is found once its root deviance is within this share of the one wanted.
PROFILE_ACCURACY = 0.005


def profile(
    objective: Objective, best: Optima, targets: Targets, found: list[Gaussian]
) -> np.ndarray:
    """By fit, end and key: how far a key can go while the others make up for it."""
    box, (count, size) = objective.unknowns.box, best.values.shape
    fit, end, key = np.indices((count, 2, size)).reshape(3, -1)
    wanted = np.array([_root_deviance(objective, one) for one in found])[fit, key]
    centre = box.coordinates(best.values)[fit, key]
    sign, each = 2 * end - 1, np.arange(len(fit))
    room = np.where(end, box.width[key] - centre, centre)
    first = box.coordinates(laplace.intervals(objective, found))[fit, end, key]
    # Distances from the optimum, and the root deviances there, on both sides of the end.
    near, far = np.zeros((2, len(fit))), np.full((2, len(fit)), np.inf)
    distance = np.clip(np.abs(first - centre), 1e-6 * room, room)
    inner, rows = best.values[fit], each[room > 0]
    for _ in range(PROFILE_ROUNDS):
        if not len(rows):
            break
        held = np.eye(size, dtype=bool)[key[rows]]
        there = box.values((centre + sign * distance)[rows, None] * held)
        starts = np.where(held, there, inner[rows])
        optima = minimise(objective, starts, targets.take(fit[rows]), held, ROUGH)
        root = np.sqrt(2 * np.maximum(optima.objective - best.objective[fit[rows]], 0))
        inside = root < wanted[rows]
        near[:, rows[inside]] = distance[rows[inside]], root[inside]
        far[:, rows[~inside]] = distance[rows[~inside]], root[~inside]
        inner[rows[inside]] = optima.values[inside]
        done = np.abs(root / wanted[rows] - 1) < PROFILE_ACCURACY
        rows = rows[~(done | (inside & (distance[rows] >= room[rows])))]
        distance[rows] = np.minimum(_next(near[:, rows], far[:, rows], wanted[rows]), room[rows])
    # An end that was not reached takes the wider of its two guesses.
    distance[rows] = np.minimum(far[0, rows], room[rows])
    return box.values((centre + sign * distance).reshape(count, 2, size))


def _root_deviance(objective: Objective, gaussian: Gaussian) -> np.ndarray:
    """By key. The loss may weigh series otherwise than their noise does, which this undoes."""
    assumed = np.linalg.norm(gaussian.influence, axis=1)
    plain = (assumed == 0) | (gaussian.side != 0)
    ratio = np.where(plain, gaussian.shrinkage**-0.5, gaussian.deviations / (assumed + 1e-300))
    threshold, points = gaussian.quantile * ratio, len(objective.loss.points.day)
    # With the noise estimated anew at each point, this is the exact bound for a linear model.
    return (
        np.sqrt(points * np.log1p(threshold**2 / points)) if objective.loss.has_noise else threshold
    )


def _next(near: np.ndarray, far: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The root deviance is nearly a straight line, so a secant soon finds its crossing."""
    with np.errstate(all="ignore"):
        share = np.where(np.isfinite(far[1]), (wanted - near[1]) / (far[1] - near[1]), 0.5)
        between = near[0] + np.clip(share, 0.02, 0.98) * (far[0] - near[0])
        return np.where(np.isfinite(far[0]), between, near[0] * np.minimum(wanted / near[1], 8))


def bootstrap(
    objective: Objective,
    best: Optima,
    targets: Targets,
    found: list[Gaussian],
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """By fit, draw and key: estimates from data simulated at the optimum. NaN if one fails."""
    loss, fit = objective.loss, np.repeat(np.arange(len(found)), count)
    variances = loss.variances(targets.observed, best.fitted, best.noise)
    variances = variances / np.array([[one.shrinkage] for one in found])
    observed = loss.simulated(best.fitted[fit], variances[fit], rng)
    # A prior is one more observation, so it is simulated too.
    centres = objective.unknowns.priors.terms(best.values)[fit]
    resampled = Targets(observed, centres + rng.standard_normal(centres.shape))
    optima = minimise(objective, best.values[fit], resampled, tolerance=ROUGH)
    values = np.where(np.isfinite(optima.objective)[:, None], optima.values, np.nan)
    return values.reshape(len(found), count, -1)


def percentiles(draws: np.ndarray, level: float) -> np.ndarray:
    """By fit, end and key."""
    ends = [(1 - level) / 2, (1 + level) / 2]
    with warnings.catch_warnings():
        # If every refit has failed, the ends are NaN, and the fit says why.
        warnings.filterwarnings("ignore", "All-NaN slice", RuntimeWarning)
        return np.nanquantile(draws, ends, axis=1, method="weibull").swapaxes(0, 1)
