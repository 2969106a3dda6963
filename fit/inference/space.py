"""The unbounded coordinates that samplers move in, and the prior's density there."""

from typing import Any, NamedTuple

import numpy as np

from ...engine.schema.fit import COUNTING
from ..likelihood.by_series import BySeries
from ..likelihood.parameters import FreeParameters
from ..optimisers.coordinates import Box, Priors, library

# A value on a bound is taken this share of the way in.
EDGE = 1e-3


class Space(NamedTuple):
    """A position holds the logit of each key's place in its `Box`, and then the logarithm of each
    level of noise that is fitted. For NumPy and JAX arrays."""

    box: Box
    priors: Priors
    centres: Any
    per_logarithm: Any
    whole: Any
    # By fitted level and level: 1 where they are the same. And which of the former are dispersions.
    levels: Any
    is_dispersion: Any

    @classmethod
    def of(cls, unknowns: FreeParameters, loss: BySeries) -> "Space":
        noise = (
            np.eye(loss.noises)[loss.is_fitted],
            np.isin(loss.level_kinds, COUNTING)[loss.is_fitted],
        )
        keys = unknowns.priors, unknowns.centres, unknowns.per_logarithm, unknowns.whole
        return cls(unknowns.box, *keys, *noise)

    @property
    def keys(self) -> int:
        return len(self.per_logarithm)

    def position(self, values: np.ndarray, noise: np.ndarray) -> np.ndarray:
        share = np.clip(self.box.coordinates(values) / self.box.width, EDGE, 1 - EDGE)
        logs = np.log(noise[..., self.levels.argmax(1)])
        # The likeliest k can be endless, where the prior has next to no weight.
        logs = np.where(self.is_dispersion, np.minimum(logs, 7), logs)
        return np.concatenate([np.log(share / (1 - share)), logs], -1)

    def values(self, position: Any) -> Any:
        found = self._unrounded(position)
        return library(found).where(self.whole, found.round(), found)

    def _unrounded(self, position: Any) -> Any:
        share = (1 + library(position).tanh(position[..., : self.keys] / 2)) / 2
        return self.box.values(self.box.width * share)

    def noise(self, position: Any, values: Any, loss: BySeries) -> Any:
        return loss.given(values, library(position).exp(position[..., self.keys :] @ self.levels))

    def stretch(self, position: Any, values: Any) -> Any:
        """The derivative of each value by its logit."""
        logits = position[..., : self.keys]
        return self.box.stretch(values) * self.box.width / (2 + 2 * library(values).cosh(logits))

    def log_prior_of_values(self, values: Any) -> Any:
        return -((self.priors.terms(values) - self.centres) ** 2).sum(-1) / 2

    def log_prior(self, position: Any) -> Any:
        """Up to a constant. A fitted 1/√k is half-normal with deviation 1, and a fitted variance is
        even in its logarithm."""
        xp, logs, values = library(position), position[..., self.keys :], self._unrounded(position)
        jacobian = self.stretch(position, values) / xp.where(self.per_logarithm, values, 1)
        of_noise = xp.where(self.is_dispersion, -(xp.exp(-logs * self.is_dispersion) + logs) / 2, 0)
        return self.log_prior_of_values(values) + xp.log(jacobian).sum(-1) + of_noise.sum(-1)


def pooled_root(root: np.ndarray, seen: np.ndarray, trust: float) -> np.ndarray:
    """A square root of the covariance of the rows `seen`, drawn towards `root`'s, which counts as
    `trust` rows."""
    deviations = seen - seen.mean(-2, keepdims=True)
    squares = deviations.swapaxes(-1, -2) @ deviations + trust * root @ root.swapaxes(-1, -2)
    return np.linalg.cholesky(squares / (seen.shape[-2] + trust))
