"""What a model expects near a fit's optimum, without running it again."""

from typing import NamedTuple, Self

import numpy as np

from ..model.posterior import Posterior
from .descent import Optima

# The curvature that keeps a spread where it is.
HELD = 1e12


class LinearModel(NamedTuple):
    """Steps from the optimum are on each key's own scale. No step moves a spread."""

    # By key: the derivative of its value by its own scale; and that of each observation.
    unit: np.ndarray
    slopes: np.ndarray
    # The bounds hold a key that nothing else does, as a uniform distribution's variance would.
    curvature_of_bounds: np.ndarray
    # By observation. A mean that must be positive moves along a line in its logarithm.
    expected: np.ndarray
    mean: np.ndarray
    is_in_logs: np.ndarray

    @classmethod
    def around(cls, posterior: Posterior, optima: Optima) -> Self:
        space = posterior.space
        unit = np.where(space.is_log_scaled, optima.values[0], 1)
        slopes = posterior.predict(optima.values[:1], with_slopes=True).slopes
        assert slopes is not None
        mean = optima.expected[0] - posterior.observations.offset
        is_positive = posterior.likelihood.where_noise(lambda noise: noise.is_positive)
        of_bounds = 12 / np.ptp(space.scaled_bounds, axis=0) ** 2
        return cls(
            unit=unit,
            slopes=slopes[0] * unit[:, None],
            curvature_of_bounds=np.where(space.is_spread, HELD, of_bounds),
            expected=optima.expected[0],
            mean=mean,
            is_in_logs=is_positive & (mean > 0),
        )

    def expected_after(self, step: np.ndarray) -> np.ndarray:
        change = step @ self.slopes
        growth = np.expm1(self._log_change(change))
        return self.expected + np.where(self.is_in_logs, self.mean * growth, change)

    def stretch_after(self, step: np.ndarray) -> np.ndarray:
        """By observation: the factor by which its slopes have changed."""
        return np.where(self.is_in_logs, np.exp(self._log_change(step @ self.slopes)), 1)

    def _log_change(self, change: np.ndarray) -> np.ndarray:
        return np.clip(change / np.where(self.is_in_logs, self.mean, 1), -30, 30)
