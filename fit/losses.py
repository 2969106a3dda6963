"""How far data lie from a model's expectations: negative log-likelihoods, for many fits at once.

Arrays are by fit and point. `noise` is by fit and series, and is estimated with the rest.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import betaln, gammaln, xlog1py, xlogy

from ..engine.schema_fit import Fit
from .observations import Points

# Keeps the likelihood finite where a model expects nobody and the data have somebody.
FLOOR = 1e-9
DISPERSIONS = (1e-2, 1e8)


class Loss(ABC):
    # Whether the noise is estimated, which costs degrees of freedom.
    has_noise = True

    def __init__(self, points: Points) -> None:
        self.points = points
        self._members = np.eye(points.series.max() + 1)[points.series]

    @abstractmethod
    def noise(
        self, observed: np.ndarray, fitted: np.ndarray, last: np.ndarray | None
    ) -> np.ndarray:
        """The likeliest noise, or a step towards it from `last`."""

    @abstractmethod
    def value(self, observed: np.ndarray, fitted: np.ndarray, noise: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def weights(self, fitted: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The information in each point. The slope of `value` is this times the misfit."""

    def variances(self, observed: np.ndarray, fitted: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return 1 / self.weights(fitted, noise)

    def score(self, observed: np.ndarray, fitted: np.ndarray, value: np.ndarray) -> np.ndarray:
        """The loss as it is reported."""
        return value


class Squares(Loss):
    """Each series in each zone counts by its 1 − R². One noise weighs them against priors."""

    def __init__(self, points: Points, weights: np.ndarray) -> None:
        super().__init__(points)
        group = points.group
        self._groups = np.eye(group.max() + 1)[group]
        sizes = self._groups.sum(0)
        means = points.observed @ self._groups / sizes
        spread = (points.observed - means[group]) ** 2 @ self._groups
        # A zone whose data never change counts like the quietest of the others.
        spread = np.where(spread > 0, spread, spread[spread > 0].min(initial=np.inf))
        self._scale = (
            weights[points.series] / (np.where(np.isfinite(spread), spread, 1) * len(sizes))[group]
        )

    def noise(
        self, observed: np.ndarray, fitted: np.ndarray, last: np.ndarray | None
    ) -> np.ndarray:
        return (self.score(observed, fitted, fitted) / observed.shape[1] + 1e-24)[:, None]

    def value(self, observed: np.ndarray, fitted: np.ndarray, noise: np.ndarray) -> np.ndarray:
        misfit = self.score(observed, fitted, fitted)
        return (misfit / noise[:, 0] + observed.shape[1] * np.log(noise[:, 0])) / 2

    def weights(self, fitted: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return self._scale / noise

    def variances(self, observed: np.ndarray, fitted: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The weights are a choice and not an estimate, so each group's residuals are asked."""
        means = (observed - fitted) ** 2 @ self._groups / self._groups.sum(0)
        return means[:, self.points.group] + 1e-300

    def score(self, observed: np.ndarray, fitted: np.ndarray, value: np.ndarray) -> np.ndarray:
        return (observed - fitted) ** 2 @ self._scale


class Poisson(Loss):
    has_noise = False

    def noise(
        self, observed: np.ndarray, fitted: np.ndarray, last: np.ndarray | None
    ) -> np.ndarray:
        return np.full((len(fitted), self._members.shape[1]), np.inf)

    def value(self, observed: np.ndarray, fitted: np.ndarray, noise: np.ndarray) -> np.ndarray:
        count, mean = observed - self.points.offset, self._mean(fitted)
        # Written around count = mean, where the plain form loses its digits for large counts.
        deviance = xlog1py(count, (count - mean) / mean) - (count - mean)
        return deviance.sum(1) + (gammaln(count + 1) - xlogy(count, count) + count).sum(1)

    def weights(self, fitted: np.ndarray, noise: np.ndarray) -> np.ndarray:
        mean = self._mean(fitted)
        return 1 / (mean + mean**2 / noise[:, self.points.series])

    def _mean(self, fitted: np.ndarray) -> np.ndarray:
        return np.maximum(fitted - self.points.offset, 0) + FLOOR


class NegativeBinomial(Poisson):
    """The noise is the dispersion k of each series: the variance is mean + mean² / k."""

    has_noise = True

    def noise(
        self, observed: np.ndarray, fitted: np.ndarray, last: np.ndarray | None
    ) -> np.ndarray:
        if last is None:
            mean = self._mean(fitted)
            scatter = (observed - fitted) ** 2 / (
                (mean + observed - self.points.offset) / 2 + 1
            ) ** 2
            last = np.clip(self._members.sum(0) / (scatter @ self._members + FLOOR), *DISPERSIONS)
        # A Newton step in log k, from a parabola through three values.
        tried = [last * np.exp(step) for step in (-0.1, 0, 0.1)]
        low, here, high = found = [self._by_series(observed, fitted, k) for k in tried]
        step = 0.05 * (low - high) / np.maximum(low + high - 2 * here, 1e-12)
        tried.append(last * np.exp(np.clip(step, -2, 2)))
        found.append(self._by_series(observed, fitted, tried[-1]))
        allowed = (np.array(tried) >= DISPERSIONS[0]) & (np.array(tried) <= DISPERSIONS[1])
        return np.choose(np.where(allowed, np.nan_to_num(found), np.inf).argmin(0), tried)

    def value(self, observed: np.ndarray, fitted: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return self._by_series(observed, fitted, noise).sum(1)

    def _by_series(self, observed: np.ndarray, fitted: np.ndarray, noise: np.ndarray) -> np.ndarray:
        count, mean = observed - self.points.offset, self._mean(fitted)
        k, excess = noise[:, self.points.series], count - mean
        deviance = xlog1py(count, k * excess / (mean * (count + k))) - k * np.log1p(
            excess / (mean + k)
        )
        at_best = betaln(k, count + 1) + np.log(k + count) + k * np.log1p(count / k)
        at_best += xlog1py(count, k / np.maximum(count, 1))
        return deviance @ self._members + at_best @ self._members


def loss_of(fit: Fit, points: Points) -> Loss:
    if fit.loss == "squares":
        return Squares(points, np.array([one.weight for one in fit.series.values()]))
    return (Poisson if fit.loss == "poisson" else NegativeBinomial)(points)


def scattered(
    loss: str, mean: np.ndarray, variance: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Data as the loss would have them arise. Counts are Poisson, at a rate that is Gamma."""
    if loss == "squares":
        return mean + np.sqrt(variance) * rng.standard_normal(np.broadcast(mean, variance).shape)
    mean = np.maximum(mean, 0) + FLOOR
    scale = np.maximum(variance / mean - 1, 1e-12)
    return rng.poisson(rng.gamma(mean / scale, scale)).astype(float)
