"""How a report scatters around what the model expects: a class for each `loss`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import array_namespace, special_functions
from .base import LARGEST_DISPERSION as LARGEST_DISPERSION
from .base import Noise as Noise
from .shares import BetaBinomial, Binomial

# Keeps the likelihood finite where a model expects nobody and the data have somebody.
LEAST_MEAN_COUNT = 1e-9


class Normal(Noise):
    """The scale is the variance."""

    has_closed_form_scale = True
    can_be_censored = True

    def log_prob(self, report: Any, mean: Any, scale: Any) -> Any:
        xp = array_namespace(mean)
        return -((report - mean) ** 2) / (2 * scale) - xp.log(2 * np.pi * scale) / 2

    def log_cdf(self, report: Any, mean: Any, scale: Any) -> Any:
        return special_functions(mean).log_ndtr((report - mean) / array_namespace(mean).sqrt(scale))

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

    def log_cdf(self, report: Any, mean: Any, scale: Any) -> Any:
        xp = array_namespace(mean)
        return super().log_cdf(xp.log(report), xp.log(mean), scale)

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


@dataclass(frozen=True)
class StudentT(Noise):
    """The scale is the square of the distribution's width. Its heavy tails discount outliers."""

    freedom: float = 4.0

    def log_prob(self, report: Any, mean: Any, scale: Any) -> Any:
        xp = array_namespace(mean)
        nu = self.freedom
        constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(math.pi * nu) / 2
        tail = (nu + 1) / 2 * xp.log1p((report - mean) ** 2 / (nu * scale))
        return constant - xp.log(scale) / 2 - tail

    def variance(self, mean: Any, scale: Any) -> Any:
        return scale * (self.freedom + 3) / (self.freedom + 1) + 0 * mean

    def sample(self, rng: np.random.Generator, mean: np.ndarray, scale: Any) -> np.ndarray:
        return mean + np.sqrt(scale) * rng.standard_t(self.freedom, np.broadcast(mean, scale).shape)

    def residual(self, report: Any, mean: Any, scale: Any) -> Any:
        excess = mean - report
        return excess * (self.freedom + 3) / (self.freedom + excess**2 / scale)

    def scale_information(self, mean: Any, scale: Any) -> Any:
        return self.freedom / (2 * self.freedom + 6) + 0 * mean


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
    "student_t": StudentT(),
    "binomial": Binomial(),
    "beta_binomial": BetaBinomial(),
}
