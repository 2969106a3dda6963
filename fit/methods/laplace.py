"""Laplace's method: the Gaussian that matches a fit at its optimum, and draws from it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import tree_leaves, tree_map
from scipy import special

from ..model.parameters import ParameterSpace
from ..model.posterior import Posterior, Targets
from .descent import Optima

# A direction in which the fit changes this much less than in the steepest one counts as flat.
FLAT = 1e-6
# The largest standard deviation of a key, in widths of its bounds.
LARGEST_DEVIATION = 1.5
BENDING_STEPS = 8
# A draw may fit this much worse, in log-likelihood, than twice what the Gaussian foresaw.
SURPRISE = 5
REDRAWS = 3
# A draw that still misses the data is moved this share of the way back, up to so many times.
RETREAT, RETREATS = 0.3, 60


class Gaussian(NamedTuple):
    """Of one fit, on each key's own scale: its value, or the logarithm if it is log-scaled."""

    centre: np.ndarray
    # The derivative of each value by its own scale.
    unit: np.ndarray
    # By key and weighted residual: the key's response to the residual, and the reverse.
    influence: np.ndarray
    jacobian: np.ndarray
    # The covariance is root @ root.T.
    root: np.ndarray
    # Rows that span the directions in which nothing changes, with each key scaled by its effect.
    flat: np.ndarray
    # −1 on the lower bound, +1 on the upper, else 0.
    on_bound: np.ndarray
    # The half-width of an interval, in standard deviations.
    quantile: float
    # How much fitting has shrunk the residuals' variance.
    shrinkage: float

    @property
    def deviations(self) -> np.ndarray:
        return np.linalg.norm(self.root, axis=1)

    @property
    def undetermined(self) -> np.ndarray:
        return np.linalg.norm(self.flat, axis=0) > 0.01

    def steps(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws, less the centre."""
        return rng.standard_normal((count, self.root.shape[1])) @ self.root.T


def gaussians(posterior: Posterior, best: Optima, targets: Targets, level: float) -> list[Gaussian]:
    """One for each row of `best`."""
    residuals, jacobians = posterior.linearised(best.values, best.scales, targets)
    misweighting = posterior.likelihood.misweighting(targets.observed, best.expected, best.scales)
    rows = zip(best.values, residuals, jacobians, misweighting, strict=True)
    return [_gaussian(posterior, *row, level) for row in rows]


def _gaussian(
    posterior: Posterior,
    values: np.ndarray,
    residuals: np.ndarray,
    jacobian: np.ndarray,
    misweighting: np.ndarray,
    level: float,
) -> Gaussian:
    """The covariance is the sandwich of the influence and the residuals' own variances."""
    space = posterior.space
    observations = len(misweighting)
    unit = np.where(space.is_log_scaled, values, 1)
    # This is the Gaussian at given spreads.
    jacobian = jacobian * (unit * ~space.is_spread)[:, None]
    influence, flat = _pseudo_inverse(jacobian)
    flat = flat * ~space.is_spread
    flat = flat[np.linalg.norm(flat, axis=1) > 1e-6]

    freedom = observations
    quantile = special.ndtri((1 + level) / 2)
    if posterior.likelihood.estimates_scales:
        leverage = np.sum(influence[:, :observations] * jacobian[:, :observations])
        freedom = max(observations - leverage, 1)
        quantile = special.stdtrit(freedom, (1 + level) / 2)

    on_bound = (values >= space.upper).astype(int) - (values <= space.lower)
    springs = _springs_at_bounds(influence, jacobian @ residuals, on_bound, float(quantile))
    influence = _held_within_bounds(space, jacobian, influence, springs)
    deviations = np.ones(influence.shape[1])
    deviations[:observations] = np.sqrt(misweighting * observations / freedom)
    return Gaussian(
        centre=space.on_scale(values),
        unit=unit,
        influence=influence[:, : len(residuals)],
        jacobian=jacobian,
        root=np.asarray(np.linalg.qr((influence * deviations).T, mode="r")).T,
        flat=flat,
        on_bound=on_bound,
        quantile=float(quantile),
        shrinkage=freedom / observations,
    )


def _pseudo_inverse(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the directions that are not flat. Also gives the flat ones."""
    lengths = np.linalg.norm(jacobian, axis=1, keepdims=True)
    lengths = np.where(lengths > 0, lengths, 1)
    by_key, singular, by_residual = np.linalg.svd(jacobian / lengths, full_matrices=False)
    is_steep = singular > FLAT * singular[0]
    inverse = (by_key[:, is_steep] / singular[is_steep]) @ by_residual[is_steep] / lengths
    return inverse, by_key[:, ~is_steep].T


def _springs_at_bounds(
    influence: np.ndarray, gradient: np.ndarray, on_bound: np.ndarray, quantile: float
) -> np.ndarray:
    """For keys on a bound, a stiffness that lets them leave it only as far as the fit allows.

    Holding them there would narrow the intervals of all that trade off against them.
    """
    is_on_bound = on_bound != 0
    variance = (influence**2).sum(1) + 1e-300
    slope = np.abs(gradient) * is_on_bound
    reach = quantile**2 / (slope + np.sqrt(slope**2 + quantile**2 / variance))
    return np.sqrt(np.maximum((quantile / reach) ** 2 - 1 / variance, 0)) * is_on_bound


def _held_within_bounds(
    space: ParameterSpace, jacobian: np.ndarray, influence: np.ndarray, springs: np.ndarray
) -> np.ndarray:
    """The influence with each spring as one more residual, and with springs on keys that stray.

    The bounds hold a key that the data hardly do. Left to stray, it would take all that it trades
    off against far beyond where the model is linear.
    """
    widths = np.ptp(space.scaled_bounds, axis=0)
    springs = springs.copy()
    for _ in range(len(springs) + 1):
        if springs.any():
            influence, _ = _pseudo_inverse(np.hstack([jacobian, np.diag(springs)[:, springs > 0]]))
        deviations = np.linalg.norm(influence, axis=1) / widths
        strays = deviations > max(LARGEST_DEVIATION, deviations.max() / 2)
        if not strays.any():
            break
        springs[strays] += 1 / widths[strays]
    return influence


def intervals(space: ParameterSpace, fits: list[Gaussian]) -> np.ndarray:
    """By fit, end and key."""
    ends = [fit.centre + np.outer([-1, 1], fit.quantile * fit.deviations) for fit in fits]
    return space.from_scale(np.array(ends))


class Draws(NamedTuple):
    values: np.ndarray
    # Whatever the proposal gave beside each: a tree of arrays by draw.
    beside: Any
    # How many could not follow the model.
    missed: int


class _Bent(NamedTuple):
    """Draws on the keys' scales."""

    scaled: np.ndarray
    # The highest objective that each may have.
    limit: np.ndarray
    beside: Any


# For a count: steps from the optimum on the keys' scales, and anything that goes with each.
Proposal = Callable[[int], tuple[np.ndarray, Any]]


def draw(
    posterior: Posterior, best: Optima, gaussian: Gaussian, count: int, propose: Proposal
) -> Draws:
    """Proposed values, bent to follow the model.

    Those that cannot are drawn again. Many of them lie in one corner of the bounds, and would stay
    a lump if they were only moved towards the optimum, which is the last resort.
    """
    draws = _bend(posterior, best, gaussian, *propose(count))

    def missing_the_data(rows: np.ndarray) -> np.ndarray:
        if not len(rows):
            return rows
        values = posterior.space.from_scale(draws.scaled[rows])
        objective = posterior.objective_at(values, posterior.predict(values).expected, best.scales)
        return rows[objective > draws.limit[rows]]

    rows = missing_the_data(np.arange(len(draws.scaled)))
    missed = len(rows)
    for _ in range(REDRAWS):
        if not len(rows):
            break
        fresh = _bend(posterior, best, gaussian, *propose(len(rows)))
        for old, new in zip(tree_leaves(draws), tree_leaves(fresh), strict=True):
            old[rows[: len(new)]] = new
        rows = missing_the_data(rows)
    for _ in range(RETREATS):
        draws.scaled[rows] -= RETREAT * (draws.scaled[rows] - gaussian.centre)
        rows = missing_the_data(rows)
    return Draws(posterior.space.from_scale(draws.scaled), draws.beside, missed)


@np.errstate(all="ignore")
def _bend(
    posterior: Posterior, best: Optima, gaussian: Gaussian, steps: np.ndarray, beside: Any
) -> _Bent:
    """Those of the proposed draws that can be run.

    The valleys of an epidemic fit are curved, and a straight draw climbs their walls, which would
    make its curve miss the data. So each is moved until its curve is the one that the linearised
    model gives it.
    """
    space = posterior.space
    likelihood = posterior.likelihood
    covariance = gaussian.root @ gaussian.root.T

    def stabilised(values: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """What the weighted residuals are differences of."""
        of_reports = likelihood.stabilised(expected, best.expected, best.scales)
        of_scales = likelihood.stabilised_scales(values, best.expected, best.scales)
        # The residual of a prior's remainder has no weight.
        weightless = np.zeros((len(values), int(space.prior.has_remainder)))
        return np.hstack([of_reports, space.prior.residuals(values), of_scales, weightless])

    def stabilised_at(scaled: np.ndarray) -> np.ndarray:
        values = space.from_scale(scaled)
        return stabilised(values, posterior.predict(values).expected)

    steps = steps * ~space.is_spread
    scaled = _within(gaussian.centre + steps, covariance, space.scaled_bounds)
    aims = stabilised(best.values, best.expected) + (scaled - gaussian.centre) @ gaussian.jacobian
    misses = stabilised_at(scaled) - aims
    rows = np.arange(len(steps))
    step_length = np.ones(len(steps))
    for _ in range(BENDING_STEPS):
        # A miss of a tenth of a standard deviation is none.
        rows = rows[(misses[rows] ** 2).sum(1) > 0.01]
        if not len(rows):
            break
        step = step_length[rows, None] * misses[rows] @ gaussian.influence.T
        trial = _within(scaled[rows] - step, covariance, space.scaled_bounds)
        trial_misses = stabilised_at(trial) - aims[rows]
        is_closer = (trial_misses**2).sum(1) < (misses[rows] ** 2).sum(1)
        scaled[rows[is_closer]] = trial[is_closer]
        misses[rows[is_closer]] = trial_misses[is_closer]
        step_length[rows[~is_closer]] /= 3

    twice_the_foreseen = ((steps @ gaussian.jacobian) ** 2).sum(1)
    limit = best.objective[0] + twice_the_foreseen + SURPRISE
    has_run = np.isfinite(misses).all(1)
    return tree_map(lambda x: x[has_run], _Bent(scaled, limit, beside))


def _within(draws: np.ndarray, covariance: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """A key that leaves its bounds stops there, and those that go with it follow."""
    lower, upper = bounds
    deviations = np.sqrt(np.diag(covariance)) + 1e-150
    correlation = covariance / np.outer(deviations, deviations) + 1e-12 * np.eye(len(deviations))
    draws = draws.copy()
    for number in np.flatnonzero(((draws < lower) | (draws > upper)).any(1)):
        row = draws[number]
        stopped = np.full(len(row), False)
        while (outside := ((row < lower) | (row > upper)) & ~stopped).any():
            stopped |= outside
            excess = ((np.clip(row, lower, upper) - row) / deviations)[stopped]
            forces = np.linalg.solve(correlation[np.ix_(stopped, stopped)], excess)
            row += deviations * (correlation[:, stopped] @ forces)
    return np.clip(draws, lower, upper)
