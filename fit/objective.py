"""What a fit minimises: the loss, plus the penalties of priors and of roughness."""

from typing import NamedTuple, Self

import numpy as np

from .losses import Loss
from .predictor import Predictor
from .unknowns import Unknowns


class Targets(NamedTuple):
    """What each fit of a batch aims at. A bootstrap gives each its own."""

    observed: np.ndarray
    centres: np.ndarray

    def take(self, which: np.ndarray) -> Self:
        return self._make(part[which] for part in self)


class Objective(NamedTuple):
    predictor: Predictor
    unknowns: Unknowns
    loss: Loss

    def own_targets(self, count: int) -> Targets:
        rows = self.loss.points.observed, self.unknowns.centres
        return Targets(*(np.broadcast_to(row, (count, len(row))) for row in rows))

    def value(
        self, values: np.ndarray, fitted: np.ndarray, noise: np.ndarray, targets: Targets
    ) -> np.ndarray:
        """The negative log-posterior, which is infinite where a run has failed."""
        penalty = ((self.unknowns.penalised(values)[0] - targets.centres) ** 2).sum(1) / 2
        total = self.loss.value(targets.observed, fitted, noise) + penalty
        return np.where(np.isfinite(total), total, np.inf)

    def linearised(
        self,
        values: np.ndarray,
        fitted: np.ndarray,
        slopes: np.ndarray,
        noise: np.ndarray,
        targets: Targets,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Weighted residuals, and their derivatives by key: the points', and then the priors'.

        Least squares on these is a step of Fisher scoring, whatever the loss.
        """
        root = np.sqrt(self.loss.weights(fitted, noise))
        terms, their_slopes = self.unknowns.penalised(values)
        residuals = np.hstack([root * (fitted - targets.observed), terms - targets.centres])
        return residuals, np.concatenate([slopes * root[:, None], their_slopes.swapaxes(1, 2)], 2)
