"""The delay from an event to its report. `values` have the free keys as their last axis."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jax.scipy.special import gammainc, gammaln

from ...engine.distributions.arrays import array_namespace, special_functions
from ...engine.scenario.expression import Call
from .formulas import Formula


@dataclass(frozen=True)
class GivenDelay:
    """The shares that are reported 0, 1, 2, … days later."""

    given: tuple[float, ...]

    @property
    def formulas(self) -> dict[str, Formula]:
        return {}

    def shares(self, values: Any, days: int) -> Any:
        """By any leading axes of `values`, and lag. There may be fewer lags than `days`."""
        xp = array_namespace(values)
        return xp.asarray(self.given[:days]) + xp.zeros((*values.shape[:-1], 1))

    def share_later_than(self, values: np.ndarray, days: Any) -> np.ndarray:
        """Of whole days."""
        tails = np.r_[np.cumsum(self.given[::-1])[::-1], 0]
        return tails[np.minimum(days + 1, len(self.given))] + np.zeros(values.shape[:-1])

    def least_reach(self, values: np.ndarray) -> float:
        """The days that it is sure to look back."""
        return float(np.flatnonzero(self.given).max(initial=0))


@dataclass(frozen=True)
class GammaDelay:
    """A gamma distribution, in days. It has the methods of `GivenDelay`."""

    mean: Formula
    sd: Formula

    @property
    def formulas(self) -> dict[str, Formula]:
        return {"mean": self.mean, "sd": self.sd}

    def shares(self, values: Any, days: int) -> Any:
        return gamma_shares(self.mean(values), self._shape(values), days)

    def share_later_than(self, values: np.ndarray, days: Any) -> np.ndarray:
        shape = self._shape(values)
        return scipy.special.gammaincc(shape, np.maximum(days, 0) * shape / self.mean(values))

    def least_reach(self, values: np.ndarray) -> float:
        return float(self.mean(values).min())

    def _shape(self, values: Any) -> Any:
        """(mean / sd)². It is a plain number where the sd is written as a number times the mean,
        which saves most of a gradient's cost."""
        sd = self.sd.tree
        if isinstance(sd, Call) and sd.function == "*":
            for factor, other in (sd.arguments, sd.arguments[::-1]):
                if other == self.mean.tree and isinstance(factor, float) and factor > 0:
                    return factor**-2
        return (self.mean(values) / self.sd(values)) ** 2


Delay = GivenDelay | GammaDelay


def gamma_shares(mean: Any, shape: Any, days: int) -> Any:
    """The share of a day's events that is reported 0, 1, 2, … days later. Its mean is `mean`.

    Events are spread evenly over their day, so this is the second difference of G(d) = ∫₀ᵈ F, where
    F is the gamma distribution function. NumPy's arrays may have leading axes.
    """
    is_on_host = isinstance(mean, np.ndarray)
    xp = np if is_on_host else jnp
    if is_on_host:
        cdf = scipy.special.gammainc
        mean = mean[..., None]
        shape = np.asarray(shape)[..., None]
    else:
        cdf = gammainc if isinstance(shape, float) else _gamma_cdf
    day = xp.arange(1.0, days + 1)
    x = day * shape / mean
    term = xp.exp(shape * xp.log(x) - x - special_functions(x).gammaln(shape + 1))
    integral = (day - mean) * cdf(shape, x) + mean * term
    return xp.diff(integral, 2, prepend=xp.zeros((*integral.shape[:-1], 2)))


@jax.custom_jvp
def _gamma_cdf(shape: Array, x: Array) -> Array:
    return gammainc(shape, x)


@_gamma_cdf.defjvp
def _gamma_cdf_jvp(primals: Any, tangents: Any) -> Any:
    """JAX's own derivative by the shape runs a second set of loops. A difference shares them."""
    shape, x = primals
    step = 1e-5 * jnp.minimum(shape, jnp.sqrt(shape))
    below, here, above = gammainc((shape + step * jnp.array([-1, 0, 1]))[:, None], x)
    by_shape = (above - below) / (2 * step)
    density = jnp.exp((shape - 1) * jnp.log(x) - x - gammaln(shape))
    return here, by_shape * tangents[0] + density * tangents[1]
