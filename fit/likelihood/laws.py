"""The laws by which a report scatters around what the model expects. For NumPy and JAX arrays.

Each gives the negative logarithm of the density, with all its constants, in two parts: one that is
0 where the expectation meets the report, and the rest. So written, large counts keep their digits.
"""

from typing import Any

import jax
import numpy as np
import scipy.special

from ...engine.schema.fit import COUNTING
from ..optimisers.coordinates import library

# Keeps the likelihood finite where a model expects nobody and the data have somebody.
FLOOR = 1e-9


def _special(array: Any) -> Any:
    return scipy.special if isinstance(array, np.ndarray) else jax.scipy.special


def floored(loss: str, expected: Any) -> Any:
    """The expectation, where the law can take it."""
    if loss == "squares":
        return expected
    return library(expected).maximum(expected, 0) + (FLOOR if loss in COUNTING else 1e-100)


def _times_log1p(count: Any, x: Any) -> Any:
    """At a count of 0, x is −1, where a plain derivative would be NaN."""
    xp = library(x)
    return count * xp.log1p(xp.where(count > 0, x, 0))


def poisson(count: Any, mean: Any, noise: Any = None) -> tuple[Any, Any]:
    special = _special(mean)
    deviance = _times_log1p(count, (count - mean) / mean) - (count - mean)
    return deviance, special.gammaln(count + 1) - special.xlogy(count, count) + count


def negative_binomial(count: Any, mean: Any, k: Any) -> tuple[Any, Any]:
    """The variance is mean + mean² / k."""
    xp, special, excess = library(mean), _special(mean), count - mean
    deviance = _times_log1p(count, k * excess / (mean * (count + k)))
    deviance -= k * xp.log1p(excess / (mean + k))
    at_best = special.betaln(k, count + 1) + xp.log(k + count) + k * xp.log1p(count / k)
    return deviance, at_best + count * xp.log1p(k / xp.maximum(count, 1))


def normal(report: Any, mean: Any, variance: Any) -> tuple[Any, Any]:
    return (report - mean) ** 2 / (2 * variance), library(mean).log(2 * np.pi * variance) / 2


def lognormal(report: Any, median: Any, variance: Any) -> tuple[Any, Any]:
    """`variance` is that of the logarithm."""
    xp = library(median)
    deviance, at_best = normal(xp.log(report), xp.log(median), variance)
    return deviance, at_best + xp.log(report)


LAWS = {
    "squares": normal,
    "poisson": poisson,
    "negative_binomial": negative_binomial,
    "lognormal": lognormal,
}


def variance_of(loss: str, mean: Any, noise: Any) -> Any:
    """One over the information on the mean. For the log-normal that is to first order."""
    if loss in COUNTING:
        return mean + mean**2 / noise
    return noise * mean ** (2 if loss == "lognormal" else 0)


def scattered(
    loss: str, mean: np.ndarray, variance: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Data as the loss would have them arise. Counts are Poisson, at a rate that is Gamma."""
    mean = floored(loss, mean)
    if loss in COUNTING:
        scale = np.maximum(variance / mean - 1, 1e-12)
        return rng.poisson(rng.gamma(mean / scale, scale)).astype(float)
    errors = np.sqrt(variance) * rng.standard_normal(np.broadcast(mean, variance).shape)
    return mean + errors if loss == "squares" else mean * np.exp(errors / mean)
