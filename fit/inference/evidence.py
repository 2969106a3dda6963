"""Averaging over dispersions and over the law of the knots, each value by its evidence.

With a knot for each report, the likeliest dispersion is none at all: the knots explain everything.
The evidence charges them for that. It is the probability of the data with the keys integrated out,
here by Laplace's method around the optimum, where the logarithm of each mean is taken as linear.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...engine.schema.fit import Fit
from ..likelihood.by_series import BySeries
from ..likelihood.knots import Law
from ..likelihood.losses import Loss
from ..likelihood.objective import Objective
from .descent import Optima
from .laplace import on_scale

FIRST_DISPERSION = 30.0
# The evidence is computed at a few values of each quantity, and interpolated between them.
COARSE, FINE, ROUNDS = 9, 200, 2
# The range of 1/√k, whose prior is half-normal with deviation 1, as it is for a sampler.
SCATTER = (0.005, 2.0)
# The priors' deviations around a declared law: in the logarithm of its drift, and in its momentum.
DRIFT_DOUBT, MOMENTUM_DOUBT = 0.25, 0.1


class Quantity(NamedTuple):
    """One number that is averaged over: a level of noise, or a part of the law of some knots."""

    name: int | tuple[str, str]
    # Of the momentum, or else of the logarithm.
    grid: np.ndarray
    log_prior: np.ndarray


# By the name of a quantity: values on its grid's scale, one for each of many fits or draws.
Choice = dict[int | tuple[str, str], np.ndarray]


def _averaged_levels(loss: BySeries) -> np.ndarray:
    return loss.is_fitted & (loss.level_kinds == "negative_binomial")


def with_first_dispersions(loss: Loss, fit: Fit) -> Loss:
    if fit.intervals != "evidence":
        return loss
    assert isinstance(loss, BySeries)
    return replace(loss, held=np.where(_averaged_levels(loss), FIRST_DISPERSION, np.nan))


class Linearised:
    """One fit near its optimum. Steps from there are on each key's own scale."""

    def __init__(self, objective: Objective, best: Optima) -> None:
        predictor, self._unknowns, loss = objective
        assert isinstance(loss, BySeries)
        self._loss, unknowns, self._values = loss, self._unknowns, best.values[0]
        self._fitted, self._noise = best.fitted[0], best.noise[0]
        self._unit = np.where(unknowns.logarithmic, self._values, 1)[:, None]
        self._slopes = predictor(best.values[:1], loss.points).slopes[0] * self._unit
        self._terms = unknowns.priors.terms(self._values) - unknowns.centres
        self._rows = unknowns.priors.slopes(self._values) * self._unit.T
        # The bounds hold a key that nothing else does, as a uniform law's variance would.
        ranges = np.ptp(on_scale(objective, np.array([unknowns.lower, unknowns.upper])), axis=0)
        self._curvature, self._gradient = np.diag(12 / ranges**2), np.zeros(len(ranges))
        if stated := loss.noise_terms(
            self._values, loss.points.observed, self._fitted, self._noise
        ):
            self._curvature += (stated[1] * self._unit) @ (stated[1] * self._unit).T
            self._gradient += (stated[1] * self._unit) @ stated[0]

    @property
    def quantities(self) -> list[Quantity]:
        scatter, steps = np.geomspace(*SCATTER, FINE)[::-1], np.linspace(-4, 4, FINE)
        found = [
            Quantity(level, -2 * np.log(scatter), np.log(scatter) - scatter**2 / 2)
            for level in np.flatnonzero(_averaged_levels(self._loss)).tolist()
        ]
        for name, knots in self._unknowns.knots.items():
            if knots.learns:
                drifts = np.log(knots.law.drift) + DRIFT_DOUBT * steps
                ends = np.clip(knots.law.momentum + MOMENTUM_DOUBT * steps[[0, -1]], 0, 0.9)
                momenta = np.linspace(ends[0], ends[1], FINE)
                away = (momenta - knots.law.momentum) / MOMENTUM_DOUBT
                found.append(Quantity((name, "drift"), drifts, -(steps**2) / 2))
                found.append(Quantity((name, "momentum"), momenta, -(away**2) / 2))
        return found

    def first_choice(self) -> Choice:
        def value(name: int | tuple[str, str]) -> float:
            if isinstance(name, int):
                return np.log(self._noise[name])
            law = self._unknowns.knots[name[0]].law
            return np.log(law.drift) if name[1] == "drift" else law.momentum

        return {one.name: np.array([value(one.name)]) for one in self.quantities}

    def laws(self, choice: Choice) -> dict[str, Law]:
        return {
            name: Law(
                *np.broadcast_arrays(
                    knots.law.persistence, choice[name, "momentum"], np.exp(choice[name, "drift"])
                )
            )
            for name, knots in self._unknowns.knots.items()
            if knots.learns
        }

    def noise(self, choice: Choice, count: int) -> np.ndarray:
        noise = np.tile(self._noise, (count, 1))
        for level in (name for name in choice if isinstance(name, int)):
            noise[:, level] = np.exp(choice[level])
        return noise

    def gaussians(self, choice: Choice, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For `count` choices: the step to the mode, a root of the precision, the log-evidence."""
        loss, noise, points = self._loss, self.noise(choice, count), self._loss.points
        rows, terms = np.tile(self._rows, (count, 1, 1)), np.tile(self._terms, (count, 1))
        evidence = np.zeros(count)
        for name, law in self.laws(choice).items():
            knots = self._unknowns.knots[name]
            rows[:, knots.terms[:, None], knots.places] = weights = knots.weights(law)
            terms[:, knots.terms] = weights @ (np.log(self._values[knots.places]) - knots.levels)
            evidence -= len(knots.terms) * np.log(law.drift)
        fitted = np.tile(self._fitted, (count, 1))
        weights = loss.weights(fitted, noise)
        precision = (self._slopes * weights[:, None]) @ self._slopes.T + rows.mT @ rows
        precision += self._curvature
        gradient = (weights * loss.misfit(points.observed, fitted)) @ self._slopes.T
        gradient += (terms[:, None] @ rows)[:, 0] + self._gradient
        root = np.linalg.cholesky(precision)
        step = -np.linalg.solve(precision, gradient[..., None])[..., 0]
        change, mean = step @ self._slopes, fitted - points.offset
        is_plain = (np.array(loss.kinds)[points.series] == "squares") | (mean <= 0)
        relative = np.clip(change / np.where(is_plain, 1, mean), -30, 30)
        fitted += np.where(is_plain, change, mean * np.expm1(relative))
        evidence -= loss.by_level(points.observed, fitted, noise).sum(1)
        evidence -= ((terms + (rows @ step[..., None])[..., 0]) ** 2).sum(1) / 2
        return step, root, evidence - np.log(np.diagonal(root, 0, 1, 2)).sum(1)


class Beliefs(NamedTuple):
    """Each quantity's posterior on its grid, given the means of the others."""

    around: Linearised
    grids: Choice
    weights: Choice

    @property
    def means(self) -> Choice:
        return {name: np.array([self.weights[name] @ x]) for name, x in self.grids.items()}

    def held(self, objective: Objective) -> Objective:
        """With the dispersions kept at their means."""
        loss = objective.loss
        assert isinstance(loss, BySeries)
        held = np.where(_averaged_levels(loss), self.around.noise(self.means, 1)[0], np.nan)
        return objective._replace(loss=replace(loss, held=held))

    def draw(
        self, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, tuple[np.ndarray, dict[str, Law]]]:
        """Steps from the optimum, each with the noise and the laws that it was drawn under."""
        choice = {n: rng.choice(x, count, p=self.weights[n]) for n, x in self.grids.items()}
        step, root, _ = self.around.gaussians(choice, count)
        step += np.linalg.solve(root.mT, rng.standard_normal(step.shape)[..., None])[..., 0]
        return step, (self.around.noise(choice, count), self.around.laws(choice))


def weighed(fits: Sequence[tuple[Objective, Optima]]) -> list[Beliefs | None]:
    """Each fit has its own dispersions, and all share the law of their knots. None if it failed."""
    from scipy.interpolate import CubicSpline

    good = {}
    for number, (objective, optima) in enumerate(fits):
        if np.isfinite(optima.objective[0]):
            good[number] = Beliefs(Linearised(objective, optima), {}, {})
    choices = {number: one.around.first_choice() for number, one in good.items()}
    quantities = next(iter(good.values())).around.quantities if good else []
    for name, grid, log_prior in quantities * ROUNDS:
        coarse, profiles = np.linspace(grid[0], grid[-1], COARSE), {}
        for number, one in good.items():
            evidence = one.around.gaussians(choices[number] | {name: coarse}, COARSE)[2]
            profiles[number] = CubicSpline(coarse, evidence)(grid)
        for number, one in good.items():
            logs = log_prior + (
                profiles[number] if isinstance(name, int) else sum(profiles.values())
            )
            weights = np.exp(logs - logs.max())
            one.grids[name], one.weights[name] = grid, weights / weights.sum()
            choices[number] |= one.means
    return [good.get(number) for number in range(len(fits))]
