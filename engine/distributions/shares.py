"""The noise of a share of those who were tested, as in a serosurvey or among sequenced cases."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .arrays import array_namespace, special_functions
from .base import LARGEST_DISPERSION, Measurements, Noise

# Keeps the likelihood finite where a model expects none or all of the tested to be positive.
LEAST_CHANCE = 1e-12


@dataclass(frozen=True)
class BetaBinomial(Noise):
    """A report is the share of its n trials that were positive, and the mean is their chance p.

    The scale is the dispersion k = α + β, and the variance p (1 − p) (k + n) / (n (k + 1)). The
    log-density is that of the count.
    """

    scale_key = "dispersion"
    scale_range = (1e-2, 1e8)
    is_positive = True
    has_trials = True
    trials: Any = 1.0

    def given(self, measurements: Measurements) -> Noise:
        return replace(self, trials=measurements.trials)

    def log_prob(self, report: Any, mean: Any, scale: Any) -> Any:
        positive, negative = self._counts(report)
        of_both = _log_rising(mean * scale, positive) + _log_rising((1 - mean) * scale, negative)
        return (
            self._log_choices(report, mean) + of_both - _log_rising(scale + 0 * mean, self.trials)
        )

    def variance(self, mean: Any, scale: Any) -> Any:
        return mean * (1 - mean) * (1 + (self.trials - 1) / (scale + 1)) / self.trials

    def sample(self, rng: np.random.Generator, mean: np.ndarray, scale: Any) -> np.ndarray:
        return self._drawn(rng, rng.beta(mean * scale, (1 - mean) * scale))

    def mean(self, expected: Any) -> Any:
        return array_namespace(expected).clip(expected, LEAST_CHANCE, 1 - LEAST_CHANCE)

    def residual(self, report: Any, mean: Any, scale: Any) -> Any:
        positive, negative = self._counts(report)
        slope = _slope_of_rising(mean * scale, positive)
        slope -= _slope_of_rising((1 - mean) * scale, negative)
        return -self.variance(mean, scale) * scale * slope

    def stabilised(self, mean: np.ndarray, near: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return np.arcsin(np.sqrt(mean)) / np.sqrt(self.variance(0.5, scale))

    def scatter(self, report: Any, mean: Any) -> Any:
        between = (report + mean) / 2
        return (report - mean) ** 2 / (between * (1 - between) + 1 / self.trials)

    def scale_from_scatter(self, scatter: Any) -> Any:
        return array_namespace(scatter).clip(1 / scatter, *self.scale_range)

    def scale_information(self, mean: Any, scale: Any) -> Any:
        """As for a normal distribution of that variance."""
        slope = scale * (self.trials - 1) / ((scale + self.trials) * (scale + 1))
        return slope**2 / 2 + 0 * mean

    def scale_from_stated(self, stated: Any) -> Any:
        return array_namespace(stated).minimum(stated, LARGEST_DISPERSION)

    def stated(self, scale: Any) -> Any:
        return scale

    def widened(self, mean: np.ndarray, scale: np.ndarray, factor: Any) -> np.ndarray:
        excess = factor * (1 + (self.trials - 1) / (scale + 1)) - 1
        wider = (self.trials - 1) / np.maximum(excess, 1e-300) - 1
        return np.clip(wider, self.scale_range[0], scale)

    def sample_days(
        self, rng: np.random.Generator, mean: np.ndarray, scale: Any, days: Any
    ) -> np.ndarray:
        return self.sample(rng, mean, scale)

    def _counts(self, report: Any) -> tuple[Any, Any]:
        """Those of the positive and of the negative."""
        positive = (report * self.trials).round()
        return positive, self.trials - positive

    def _log_choices(self, report: Any, like: Any) -> Any:
        """The binomial coefficient."""
        positive, negative = self._counts(report)
        beta = special_functions(like).betaln(positive + 1, negative + 1)
        return -array_namespace(like).log(self.trials + 1) - beta

    def _drawn(self, rng: np.random.Generator, chance: np.ndarray) -> np.ndarray:
        trials = np.round(self.trials)
        return rng.binomial(trials.astype(np.int64), chance) / trials


class Binomial(BetaBinomial):
    """The limit of an infinite dispersion. The scale is ignored."""

    scale_key = None

    def log_prob(self, report: Any, mean: Any, scale: Any) -> Any:
        xp = array_namespace(mean)
        positive, negative = self._counts(report)
        of_both = positive * xp.log(mean) + negative * xp.log1p(-mean)
        return self._log_choices(report, mean) + of_both

    def variance(self, mean: Any, scale: Any) -> Any:
        return mean * (1 - mean) / self.trials

    def sample(self, rng: np.random.Generator, mean: np.ndarray, scale: Any) -> np.ndarray:
        return self._drawn(rng, mean)

    def residual(self, report: Any, mean: Any, scale: Any) -> Any:
        return mean - report

    def scale_information(self, mean: Any, scale: Any) -> Any:
        return 0 * mean

    def widened(self, mean: np.ndarray, scale: np.ndarray, factor: Any) -> np.ndarray:
        return scale


def _log_rising(start: Any, count: Any) -> Any:
    """log(start × (start + 1) × …), of so many factors. It keeps its digits at a large start."""
    xp = array_namespace(start)
    special = special_functions(start)
    some = xp.maximum(count, 1)
    return xp.where(count > 0, special.gammaln(some) - special.betaln(start, some), 0)


def _slope_of_rising(start: Any, count: Any) -> Any:
    """By `start`. Where that is large, a difference of digammas would lose its digits."""
    xp = array_namespace(start)
    special = special_functions(start)
    exact = special.digamma(start + count) - special.digamma(start)
    return xp.where(start < 1e4, exact, xp.log1p(count / xp.maximum(start - 0.5, 1)))
