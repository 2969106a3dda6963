"""How far data lie from a model's expectations: negative log-likelihoods, for many fits at once.

Arrays are by fit and point. `noise` is by fit and series, and is estimated with the rest. They may
be NumPy's, or JAX's inside a step of a descent, where the axis of fits is absent.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax
import numpy as np
import scipy.special

from ...engine.schema.fit import Fit
from ..optimisers.coordinates import library
from .observations import Points

# Keeps the likelihood finite where a model expects nobody and the data have somebody.
FLOOR = 1e-9
DISPERSIONS = (1e-2, 1e8)


def _special(array: Any) -> Any:
    return scipy.special if isinstance(array, np.ndarray) else jax.scipy.special


@dataclass(frozen=True)
class Loss(ABC):
    """A tree of arrays to JAX, so that other data of the same size need no new compilation."""

    # Whether the noise is estimated, which costs degrees of freedom.
    has_noise: ClassVar[bool] = True
    points: Points
    # By point, how much it counts. Padding has 0.
    scale: Any
    series: int

    def __init_subclass__(cls) -> None:
        # Not as a dataclass: JAX takes two of those with equal fields for one structure, and so
        # now and then runs one loss's compiled code for the other.
        jax.tree_util.register_pytree_node(
            cls,
            lambda loss: ((loss.points, loss.scale), loss.series),
            lambda series, arrays: cls(arrays[0], arrays[1], series),
        )

    def padded(self, values: np.ndarray, size: int) -> np.ndarray:
        """`values` by point, with the last one repeated up to `size` points."""
        return values[..., np.minimum(np.arange(size), len(self.scale) - 1)]

    def of_size(self, size: int) -> Self:
        """The same loss over `size` points, so that a backtest's origins share one shape."""
        points = Points._make(self.padded(column, size) for column in self.points)
        return replace(self, points=points, scale=np.pad(self.scale, (0, size - len(self.scale))))

    @abstractmethod
    def first_noise(self, observed: Any, fitted: Any) -> Any:
        """A guess, from which `likeliest` can go on."""

    @abstractmethod
    def likeliest(self, observed: Any, fitted: Any, last: Any) -> tuple[Any, Any]:
        """The likeliest noise, or a step towards it from `last`; and the loss with that noise."""

    @abstractmethod
    def weights(self, fitted: Any, noise: Any) -> Any:
        """The information in each point. The slope of the loss is this times the misfit."""

    def variances(self, observed: np.ndarray, fitted: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return 1 / self.weights(fitted, noise)

    def stabilised(self, fitted: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """`fitted` on the scale where each point's deviation is 1: the integral of √weight."""
        return np.sqrt(self.weights(fitted, noise)) * fitted

    def score(self, observed: np.ndarray, fitted: np.ndarray, value: np.ndarray) -> np.ndarray:
        """The loss as it is reported."""
        return value


class Squares(Loss):
    """Each series in each zone counts by its 1 − R². One noise weighs them against priors."""

    @classmethod
    def weighted(cls, points: Points, weights: np.ndarray) -> "Squares":
        group, sizes = points.group, np.bincount(points.group)
        means = np.bincount(group, points.observed) / sizes
        spread = np.bincount(group, (points.observed - means[group]) ** 2)
        # A zone whose data never change counts like the quietest of the others.
        spread = np.where(spread > 0, spread, spread[spread > 0].min(initial=np.inf))
        divisor = np.where(np.isfinite(spread), spread, 1) * len(sizes)
        return cls(points, weights[points.series] / divisor[group], 1)

    def first_noise(self, observed: Any, fitted: Any) -> Any:
        return (self.score(observed, fitted, fitted) / (self.scale > 0).sum() + 1e-24)[..., None]

    def likeliest(self, observed: Any, fitted: Any, last: Any) -> tuple[Any, Any]:
        noise, misfit = self.first_noise(observed, fitted), self.score(observed, fitted, fitted)
        spread = (self.scale > 0).sum() * library(noise).log(noise[..., 0])
        return noise, (misfit / noise[..., 0] + spread) / 2

    def weights(self, fitted: Any, noise: Any) -> Any:
        return self.scale / noise

    def variances(self, observed: np.ndarray, fitted: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The weights are a choice and not an estimate, so each group's residuals are asked."""
        group = self.points.group
        members = np.eye(group.max() + 1)[group]
        return ((observed - fitted) ** 2 @ members / members.sum(0))[:, group] + 1e-300

    def score(self, observed: Any, fitted: Any, value: Any) -> Any:
        return (observed - fitted) ** 2 @ self.scale


class Poisson(Loss):
    has_noise = False

    def first_noise(self, observed: Any, fitted: Any) -> Any:
        return library(fitted).full((*fitted.shape[:-1], self.series), np.inf)

    def likeliest(self, observed: Any, fitted: Any, last: Any) -> tuple[Any, Any]:
        count, mean, special = observed - self.points.offset, self._mean(fitted), _special(fitted)
        # Written around count = mean, where the plain form loses its digits for large counts.
        deviance = special.xlog1py(count, (count - mean) / mean) - (count - mean)
        at_best = special.gammaln(count + 1) - special.xlogy(count, count) + count
        return last, deviance @ self.scale + at_best @ self.scale

    def weights(self, fitted: Any, noise: Any) -> Any:
        mean = self._mean(fitted)
        return self.scale / (mean + mean**2 / noise[..., self.points.series])

    def stabilised(self, fitted: np.ndarray, noise: np.ndarray) -> np.ndarray:
        k = np.minimum(noise[..., self.points.series], 1e30)
        return 2 * np.sqrt(self.scale * k) * np.arcsinh(np.sqrt(self._mean(fitted) / k))

    def _mean(self, fitted: Any) -> Any:
        return library(fitted).maximum(fitted - self.points.offset, 0) + FLOOR


class NegativeBinomial(Poisson):
    """The noise is the dispersion k of each series: the variance is mean + mean² / k."""

    has_noise = True

    def first_noise(self, observed: Any, fitted: Any) -> Any:
        size = (self._mean(fitted) + observed - self.points.offset) / 2 + 1
        scatter = ((observed - fitted) / size) ** 2 @ self._members
        return library(fitted).clip(self._members.sum(0) / (scatter + FLOOR), *DISPERSIONS)

    def likeliest(self, observed: Any, fitted: Any, last: Any) -> tuple[Any, Any]:
        # A Newton step in log k, from a parabola through three values.
        xp = library(fitted)
        tried = xp.stack([last * np.exp(step) for step in (-0.1, 0, 0.1)])
        low, here, high = found = self._by_series(observed, fitted, tried)
        step = 0.05 * (low - high) / xp.maximum(low + high - 2 * here, 1e-12)
        aim = (last * xp.exp(xp.clip(step, -2, 2)))[None]
        found = xp.concatenate([found, self._by_series(observed, fitted, aim)])
        tried = xp.concatenate([tried, aim])
        allowed = (tried >= DISPERSIONS[0]) & (tried <= DISPERSIONS[1]) & ~xp.isnan(found)
        found = xp.where(allowed, found, np.inf)
        return xp.take_along_axis(tried, found.argmin(0)[None], 0)[0], found.min(0).sum(-1)

    @property
    def _members(self) -> Any:
        """By point and series."""
        return (self.points.series[:, None] == np.arange(self.series)) * self.scale[:, None]

    def _by_series(self, observed: Any, fitted: Any, noise: Any) -> Any:
        xp, special = library(fitted), _special(fitted)
        count, mean = observed - self.points.offset, self._mean(fitted)
        k, excess = noise[..., self.points.series], count - mean
        deviance = special.xlog1py(count, k * excess / (mean * (count + k)))
        deviance -= k * xp.log1p(excess / (mean + k))
        at_best = special.betaln(k, count + 1) + xp.log(k + count) + k * xp.log1p(count / k)
        at_best += special.xlog1py(count, k / xp.maximum(count, 1))
        return deviance @ self._members + at_best @ self._members


def loss_of(fit: Fit, points: Points) -> Loss:
    if fit.loss == "squares":
        return Squares.weighted(points, np.array([one.weight for one in fit.series.values()]))
    kind = Poisson if fit.loss == "poisson" else NegativeBinomial
    return kind(points, np.ones(len(points.day)), len(fit.series))


def scattered(
    loss: str, mean: np.ndarray, variance: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Data as the loss would have them arise. Counts are Poisson, at a rate that is Gamma."""
    if loss == "squares":
        return mean + np.sqrt(variance) * rng.standard_normal(np.broadcast(mean, variance).shape)
    mean = np.maximum(mean, 0) + FLOOR
    scale = np.maximum(variance / mean - 1, 1e-12)
    return rng.poisson(rng.gamma(mean / scale, scale)).astype(float)
