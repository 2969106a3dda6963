"""The Gaussian that matches a fit at its optimum: intervals, flat directions, and draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import tree_leaves, tree_map
from scipy import special

from ..likelihood.objective import Objective, Targets
from .descent import Optima

# A direction in which the fit changes this much less than in the steepest one counts as flat.
FLAT = 1e-6
STRAIGHTENING_STEPS = 8
# The largest deviation of a key, in widths of its bounds.
STRAY = 1.5
# A draw may fit this much worse, in log-likelihood, than twice what the Gaussian foresaw.
SURPRISE = 5
REDRAWS = 3


class Gaussian(NamedTuple):
    """Of one fit, on each key's own scale: its value, or the logarithm if the key says so."""

    centre: np.ndarray
    # The derivative of each value by its own scale.
    unit: np.ndarray
    # How each key answers to a unit change in each weighted residual.
    influence: np.ndarray
    # The covariance is root @ root.T.
    root: np.ndarray
    # The weighted residuals' derivatives, by key.
    jacobian: np.ndarray
    # Rows that span the directions in which nothing changes, with each key scaled by its effect.
    flat: np.ndarray
    # −1 on the lower bound, +1 on the upper, else 0.
    side: np.ndarray
    # The half-width of an interval, in standard deviations.
    quantile: float
    # How much fitting has shrunk the residuals' variance.
    shrinkage: float

    @property
    def deviations(self) -> np.ndarray:
        return np.linalg.norm(self.root, axis=1)

    def steps(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal((count, self.root.shape[1])) @ self.root.T

    @property
    def undetermined(self) -> np.ndarray:
        return np.linalg.norm(self.flat, axis=0) > 0.01


def gaussians(objective: Objective, best: Optima, targets: Targets, level: float) -> list[Gaussian]:
    """One for each row of `best`."""
    predictor, unknowns, loss = objective
    slopes = predictor(best.values, loss.points).slopes
    residuals, jacobians = objective.posterior.linearised(
        best.values, best.fitted, slopes, best.noise, targets
    )
    scatter = loss.variances(targets.observed, best.fitted, best.noise)
    scatter = np.sqrt(scatter * loss.weights(best.fitted, best.noise))
    ranges = np.ptp(on_scale(objective, np.array([unknowns.lower, unknowns.upper])), axis=0)
    points, found = scatter.shape[1], []
    for values, misfit, jacobian, spread in zip(
        best.values, residuals, jacobians, scatter, strict=True
    ):
        unit = np.where(unknowns.logarithmic, values, 1)
        jacobian = jacobian * unit[:, None]
        influence, flat = _inverse(jacobian)
        used = np.sum(influence[:, :points] * jacobian[:, :points]) if loss.has_noise else 0
        freedom = max(points - used, 1)
        quantile = special.stdtrit(freedom if loss.has_noise else np.inf, (1 + level) / 2)
        side = (values >= unknowns.upper).astype(int) - (values <= unknowns.lower)
        springs = _springs(influence, jacobian @ misfit, side, float(quantile))
        for _ in range(len(values) + 1):
            if springs.any():
                influence = _inverse(np.hstack([jacobian, np.diag(springs)[:, springs > 0]]))[0]
            # The bounds hold a key that the data hardly do. Left to stray, it would take all that
            # it trades off against far beyond where the model is linear.
            strays = np.linalg.norm(influence, axis=1) / ranges
            if not (worst := strays > max(STRAY, strays.max() / 2)).any():
                break
            springs[worst] += 1 / ranges[worst]
        noise = np.ones(influence.shape[1])
        noise[:points] = spread * np.sqrt(points / freedom)
        root = np.asarray(np.linalg.qr((influence * noise).T, mode="r")).T
        centre, own = on_scale(objective, values), influence[:, : len(misfit)]
        found.append(
            Gaussian(
                centre, unit, own, root, jacobian, flat, side, float(quantile), freedom / points
            )
        )
    return found


def _inverse(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pseudo-inverse over the directions that are not flat, and the flat ones."""
    lengths = np.linalg.norm(jacobian, axis=1, keepdims=True)
    lengths = np.where(lengths > 0, lengths, 1)
    keys, singular, residuals = np.linalg.svd(jacobian / lengths, full_matrices=False)
    steep = singular > FLAT * singular[0]
    return (keys[:, steep] / singular[steep]) @ residuals[steep] / lengths, keys[:, ~steep].T


def _springs(
    influence: np.ndarray, gradient: np.ndarray, side: np.ndarray, quantile: float
) -> np.ndarray:
    """For keys on a bound, a stiffness that lets them leave it only as far as the fit allows.

    Holding them there would narrow the intervals of all that trade off against them.
    """
    variance = (influence**2).sum(1) + 1e-300
    pull = np.abs(gradient) * (side != 0)
    reach = quantile**2 / (pull + np.sqrt(pull**2 + quantile**2 / variance))
    return np.sqrt(np.maximum((quantile / reach) ** 2 - 1 / variance, 0)) * (side != 0)


def on_scale(objective: Objective, values: np.ndarray) -> np.ndarray:
    logarithmic = objective.unknowns.logarithmic
    return np.where(logarithmic, np.log(np.where(logarithmic, values, 1)), values)


def as_values(objective: Objective, scaled: np.ndarray) -> np.ndarray:
    """The bounds are the user's statement of what is possible, so values end there."""
    unknowns = objective.unknowns
    values = np.where(unknowns.logarithmic, np.exp(np.minimum(scaled, 700)), scaled)
    return np.clip(values, unknowns.lower, unknowns.upper)


def intervals(objective: Objective, found: list[Gaussian]) -> np.ndarray:
    """By fit, end and key."""
    ends = [one.centre + np.outer([-1, 1], one.quantile * one.deviations) for one in found]
    return as_values(objective, np.array(ends))


class Draws(NamedTuple):
    values: np.ndarray
    # Whatever the proposal gave beside each: a tree of arrays by draw.
    beside: Any
    # How many could not follow the model.
    missed: int


# For a count: steps from the optimum on the keys' scales, and anything that goes with each.
Proposal = Callable[[int], tuple[np.ndarray, Any]]


def draw(
    objective: Objective, best: Optima, gaussian: Gaussian, count: int, propose: Proposal
) -> Draws:
    """Proposed values, bent to follow the model.

    Those that cannot are drawn again. Many of them lie in one corner of the bounds, and would stay
    a lump if they were only moved towards the optimum, which is the last resort.
    """
    scaled, limit, beside = found = _bent(objective, best, gaussian, *propose(count))
    rows = np.flatnonzero(_objective_at(objective, best, scaled) > limit)
    missed = len(rows)
    for _ in range(REDRAWS):
        if len(rows):
            fresh = _bent(objective, best, gaussian, *propose(len(rows)))
            for old, new in zip(tree_leaves(found), tree_leaves(fresh), strict=True):
                old[rows[: len(new)]] = new
            rows = rows[_objective_at(objective, best, scaled[rows]) > limit[rows]]
    for _ in range(60):
        if len(rows):
            scaled[rows] = gaussian.centre + 0.7 * (scaled[rows] - gaussian.centre)
            rows = rows[_objective_at(objective, best, scaled[rows]) > limit[rows]]
    return Draws(as_values(objective, scaled), beside, missed)


def _bent(
    objective: Objective, best: Optima, gaussian: Gaussian, steps: np.ndarray, beside: Any
) -> tuple[np.ndarray, np.ndarray, Any]:
    """The draws that can be run, on the keys' scales; how badly each may fit; and their `beside`.

    The valleys of an epidemic fit are curved, and a straight draw climbs their walls, which would
    make its curve miss the data. So each is moved until its curve is the one that the linearised
    model gives it.
    """
    predictor, unknowns, loss = objective
    bounds = on_scale(objective, np.array([unknowns.lower, unknowns.upper]))
    covariance = gaussian.root @ gaussian.root.T
    scaled, count = _within(gaussian.centre + steps, covariance, bounds), len(steps)
    aims = (scaled - gaussian.centre) @ gaussian.jacobian

    def stabilised(values: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        noise = loss.stabilised_noise(values, best.fitted, best.noise)
        return np.hstack(
            [loss.stabilised(fitted, best.noise), unknowns.priors.terms(values), noise]
        )

    aims += stabilised(best.values, best.fitted)

    def misses(rows: np.ndarray, scaled: np.ndarray) -> np.ndarray:
        values = as_values(objective, scaled)
        return stabilised(values, predictor(values, loss.points, slopes=False).fitted) - aims[rows]

    rows, length = np.arange(count), np.ones(count)
    miss = misses(rows, scaled)
    with np.errstate(all="ignore"):
        for _ in range(STRAIGHTENING_STEPS):
            # A miss of a tenth of a standard deviation is none.
            if not len(rows := rows[(miss[rows] ** 2).sum(1) > 0.01]):
                break
            step = length[rows, None] * miss[rows] @ gaussian.influence.T
            trial = _within(scaled[rows] - step, covariance, bounds)
            new = misses(rows, trial)
            closer = (new**2).sum(1) < (miss[rows] ** 2).sum(1)
            scaled[rows[closer]], miss[rows[closer]] = trial[closer], new[closer]
            length[rows[~closer]] /= 3
    limit = best.objective[0] + ((steps @ gaussian.jacobian) ** 2).sum(1) + SURPRISE
    ran = np.isfinite(miss).all(1)
    return tree_map(lambda x: x[ran], (scaled, limit, beside))


def _objective_at(objective: Objective, best: Optima, scaled: np.ndarray) -> np.ndarray:
    if not len(scaled):
        return np.zeros(0)
    values = as_values(objective, scaled)
    fitted = objective.predictor(values, objective.loss.points, slopes=False).fitted
    noise, targets = np.repeat(best.noise, len(values), 0), objective.own_targets(len(values))
    with np.errstate(all="ignore"):
        return objective.posterior.value(values, fitted, noise, targets)[1]


def _within(draws: np.ndarray, covariance: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """A key that leaves its bounds stops there, and those that go with it follow."""
    scale = np.sqrt(np.diag(covariance)) + 1e-150
    correlation = covariance / np.outer(scale, scale) + 1e-12 * np.eye(len(scale))
    draws = draws.copy()
    for number in np.flatnonzero(((draws < bounds[0]) | (draws > bounds[1])).any(1)):
        row = draws[number]
        stopped = np.zeros(len(row), bool)
        while (outside := ((row < bounds[0]) | (row > bounds[1])) & ~stopped).any():
            stopped |= outside
            excess = ((np.clip(row, *bounds) - row) / scale)[stopped]
            pull = np.linalg.solve(correlation[np.ix_(stopped, stopped)], excess)
            row += scale * (correlation[:, stopped] @ pull)
    return np.clip(draws, *bounds)
