"""The unbounded coordinates that samplers move in, and the prior's density there."""

from typing import Any, NamedTuple

import numpy as np

from ....engine.distributions.arrays import array_namespace
from ...model.likelihood import Likelihood
from ...model.posterior import Posterior
from ...model.priors import JointPrior
from ...optimisers.coordinates import Box

# A value on a bound is taken this share of the way in.
EDGE = 1e-3
# The likeliest dispersion can be endless, where its prior has next to no weight.
LARGEST_FIRST_LOG_DISPERSION = 7


class SamplerSpace(NamedTuple):
    """A *position* holds the logit of each key's place in its `Box`, and then the logarithm of
    each scale that is fitted. For NumPy and JAX arrays."""

    box: Box
    prior: JointPrior
    centres: Any
    # By key.
    has_prior_on_logs: Any
    is_whole: Any
    # By fitted scale and scale: 1 where they are the same.
    fitted_scales: Any
    # By fitted scale.
    is_dispersion: Any

    @classmethod
    def of(cls, posterior: Posterior) -> "SamplerSpace":
        space = posterior.space
        is_fitted = posterior.likelihood.is_fitted
        return cls(
            box=space.box,
            prior=space.prior,
            centres=space.centres,
            has_prior_on_logs=space.has_prior_on_logs,
            is_whole=space.is_whole,
            fitted_scales=np.eye(len(is_fitted))[is_fitted],
            is_dispersion=posterior.likelihood.is_dispersion[is_fitted],
        )

    @property
    def keys(self) -> int:
        return len(self.is_whole)

    @property
    def dimensions(self) -> int:
        return self.keys + len(self.is_dispersion)

    def position(self, values: np.ndarray, scales: np.ndarray, edge: float = EDGE) -> np.ndarray:
        share = np.clip(self.box.coordinates(values) / self.box.width, edge, 1 - edge)
        log_scales = np.log(scales[..., self.fitted_scales.argmax(1)])
        tamed = np.minimum(log_scales, LARGEST_FIRST_LOG_DISPERSION)
        log_scales = np.where(self.is_dispersion, tamed, log_scales)
        return np.concatenate([np.log(share / (1 - share)), log_scales], -1)

    def values(self, position: Any) -> Any:
        values = self._unrounded(position)
        return array_namespace(values).where(self.is_whole, values.round(), values)

    def scales(self, position: Any, values: Any, likelihood: Likelihood) -> Any:
        fitted = array_namespace(position).exp(position[..., self.keys :] @ self.fitted_scales)
        return likelihood.with_stated(values, fitted)

    def jacobian_diagonal(self, position: Any, values: Any) -> Any:
        """The derivative of each value by its logit."""
        logits = position[..., : self.keys]
        by_logit = self.box.width / (2 + 2 * array_namespace(values).cosh(logits))
        return self.box.jacobian_diagonal(values) * by_logit

    def penalty(self, values: Any) -> Any:
        """That of the priors, as the optimisers see it."""
        return self.prior.penalty(values, self.centres)

    def log_prior(self, position: Any) -> Any:
        """The density of a position, up to a constant.

        A fitted 1/√k is half-normal with standard deviation 1, and a fitted variance is uniform in
        its logarithm.
        """
        xp = array_namespace(position)
        values = self._unrounded(position)
        jacobian = self.jacobian_diagonal(position, values)
        jacobian = jacobian / xp.where(self.has_prior_on_logs, values, 1)
        log_k = position[..., self.keys :] * self.is_dispersion
        of_scales = xp.where(self.is_dispersion, -(xp.exp(-log_k) + log_k) / 2, 0)
        return xp.log(jacobian).sum(-1) - self.penalty(values) + of_scales.sum(-1)

    def _unrounded(self, position: Any) -> Any:
        share = (1 + array_namespace(position).tanh(position[..., : self.keys] / 2)) / 2
        return self.box.values(self.box.width * share)


def pooled_root(root: np.ndarray, seen: np.ndarray, trust: float) -> np.ndarray:
    """A square root of the covariance of the rows `seen`, drawn towards that of `root`, which
    counts as `trust` rows."""
    deviations = seen - seen.mean(-2, keepdims=True)
    squares = deviations.mT @ deviations + trust * root @ root.mT
    return np.linalg.cholesky(squares / (seen.shape[-2] + trust))
