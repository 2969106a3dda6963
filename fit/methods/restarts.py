"""Restarts around the best points, for a search whose starts do not confirm each other.

In a model with many rates, most descents end on a plateau, where some rate is so fast or so slow
that it no longer matters, or are still creeping along a valley when their steps run out. So each
round carries on from the best few points, and descends from mixtures and mutations of them, as a
scatter search does.
"""

import numpy as np

from ...engine.jobs.runner import Runner
from ..model.posterior import Posterior
from ..optimisers.choice import Optimiser
from .descent import Optima, minimise

# Starts whose objective is within this of the best one's have found its optimum.
AGREEMENT = 0.02
# By default no restarts are made once the best has converged, and this share of the starts agree.
CONFIRMING_SHARE = 0.25
# By default there are up to so many rounds, which end once so many in a row have gained nothing.
ROUNDS, PATIENCE = 8, 3
# A round has this share of the starts, and of the optimiser's steps.
STARTS_SHARE, STEPS_SHARE = 0.5, 0.2
FEWEST_RESTARTS = 4
# With fewer steps than these, a round could gain nothing.
FEWEST_STEPS = 20
# The share of a round that goes on from the best points themselves.
ELITE_SHARE = 0.25
# A mutation draws this share of the keys anew, within their bounds.
MUTATED_SHARE = 0.2
# Of so many proposals for each restart, the one with the lowest objective is taken.
PROPOSALS = 4


def agreeing(optima: Optima) -> np.ndarray:
    """Which starts reached the first one's optimum. Exact data leave only rounding to compare."""
    differences = np.abs(optima.expected - optima.expected[0]).max(1)
    has_same_curve = differences <= 1e-6 * np.ptp(optima.expected[0])
    return (optima.objective <= optima.objective[0] + AGREEMENT) | has_same_curve


def restart(
    posterior: Posterior, starts: np.ndarray, optima: Optima, optimiser: Optimiser, runner: Runner
) -> tuple[Optima, int]:
    """The best point, as one row; and the number of restarts that were made.

    `optima` are where the `starts` have ended, the best first.
    """
    wanted_rounds = posterior.fit.restarts
    steps = int(STEPS_SHARE * optimiser.most_steps)
    if wanted_rounds is None and (steps < FEWEST_STEPS or not _is_in_doubt(starts, optima)):
        return optima.take([0]), 0
    optimiser = optimiser._replace(most_steps=max(steps, min(optimiser.most_steps, FEWEST_STEPS)))
    size = max(FEWEST_RESTARTS, int(STARTS_SHARE * len(starts)))
    made = 0
    idle_rounds = 0
    for number in range(ROUNDS if wanted_rounds is None else wanted_rounds):
        if not np.isfinite(optima.objective[0]):
            break
        rng = np.random.default_rng([posterior.model.scenario.spec.seed, 2, number])
        elite = _elite(optima, max(2, int(ELITE_SHARE * size)))
        points = _proposals(posterior, optima.values[elite], size, rng)
        stage = runner.stage(f"restarts-{number}", f"restarting, round {number + 1}")
        coarser = _as_coarse_as_allowed(posterior, optima.values[elite])
        ends = _rescored(posterior, minimise(coarser, points, optimiser=optimiser, stage=stage))
        made += size
        before = optima.objective[0]
        # The elite have been carried on, so their ends replace them.
        others = optima.take(np.setdiff1d(np.arange(len(optima.objective)), elite))
        optima = Optima.joined([ends, others]).best_first()
        idle_rounds = 0 if optima.objective[0] < before - AGREEMENT else idle_rounds + 1
        if wanted_rounds is None and idle_rounds == PATIENCE:
            break
    return optima.take([0]), made


def _is_in_doubt(starts: np.ndarray, optima: Optima) -> bool:
    """An optimiser that has not moved its best start would not move a restart either."""
    has_moved = not (starts == optima.values[0]).all(1).any()
    is_confirmed = optima.converged[0] and agreeing(optima).mean() >= CONFIRMING_SHARE
    return has_moved and not is_confirmed


def _as_coarse_as_allowed(posterior: Posterior, values: np.ndarray) -> Posterior:
    """The steps that the worst start needs are often far shorter than those of the best points."""
    while posterior.simulator.substeps > 1:
        coarser = posterior.with_substeps(posterior.simulator.substeps // 2)
        errors = coarser.predict(values).error_estimate
        if np.isnan(errors).any() or coarser.simulator.substeps_for(errors.max()):
            break
        posterior = coarser
    return posterior


def _rescored(posterior: Posterior, ends: Optima) -> Optima:
    """At the fit's own resolution, so that none wins by an error of its steps."""
    expected, _, error_estimate = posterior.predict(ends.values)
    objective = posterior.objective_at(ends.values, expected, ends.scales)
    return ends._replace(objective=objective, expected=expected, error_estimate=error_estimate)


def _elite(optima: Optima, count: int) -> np.ndarray:
    """The places of the best points that are not the same optimum."""
    is_new = np.diff(optima.objective[np.isfinite(optima.objective)], prepend=-np.inf) > AGREEMENT
    return np.flatnonzero(is_new)[:count]


def _proposals(
    posterior: Posterior, elite: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """So many points to descend from: the `elite` themselves, and then new ones around them."""
    box = posterior.space.box
    parents = box.coordinates(elite)
    new = count - len(elite)
    shape = new, PROPOSALS, elite.shape[1]
    first = parents[np.arange(new) % len(parents), None]
    second = parents[rng.integers(len(parents), size=shape[:2])]
    # On the line through two points, between them or beyond the first.
    mixed = first + rng.uniform(-1, 0.5, (*shape[:2], 1)) * (second - first)
    is_mutated = rng.random(shape) < MUTATED_SHARE
    one_for_sure = rng.integers(shape[2], size=(*shape[:2], 1))
    np.put_along_axis(is_mutated, one_for_sure, True, axis=2)
    coordinates = np.where(is_mutated, rng.random(shape) * box.width, mixed)
    values = np.where(posterior.space.is_spread, elite[0], box.values(box.projected(coordinates)))

    flat = values.reshape(-1, shape[2])
    prediction = posterior.predict(flat)
    objective = posterior.objective_at(flat, prediction.expected, np.nan).reshape(shape[:2])
    return np.vstack([elite, values[np.arange(new), objective.argmin(1)]])
