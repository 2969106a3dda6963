"""What a fit minimises: the loss, plus the penalties of priors and of roughness."""

from typing import Any, NamedTuple, Self

import numpy as np

from ..optimisers.coordinates import Priors, library
from .losses import Loss
from .parameters import FreeParameters
from .predictor import Predictor


class Targets(NamedTuple):
    """What each fit of a batch aims at. A bootstrap gives each its own."""

    observed: Any
    centres: Any

    def take(self, which: np.ndarray) -> Self:
        return self._make(part[which] for part in self)


class Posterior(NamedTuple):
    """The objective's arithmetic, given the model's side of the data. For NumPy and JAX arrays."""

    loss: Loss
    priors: Priors

    def value(self, values: Any, fitted: Any, noise: Any, targets: Targets) -> tuple[Any, Any]:
        """A likelier noise, and the negative log-posterior, which is infinite for a failed run."""
        xp = library(fitted)
        noise = xp.where(xp.isnan(noise), self.loss.first_noise(targets.observed, fitted), noise)
        noise, loss = self.loss.likeliest(targets.observed, fitted, self.loss.given(values, noise))
        total = loss + ((self.priors.terms(values) - targets.centres) ** 2).sum(-1) / 2
        return noise, xp.where(xp.isfinite(total), total, np.inf)

    def pulls(self, values: Any, fitted: Any, noise: Any, targets: Targets) -> tuple[Any, Any]:
        """The derivatives of `value`: by each point's fitted value, and by each key directly."""
        by_point = self.loss.weights(fitted, noise) * self.loss.misfit(targets.observed, fitted)
        direct = (self.priors.terms(values) - targets.centres) @ self.priors.slopes(values)
        if terms := self.loss.noise_terms(values, targets.observed, fitted, noise):
            direct += terms[1] @ terms[0]
        return by_point, direct

    def linearised(
        self, values: Any, fitted: Any, slopes: Any, noise: Any, targets: Targets
    ) -> tuple[Any, Any]:
        """Weighted residuals, and their derivatives by key: the points', the priors', the noise's.

        Least squares on these is a step of Fisher scoring, whatever the loss.
        """
        xp = library(fitted)
        root = xp.sqrt(self.loss.weights(fitted, noise))
        misfits = [root * self.loss.misfit(targets.observed, fitted)]
        misfits += [self.priors.terms(values) - targets.centres]
        derivatives = [slopes * root[..., None, :], self.priors.slopes(values).swapaxes(-1, -2)]
        if terms := self.loss.noise_terms(values, targets.observed, fitted, noise):
            misfits, derivatives = [*misfits, terms[0]], [*derivatives, terms[1]]
        return xp.concatenate(misfits, -1), xp.concatenate(derivatives, -1)


class Objective(NamedTuple):
    predictor: Predictor
    unknowns: FreeParameters
    loss: Loss

    @property
    def posterior(self) -> Posterior:
        return Posterior(self.loss, self.unknowns.priors)

    def own_targets(self, count: int) -> Targets:
        rows = self.loss.points.observed, self.unknowns.centres
        return Targets(*(np.broadcast_to(row, (count, len(row))) for row in rows))
