"""How a report scatters around what the model expects: a class for each `loss`."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from .arrays import array_namespace, special_functions

# Keeps the likelihood finite where a model expects nobody and the data have somebody.
LEAST_MEAN_COUNT = 1e-9
# A dispersion this large gives Poisson's distribution to all digits.
LARGEST_DISPERSION = 1e12


class Noise(ABC):
    """The distribution of a report, given the model's `mean` for it and a `scale`.

    The scale is the square of the series' `sd`, or its `dispersion`. Arguments are arrays that
    broadcast together, of NumPy or of JAX. A new noise needs only the three abstract methods.
    """

    # The key of a series that states the scale. None if there is no scale.
    scale_key: ClassVar[str | None] = "sd"
    # The range within which a scale is fitted.
    scale_range: ClassVar[tuple[float, float]] = (0, np.inf)
    # Whether `scale_from_scatter` is the maximum-likelihood estimate, and not only a guess.
    has_closed_form_scale: ClassVar[bool] = False
    # Whether the mean must be above 0, and whether reports are whole numbers too.
    is_positive: ClassVar[bool] = False
    is_count: ClassVar[bool] = False
    # For an error message: the reports that it takes, and a loss that takes more.
    takes: ClassVar[str] = "any number"
    wider_loss: ClassVar[str] = "normal"

    @abstractmethod
    def log_prob(self, report: Any, mean: Any, scale: Any) -> Any:
        """The log-density of the report, with all its constants."""

    @abstractmethod
    def variance(self, mean: Any, scale: Any) -> Any:
        """One over the Fisher information on the mean. For most, that is the report's variance."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, mean: np.ndarray, scale: Any) -> np.ndarray:
        """A report for each mean."""

    def is_possible(self, report: np.ndarray) -> np.ndarray:
        return np.full(report.shape, True)

    def mean(self, expected: Any) -> Any:
        """The model's expectation, within the range that the distribution allows."""
        return expected

    def residual(self, report: Any, mean: Any, scale: Any) -> Any:
        """The working residual of Fisher scoring: −variance × ∂ log_prob / ∂ mean."""
        variance = self.variance(mean, scale)
        step = 1e-5 * array_namespace(mean).sqrt(variance)
        above = self.log_prob(report, mean + step, scale)
        below = self.log_prob(report, mean - step, scale)
        return -variance * (above - below) / (2 * step)

    def stabilised(self, mean: np.ndarray, near: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The variance-stabilising transform ∫ d mean / √variance, or its tangent at `near`."""
        return mean / np.sqrt(self.variance(near, scale))

    def scatter(self, report: Any, mean: Any) -> Any:
        """A statistic of one report, whose average tells the scale."""
        return (report - mean) ** 2

    def scale_from_scatter(self, scatter: Any) -> Any:
        return scatter

    def scale_information(self, mean: Any, scale: Any) -> Any:
        """One report's Fisher information on the logarithm of the scale."""
        return 0.5 + 0 * mean

    def scale_from_stated(self, stated: Any) -> Any:
        """From the value under `scale_key`."""
        return stated**2

    def stated(self, scale: Any) -> Any:
        """The value under `scale_key`."""
        return scale**0.5

    def widened(self, mean: np.ndarray, scale: np.ndarray, factor: Any) -> np.ndarray:
        """The scale at which the variance is `factor` times as large."""
        return scale * factor

    def sample_days(
        self, rng: np.random.Generator, mean: np.ndarray, scale: Any, days: Any
    ) -> np.ndarray:
        """Single days' counts, of which so many `days` add up to a report with this scale."""
        return self.sample(rng, mean, scale / days)


class Normal(Noise):
    """The scale is the variance."""

    has_closed_form_scale = True

    def log_prob(self, report: Any, mean: Any, scale: Any) -> Any:
        xp = array_namespace(mean)
        return -((report - mean) ** 2) / (2 * scale) - xp.log(2 * np.pi * scale) / 2

    def variance(self, mean: Any, scale: Any) -> Any:
        return scale + 0 * mean

    def sample(self, rng: np.random.Generator, mean: np.ndarray, scale: Any) -> np.ndarray:
        return mean + np.sqrt(scale) * rng.standard_normal(np.broadcast(mean, scale).shape)

    def residual(self, report: Any, mean: Any, scale: Any) -> Any:
        return mean - report


class LogNormal(Normal):
    """The model gives the median, and the scale is the variance of the logarithm."""

    is_positive = True
    takes = "only numbers above zero"
    wider_loss = "negative_binomial"

    def log_prob(self, report: Any, mean: Any, scale: Any) -> Any:
        xp = array_namespace(mean)
        return super().log_prob(xp.log(report), xp.log(mean), scale) - xp.log(report)

    def variance(self, mean: Any, scale: Any) -> Any:
        return scale * mean**2

    def sample(self, rng: np.random.Generator, mean: np.ndarray, scale: Any) -> np.ndarray:
        return mean * np.exp(super().sample(rng, 0 * mean, scale))

    def is_possible(self, report: np.ndarray) -> np.ndarray:
        return report > 0

    def mean(self, expected: Any) -> Any:
        return array_namespace(expected).maximum(expected, 0) + 1e-100

    def residual(self, report: Any, mean: Any, scale: Any) -> Any:
        return mean * array_namespace(mean).log(mean / report)

    def stabilised(self, mean: np.ndarray, near: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return np.log(mean) / np.sqrt(scale)

    def scatter(self, report: Any, mean: Any) -> Any:
        return array_namespace(mean).log(report / mean) ** 2

    def sample_days(
        self, rng: np.random.Generator, mean: np.ndarray, scale: Any, days: Any
    ) -> np.ndarray:
        """The sum has the mean and the variance of the report."""
        daily_scale = np.log1p(np.expm1(scale) * days)
        daily_median = mean * np.exp((scale - daily_scale) / 2)
        return self.sample(rng, daily_median, daily_scale)


class NegativeBinomial(Noise):
    """The scale is the dispersion k, and the variance is mean + mean² / k."""

    scale_key = "dispersion"
    scale_range = (1e-2, 1e8)
    is_positive = True
    is_count = True
    takes = "whole numbers from 0 up"
    wider_loss = "squares"

    def log_prob(self, report: Any, mean: Any, scale: Any) -> Any:
        """As its value at mean = report less a deviance, so that large counts keep their digits."""
        xp = array_namespace(mean)
        k = scale
        excess = report - mean
        deviance = _times_log1p(report, k * excess / (mean * (report + k)))
        deviance -= k * xp.log1p(excess / (mean + k))
        saturated = special_functions(mean).betaln(k, report + 1) + xp.log(k + report)
        saturated += k * xp.log1p(report / k) + report * xp.log1p(k / xp.maximum(report, 1))
        return -(deviance + saturated)

    def variance(self, mean: Any, scale: Any) -> Any:
        return mean + mean**2 / scale

    def sample(self, rng: np.random.Generator, mean: np.ndarray, scale: Any) -> np.ndarray:
        """Poisson, at a rate that has a gamma distribution."""
        gamma_scale = np.maximum(mean / scale, 1e-12)
        return rng.poisson(rng.gamma(mean / gamma_scale, gamma_scale)).astype(float)

    def is_possible(self, report: np.ndarray) -> np.ndarray:
        return (report >= 0) & (report % 1 == 0)

    def mean(self, expected: Any) -> Any:
        return array_namespace(expected).maximum(expected, 0) + LEAST_MEAN_COUNT

    def residual(self, report: Any, mean: Any, scale: Any) -> Any:
        return mean - report

    def stabilised(self, mean: np.ndarray, near: np.ndarray, scale: np.ndarray) -> np.ndarray:
        k = np.minimum(scale, 1e30)
        return 2 * np.sqrt(k) * np.arcsinh(np.sqrt(mean / k))

    def scatter(self, report: Any, mean: Any) -> Any:
        return ((report - mean) / ((report + mean) / 2 + 1)) ** 2

    def scale_from_scatter(self, scatter: Any) -> Any:
        return array_namespace(scatter).clip(1 / scatter, *self.scale_range)

    def scale_information(self, mean: Any, scale: Any) -> Any:
        """Exact near Poisson's distribution, and close for large means."""
        return (mean / (mean + scale)) ** 2 * (0.5 + 1 / (6 * scale + 2))

    def scale_from_stated(self, stated: Any) -> Any:
        return array_namespace(stated).minimum(stated, LARGEST_DISPERSION)

    def stated(self, scale: Any) -> Any:
        return scale

    def widened(self, mean: np.ndarray, scale: np.ndarray, factor: Any) -> np.ndarray:
        return mean / (factor - 1 + factor * mean / scale)


class Poisson(NegativeBinomial):
    """The limit of an infinite dispersion. The scale is ignored."""

    scale_key = None

    def log_prob(self, report: Any, mean: Any, scale: Any) -> Any:
        special = special_functions(mean)
        deviance = _times_log1p(report, (report - mean) / mean) - (report - mean)
        saturated = special.gammaln(report + 1) - special.xlogy(report, report) + report
        return -(deviance + saturated)

    def variance(self, mean: Any, scale: Any) -> Any:
        return mean

    def sample(self, rng: np.random.Generator, mean: np.ndarray, scale: Any) -> np.ndarray:
        return super().sample(rng, mean, np.inf)

    def stabilised(self, mean: np.ndarray, near: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return 2 * np.sqrt(mean)

    def widened(self, mean: np.ndarray, scale: np.ndarray, factor: Any) -> np.ndarray:
        return scale


def _times_log1p(count: Any, x: Any) -> Any:
    """count × log(1 + x). At a count of 0, x is −1, where a plain derivative would be NaN."""
    xp = array_namespace(x)
    return count * xp.log1p(xp.where(count > 0, x, 0))


_NORMAL = Normal()

# By the name of the loss. "squares" differs from "normal" only in that its series share a variance.
NOISES: dict[str, Noise] = {
    "squares": _NORMAL,
    "normal": _NORMAL,
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "lognormal": LogNormal(),
}
