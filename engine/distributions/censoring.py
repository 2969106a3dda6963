"""Measurements with a detection limit, as of a virus in wastewater."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .arrays import array_namespace
from .base import Measurements, Noise

# A non-detect far below its limit tells next to nothing, but its weight must not be 0.
LEAST_INFORMATION = 1e-9


@dataclass(frozen=True)
class Censored(Noise):
    """A report at the `limit` counts by the chance of at most that, and any other by its density.

    The `noise` is normal, in the report or in its logarithm.
    """

    noise: Noise
    limit: float
    # By report: whether it was at the limit.
    is_below: Any = False

    @property
    def is_positive(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.noise.is_positive

    def given(self, measurements: Measurements) -> Noise:
        return replace(self, is_below=measurements.reported <= self.limit)

    def log_prob(self, report: Any, mean: Any, scale: Any) -> Any:
        xp = array_namespace(mean)
        at_most = self.noise.log_cdf(self.limit, mean, scale)
        return xp.where(report <= self.limit, at_most, self.noise.log_prob(report, mean, scale))

    def variance(self, mean: Any, scale: Any) -> Any:
        return self.noise.variance(mean, scale) / self._information(mean, scale)

    def sample(self, rng: np.random.Generator, mean: np.ndarray, scale: Any) -> np.ndarray:
        return np.maximum(self.noise.sample(rng, mean, scale), self.limit)

    def mean(self, expected: Any) -> Any:
        return self.noise.mean(expected)

    def residual(self, report: Any, mean: Any, scale: Any) -> Any:
        xp = array_namespace(mean)
        _, hazard = self._depth_and_hazard(mean, scale)
        of_a_non_detect = hazard * xp.sqrt(self.noise.variance(mean, scale))
        plain = xp.where(
            report <= self.limit, of_a_non_detect, self.noise.residual(report, mean, scale)
        )
        return plain / self._information(mean, scale)

    def stabilised(self, mean: np.ndarray, near: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return self.noise.stabilised(mean, near, scale) * np.sqrt(self._information(near, scale))

    def scatter(self, report: Any, mean: Any) -> Any:
        return self.noise.scatter(report, array_namespace(mean).maximum(mean, self.limit))

    def sample_days(
        self, rng: np.random.Generator, mean: np.ndarray, scale: Any, days: Any
    ) -> np.ndarray:
        return np.maximum(self.noise.sample_days(rng, mean, scale, days), self.limit)

    def _depth_and_hazard(self, mean: Any, scale: Any) -> tuple[Any, Any]:
        """z, the limit's distance above the mean in standard deviations; and φ(z) / Φ(z)."""
        xp = array_namespace(mean)
        z = -self.noise.residual(self.limit, mean, scale) / xp.sqrt(
            self.noise.variance(mean, scale)
        )
        log_density = -(z**2) / 2 - np.log(2 * np.pi) / 2
        return z, xp.exp(log_density - self.noise.log_cdf(self.limit, mean, scale))

    def _information(self, mean: Any, scale: Any) -> Any:
        """A report's, as a share of an exact one's: the curvature of log Φ for a non-detect."""
        xp = array_namespace(mean)
        z, hazard = self._depth_and_hazard(mean, scale)
        return xp.where(self.is_below, xp.clip(hazard * (z + hazard), LEAST_INFORMATION, 1), 1)
