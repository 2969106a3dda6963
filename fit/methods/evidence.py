"""Averaging over hyperparameters, each value by its evidence: dispersions, and the knots' walk.

With a knot for each report, the likeliest dispersion is none at all: the knots explain everything.
The evidence charges them for that. It is the probability of the data with the keys integrated out,
here by Laplace's method around the optimum, where the logarithm of each mean is taken as linear.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..model.likelihood import Likelihood
from ..model.posterior import Posterior
from ..model.random_walk import RandomWalk
from .descent import Optima
from .linear_model import LinearModel

FIRST_DISPERSION = 30.0
# The evidence is computed at a few values of each hyperparameter, and interpolated between them.
COARSE, FINE = 9, 200
ROUNDS = 2
# The range of 1/√k, whose prior is half-normal with standard deviation 1, as it is for a sampler.
SCATTER = (0.005, 2.0)
# The priors' standard deviations around a declared walk: of its log drift, and of its momentum.
DRIFT_SD, MOMENTUM_SD = 0.25, 0.1

# The place of a scale; or a parameter with knots, and "drift" or "momentum".
Name = int | tuple[str, str]
# By hyperparameter: values on its grid's scale, one for each of many fits or draws.
Choice = dict[Name, np.ndarray]


class Hyperparameter(NamedTuple):
    name: Name
    # Of the momentum, or else of the logarithm.
    grid: np.ndarray
    log_prior: np.ndarray


class Conditionals(NamedTuple):
    """The keys' Gaussian, for each of some choices of the hyperparameters."""

    # From the optimum to its mode.
    step: np.ndarray
    # The Cholesky factor of its precision.
    root: np.ndarray
    log_evidence: np.ndarray


def _is_averaged(likelihood: Likelihood) -> np.ndarray:
    return likelihood.is_fitted & likelihood.is_dispersion


def with_first_dispersions(posterior: Posterior) -> Posterior:
    if posterior.fit.intervals != "evidence":
        return posterior
    is_averaged = _is_averaged(posterior.likelihood)
    return posterior.holding_scales(np.where(is_averaged, FIRST_DISPERSION, np.nan))


class Linearised:
    """One fit near its optimum. Steps from there are on each key's own scale."""

    def __init__(self, posterior: Posterior, optima: Optima) -> None:
        space = posterior.space
        self._space = space
        self._likelihood = posterior.likelihood
        self._values = optima.values[0]
        self._expected = optima.expected[0]
        self._scales = optima.scales[0]
        self._model = LinearModel.around(posterior, optima)
        self._slopes = self._model.slopes
        unit = self._model.unit[:, None]
        self._prior_residuals = space.prior.residuals(self._values) - space.centres
        self._prior_jacobian = space.prior.jacobian(self._values) * unit.T
        self._curvature = np.diag(self._model.curvature_of_bounds)
        self._gradient = space.prior.remainder_gradient(self._values) * self._model.unit
        observed = posterior.observations.observed
        terms = self._likelihood.scale_terms(self._values, observed, self._expected, self._scales)
        if terms:
            jacobian = terms.jacobian * unit
            self._curvature += jacobian @ jacobian.T
            self._gradient += jacobian @ terms.residuals

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        scatter = np.geomspace(*SCATTER, FINE)[::-1]
        log_dispersions = -2 * np.log(scatter)
        hyperparameters = [
            Hyperparameter(scale, log_dispersions, np.log(scatter) - scatter**2 / 2)
            for scale in np.flatnonzero(_is_averaged(self._likelihood)).tolist()
        ]
        z = np.linspace(-4, 4, FINE)
        for name, walk in self._learnt_walks.items():
            log_drifts = np.log(walk.drift) + DRIFT_SD * z
            lowest, highest = np.clip(walk.momentum + MOMENTUM_SD * z[[0, -1]], 0, 0.9)
            momenta = np.linspace(lowest, highest, FINE)
            momentum_z = (momenta - walk.momentum) / MOMENTUM_SD
            hyperparameters.append(Hyperparameter((name, "drift"), log_drifts, -(z**2) / 2))
            hyperparameters.append(
                Hyperparameter((name, "momentum"), momenta, -(momentum_z**2) / 2)
            )
        return hyperparameters

    def first_choice(self) -> Choice:
        choice: Choice = {}
        for scale in np.flatnonzero(_is_averaged(self._likelihood)).tolist():
            choice[scale] = np.log(self._scales[[scale]])
        for name, walk in self._learnt_walks.items():
            choice[name, "drift"] = np.log([walk.drift])
            choice[name, "momentum"] = np.array([walk.momentum])
        return choice

    def walks(self, choice: Choice) -> dict[str, RandomWalk]:
        walks = {}
        for name, walk in self._learnt_walks.items():
            parts = walk.persistence, choice[name, "momentum"], np.exp(choice[name, "drift"])
            walks[name] = RandomWalk._make(np.broadcast_arrays(*parts))
        return walks

    def scales(self, choice: Choice, count: int) -> np.ndarray:
        scales = np.tile(self._scales, (count, 1))
        for name, log_scale in choice.items():
            if isinstance(name, int):
                scales[:, name] = np.exp(log_scale)
        return scales

    def conditionals(self, choice: Choice, count: int) -> Conditionals:
        """For `count` choices."""
        likelihood = self._likelihood
        observed = likelihood.observations.observed
        scales = self.scales(choice, count)
        prior_jacobian = np.tile(self._prior_jacobian, (count, 1, 1))
        prior_residuals = np.tile(self._prior_residuals, (count, 1))
        log_evidence = np.zeros(count)
        for name, walk in self.walks(choice).items():
            knots = self._space.knots[name]
            weights = knots.weights(walk)
            x = np.log(self._values[knots.places]) - knots.levels
            prior_jacobian[:, knots.residuals[:, None], knots.places] = weights
            prior_residuals[:, knots.residuals] = weights @ x
            log_evidence -= len(knots.residuals) * np.log(walk.drift)

        expected = np.tile(self._expected, (count, 1))
        weights = likelihood.weights(expected, scales)
        precision = (self._slopes * weights[:, None]) @ self._slopes.T
        precision += prior_jacobian.mT @ prior_jacobian + self._curvature
        gradient = (weights * likelihood.residuals(observed, expected, scales)) @ self._slopes.T
        gradient += (prior_residuals[:, None] @ prior_jacobian)[:, 0] + self._gradient
        root = np.linalg.cholesky(precision)
        step = -np.linalg.solve(precision, gradient[..., None])[..., 0]

        prior_residuals += (prior_jacobian @ step[..., None])[..., 0]
        log_evidence += likelihood.log_prob(observed, self._model.expected_after(step), scales)
        log_evidence -= (prior_residuals**2).sum(1) / 2
        log_evidence -= np.log(np.diagonal(root, 0, 1, 2)).sum(1)
        return Conditionals(step, root, log_evidence)

    @property
    def _learnt_walks(self) -> dict[str, RandomWalk]:
        return {name: knots.walk for name, knots in self._space.knots.items() if knots.is_learnt}


class HyperPosterior(NamedTuple):
    """Each hyperparameter's posterior on its grid, given the means of the others."""

    around: Linearised
    grids: Choice
    probabilities: Choice

    @property
    def means(self) -> Choice:
        return {name: np.array([self.probabilities[name] @ x]) for name, x in self.grids.items()}

    def held_in(self, posterior: Posterior) -> Posterior:
        """With the dispersions kept at their means."""
        means = self.around.scales(self.means, 1)[0]
        return posterior.holding_scales(np.where(_is_averaged(posterior.likelihood), means, np.nan))

    def draw(
        self, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, tuple[np.ndarray, dict[str, RandomWalk]]]:
        """Steps from the optimum, each with the scales and the walks that it was drawn under."""
        choice = {
            name: rng.choice(grid, count, p=self.probabilities[name])
            for name, grid in self.grids.items()
        }
        step, root, _ = self.around.conditionals(choice, count)
        step += np.linalg.solve(root.mT, rng.standard_normal(step.shape)[..., None])[..., 0]
        return step, (self.around.scales(choice, count), self.around.walks(choice))


def weigh(fits: Sequence[tuple[Posterior, Optima]]) -> list[HyperPosterior | None]:
    """Each fit has its own dispersions, and all share their knots' walk. None if it has failed."""
    from scipy.interpolate import CubicSpline

    weighed = {}
    for number, (posterior, optima) in enumerate(fits):
        if np.isfinite(optima.objective[0]):
            weighed[number] = HyperPosterior(Linearised(posterior, optima), {}, {})
    if not weighed:
        return [None] * len(fits)
    choices = {number: fit.around.first_choice() for number, fit in weighed.items()}
    hyperparameters = next(iter(weighed.values())).around.hyperparameters
    for name, grid, log_prior in hyperparameters * ROUNDS:
        coarse = np.linspace(grid[0], grid[-1], COARSE)
        log_evidence = {}
        for number, fit in weighed.items():
            conditionals = fit.around.conditionals(choices[number] | {name: coarse}, COARSE)
            log_evidence[number] = CubicSpline(coarse, conditionals.log_evidence)(grid)
        of_all_fits = sum(log_evidence.values())
        for number, fit in weighed.items():
            is_own = isinstance(name, int)
            log_posterior = log_prior + (log_evidence[number] if is_own else of_all_fits)
            weights = np.exp(log_posterior - log_posterior.max())
            fit.grids[name] = grid
            fit.probabilities[name] = weights / weights.sum()
            choices[number] |= fit.means
    return [weighed.get(number) for number in range(len(fits))]
