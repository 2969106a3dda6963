"""Profile likelihood: how far each key can go, while the others make up for it.

All the ends of all the keys are refitted as one batch. The refits begin near an optimum, where
Gauss–Newton steps are at their best, so they take those whichever optimiser found it.
"""

from typing import NamedTuple

import numpy as np

from ...engine.jobs.runner import Runner
from ..model.posterior import Posterior, Targets
from . import laplace
from .descent import ROUGH, Optima, minimise
from .laplace import Gaussian

ROUNDS = 16
# An end is found once its root deviance is within this share of the one wanted.
ACCURACY = 0.005


class _Trials(NamedTuple):
    """By end: a distance from the optimum in the key's coordinate, and the root deviance there."""

    distance: np.ndarray
    root_deviance: np.ndarray


def profile(
    posterior: Posterior, best: Optima, targets: Targets, fits: list[Gaussian], runner: Runner
) -> np.ndarray:
    """The intervals, by fit, end and key."""
    box = posterior.space.box
    count, keys = best.values.shape
    fit, is_upper, key = np.indices((count, 2, keys)).reshape(3, -1)
    direction = 2 * is_upper - 1
    wanted = np.array([_root_deviance(posterior, gaussian) for gaussian in fits])[fit, key]
    centre = box.coordinates(best.values)[fit, key]
    room = np.where(is_upper, box.width[key] - centre, centre)
    guess = box.coordinates(laplace.intervals(posterior.space, fits))[fit, is_upper, key]
    distance = np.clip(np.abs(guess - centre), 1e-6 * room, room)

    inside = _Trials(np.zeros(len(fit)), np.zeros(len(fit)))
    outside = _Trials(np.full(len(fit), np.inf), np.full(len(fit), np.inf))
    last_inside = best.values[fit]
    rows = np.flatnonzero((room > 0) & ~posterior.space.is_spread[key])
    for number in range(ROUNDS):
        if not len(rows):
            break
        held = np.eye(keys, dtype=bool)[key[rows]]
        held_values = box.values((centre + direction * distance)[rows, None] * held)
        starts = np.where(held, held_values, last_inside[rows])
        stage = runner.stage(f"profile-{number}", f"profiling, round {number + 1}")
        optima = minimise(posterior, starts, targets.take(fit[rows]), held, ROUGH, stage=stage)
        root_deviance = np.sqrt(2 * np.maximum(optima.objective - best.objective[fit[rows]], 0))

        is_inside = root_deviance < wanted[rows]
        for trials, which in ((inside, is_inside), (outside, ~is_inside)):
            trials.distance[rows[which]] = distance[rows[which]]
            trials.root_deviance[rows[which]] = root_deviance[which]
        last_inside[rows[is_inside]] = optima.values[is_inside]
        is_found = np.abs(root_deviance / wanted[rows] - 1) < ACCURACY
        is_at_bound = is_inside & (distance[rows] >= room[rows])
        rows = rows[~(is_found | is_at_bound)]
        distance[rows] = np.minimum(_next_distance(inside, outside, wanted), room)[rows]
    # An end that was not reached takes the wider of its two guesses.
    distance[rows] = np.minimum(outside.distance, room)[rows]
    return box.values((centre + direction * distance).reshape(count, 2, keys))


def _root_deviance(posterior: Posterior, gaussian: Gaussian) -> np.ndarray:
    """At the ends, by key. The loss may weigh series otherwise than their noise does, which this
    undoes."""
    assumed = np.linalg.norm(gaussian.influence, axis=1)
    has_no_sandwich = (assumed == 0) | (gaussian.on_bound != 0)
    sandwich_ratio = gaussian.deviations / (assumed + 1e-300)
    ratio = np.where(has_no_sandwich, gaussian.shrinkage**-0.5, sandwich_ratio)
    threshold = gaussian.quantile * ratio
    if not posterior.likelihood.estimates_scales:
        return threshold
    # With the scale estimated anew at each point, this is the exact bound for a linear model.
    observations = posterior.observations.size
    return np.sqrt(observations * np.log1p(threshold**2 / observations))


@np.errstate(all="ignore")
def _next_distance(inside: _Trials, outside: _Trials, wanted: np.ndarray) -> np.ndarray:
    """The root deviance is nearly a straight line, so a secant soon finds its crossing."""
    share = (wanted - inside.root_deviance) / (outside.root_deviance - inside.root_deviance)
    share = np.where(np.isfinite(outside.root_deviance), np.clip(share, 0.02, 0.98), 0.5)
    between = inside.distance + share * (outside.distance - inside.distance)
    beyond = inside.distance * np.minimum(wanted / inside.root_deviance, 8)
    return np.where(np.isfinite(outside.distance), between, beyond)
