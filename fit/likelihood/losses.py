"""How far data lie from a model's expectations: negative log-likelihoods, for many fits at once.

Arrays are by fit and point. `noise` is by fit and level of noise; a series has one or more.
They may be NumPy's, or JAX's inside a step of a descent, where the axis of fits is absent.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import jax
import numpy as np

from ..observed.points import Points
from ..optimisers.coordinates import library
from . import laws
from .laws import FLOOR

DISPERSIONS = (1e-2, 1e8)


@dataclass(frozen=True)
class Loss(ABC):
    """A tree of arrays to JAX, so that other data of the same size need no new compilation."""

    # The fields that are compiled in, and those beside `points` and `scale` that are by point.
    static: ClassVar[tuple[str, ...]] = ("kinds", "noises")
    by_point: ClassVar[tuple[str, ...]] = ()
    points: Points
    # By point, how much it counts. Padding has 0.
    scale: Any
    # The name of each series' law.
    kinds: tuple[str, ...]
    # The length of `noise`.
    noises: int

    def __init_subclass__(cls) -> None:
        # Not as a dataclass: JAX takes two of those with equal fields for one structure, and so
        # now and then runs one loss's compiled code for the other.
        def flatten(loss: Loss) -> tuple[Any, Any]:
            arrays = {x.name: getattr(loss, x.name) for x in fields(loss)}
            static = tuple(arrays.pop(name) for name in cls.static)
            return (arrays,), static

        def unflatten(static: Any, arrays: Any) -> Loss:
            return cls(**dict(zip(cls.static, static, strict=True)), **arrays[0])

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    @property
    def has_noise(self) -> bool:
        """Whether the noise is estimated, which costs degrees of freedom."""
        return True

    def padded(self, values: np.ndarray, size: int) -> np.ndarray:
        """`values` by point, with the last one repeated up to `size` points."""
        return values[..., np.minimum(np.arange(size), len(self.scale) - 1)]

    def of_size(self, size: int) -> Self:
        """The same loss over `size` points, so that a backtest's origins share one shape."""
        points = Points._make(self.padded(column, size) for column in self.points)
        own = {name: self.padded(getattr(self, name), size) for name in self.by_point}
        scale = np.pad(self.scale, (0, size - len(self.scale)))
        return replace(self, points=points, scale=scale, **own)

    @abstractmethod
    def first_noise(self, observed: Any, fitted: Any) -> Any:
        """A guess, from which `likeliest` can go on."""

    @abstractmethod
    def likeliest(self, observed: Any, fitted: Any, last: Any) -> tuple[Any, Any]:
        """The likeliest noise, or a step towards it from `last`; and the loss with that noise."""

    @abstractmethod
    def weights(self, fitted: Any, noise: Any) -> Any:
        """The information in each point. The slope of the loss is this times the misfit."""

    def misfit(self, observed: Any, fitted: Any) -> Any:
        return fitted - observed

    def given(self, values: Any, noise: Any) -> Any:
        """`noise`, with the levels put in that the scenario states."""
        return noise

    def at_points(self, noise: Any) -> Any:
        """By point: the dispersion of a count, or the variance of anything else."""
        return noise[..., self.points.series]

    def noise_terms(self, values: Any, observed: Any, fitted: Any, noise: Any) -> Any:
        """If the noise depends on free keys: weighted residuals for it, and their derivatives."""
        return None

    def stabilised_noise(self, values: np.ndarray, fitted: np.ndarray, noise: np.ndarray) -> Any:
        """The noise of `values` on the scale of `noise_terms` at the optimum `fitted`, `noise`."""
        return values[..., :0]

    def simulated(
        self, fitted: np.ndarray, variances: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Data by fit and point, as they would arise around `fitted`."""
        found, offset = np.empty(fitted.shape), self.points.offset
        for kind in dict.fromkeys(self.kinds):
            own = np.array(self.kinds)[self.points.series] == kind
            found[:, own] = laws.scattered(
                kind, (fitted - offset)[:, own], variances[..., own], rng
            )
        return found + offset

    def variances(self, observed: np.ndarray, fitted: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return 1 / self.weights(fitted, noise)

    def stabilised(self, fitted: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """`fitted` on the scale where each point's deviation is 1: the integral of √weight."""
        return np.sqrt(self.weights(fitted, noise)) * fitted

    def score(self, observed: np.ndarray, fitted: np.ndarray, value: np.ndarray) -> np.ndarray:
        """The loss as it is reported."""
        return value


def spreads(points: Points) -> np.ndarray:
    """By point: the sum of squares of its series in its zone, about their mean."""
    group = points.group
    means = np.bincount(group, points.observed) / np.bincount(group)
    spread = np.bincount(group, (points.observed - means[group]) ** 2)
    # A zone whose data never change counts like the quietest of the others.
    spread = np.where(spread > 0, spread, spread[spread > 0].min(initial=np.inf))
    return np.where(np.isfinite(spread), spread, 1)[group]


def likelier_dispersion(losses: Callable[[Any], Any], last: Any) -> tuple[Any, Any]:
    """A Newton step in each log k, from a parabola through three values; and the losses there."""
    xp = library(last)
    tried = xp.stack([last * np.exp(step) for step in (-0.1, 0, 0.1)])
    low, here, high = found = losses(tried)
    step = 0.05 * (low - high) / xp.maximum(low + high - 2 * here, 1e-12)
    aim = (last * xp.exp(xp.clip(step, -2, 2)))[None]
    found, tried = xp.concatenate([found, losses(aim)]), xp.concatenate([tried, aim])
    allowed = (tried >= DISPERSIONS[0]) & (tried <= DISPERSIONS[1]) & ~xp.isnan(found)
    found = xp.where(allowed, found, np.inf)
    return xp.take_along_axis(tried, found.argmin(0)[None], 0)[0], found.min(0)


class Squares(Loss):
    """Each series in each zone counts by its 1 − R². One noise weighs them against priors."""

    @classmethod
    def weighted(cls, points: Points, weights: np.ndarray) -> "Squares":
        divisor = spreads(points) * (points.group.max() + 1)
        return cls(points, weights[points.series] / divisor, ("squares",) * len(weights), 1)

    def at_points(self, noise: Any) -> Any:
        return noise / self.scale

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
    @property
    def has_noise(self) -> bool:
        return False

    def first_noise(self, observed: Any, fitted: Any) -> Any:
        return library(fitted).full((*fitted.shape[:-1], self.noises), np.inf)

    def likeliest(self, observed: Any, fitted: Any, last: Any) -> tuple[Any, Any]:
        deviance, at_best = laws.poisson(observed - self.points.offset, self._mean(fitted))
        return last, deviance @ self.scale + at_best @ self.scale

    def weights(self, fitted: Any, noise: Any) -> Any:
        return self.scale / laws.variance_of("poisson", self._mean(fitted), self.at_points(noise))

    def stabilised(self, fitted: np.ndarray, noise: np.ndarray) -> np.ndarray:
        k = np.minimum(noise[..., self.points.series], 1e30)
        return 2 * np.sqrt(self.scale * k) * np.arcsinh(np.sqrt(self._mean(fitted) / k))

    def _mean(self, fitted: Any) -> Any:
        return laws.floored("poisson", fitted - self.points.offset)


class NegativeBinomial(Poisson):
    """The noise is the dispersion k of each series: the variance is mean + mean² / k."""

    @property
    def has_noise(self) -> bool:
        return True

    def first_noise(self, observed: Any, fitted: Any) -> Any:
        size = (self._mean(fitted) + observed - self.points.offset) / 2 + 1
        scatter = ((observed - fitted) / size) ** 2 @ self._members
        return library(fitted).clip(self._members.sum(0) / (scatter + FLOOR), *DISPERSIONS)

    def likeliest(self, observed: Any, fitted: Any, last: Any) -> tuple[Any, Any]:
        count, mean = observed - self.points.offset, self._mean(fitted)

        def by_series(noise: Any) -> Any:
            deviance, at_best = laws.negative_binomial(count, mean, self.at_points(noise))
            return deviance @ self._members + at_best @ self._members

        noise, losses = likelier_dispersion(by_series, last)
        return noise, losses.sum(-1)

    @property
    def _members(self) -> Any:
        """By point and series."""
        return (self.points.series[:, None] == np.arange(self.noises)) * self.scale[:, None]
