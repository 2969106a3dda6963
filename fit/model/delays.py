"""The delay from an event to its report. `values` have the free keys as their last axis."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import gammaln

from ...engine.distributions.arrays import array_namespace, special_functions
from ...engine.expressions.expression import Call
from ...kernels.primitives.loops import bounded_while
from .formulas import Formula

# These serve a delay whose standard deviation is down to 0.00002 of its mean.
MOST_TERMS = 1_000_000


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

    def share_known(self, values: Any, ages: Any) -> Any:
        """At the end of the day that is so many days later. `values` and `ages` broadcast, as the
        leading axes of the one and all of the other."""
        xp = array_namespace(values)
        known = xp.asarray(np.cumsum(self.given) / np.sum(self.given))
        return known[xp.minimum(ages, len(self.given) - 1)] + xp.zeros(values.shape[:-1])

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

    def share_known(self, values: Any, ages: Any) -> Any:
        xp = array_namespace(values)
        shape = self._shape(values)
        x = (ages + 1) * shape / self.mean(values)
        if xp is np:
            return scipy.special.gammainc(shape, x)
        return _gamma_cdf(jnp.ravel(jnp.asarray(shape, float))[0], x)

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


@dataclass(frozen=True)
class LearntTruncation:
    """The data bring each row's completeness. One key scales all their errors alike: it is 1 where
    the newest version is as complete as usual, and e at one standard deviation above that."""

    key: Formula

    @property
    def formulas(self) -> dict[str, Formula]:
        return {"completeness": self.key}


def share_reported(
    truncation: Delay | LearntTruncation, values: Any, age: Any, completeness: Any, doubt: Any
) -> Any:
    """Of rows with these fields of `Observations`. Inside compiled code, `values` are one run's."""
    if isinstance(truncation, LearntTruncation):
        return completeness * truncation.key(values) ** doubt
    return truncation.share_known(values, age)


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
        cdf = _gamma_cdf
        shape = jnp.asarray(shape, float)
    day = xp.arange(1.0, days + 1)
    x = day * shape / mean
    term = xp.exp(shape * xp.log(x) - x - special_functions(x).gammaln(shape + 1))
    integral = (day - mean) * cdf(shape, x) + mean * term
    return xp.diff(integral, 2, prepend=xp.zeros((*integral.shape[:-1], 2)))


def _by_its_series(shape: Array, x: Array) -> Array:
    """P(a, x) = xᵃ e⁻ˣ / Γ(a + 1) × Σ xⁿ / ((a + 1) … (a + n)), as one short loop.

    JAX's own has several loops, which take longer to compile and to run than all of a model.
    """
    # Beyond this, under 1e-17 of the distribution is left.
    far = lax.stop_gradient(shape + 10 * jnp.sqrt(shape) + 40)
    near = jnp.minimum(x, far)
    largest = lax.stop_gradient(near.max())
    terms = jnp.ceil(jnp.maximum(largest - shape, 0) + 9 * jnp.sqrt(largest) + 15)

    def add_a_term(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number, total = carry
        return number - 1, 1 + total * near * (1 / (shape + number))

    first = lax.stop_gradient(terms), jnp.ones_like(near)
    _, total = bounded_while(lambda carry: carry[0] > 0, add_a_term, first, MOST_TERMS)
    share = total * jnp.exp(shape * jnp.log(near) - near - gammaln(shape + 1))
    return jnp.where(terms <= MOST_TERMS, jnp.where(x < far, share, 1), jnp.nan)


_gamma_cdf = jax.custom_jvp(_by_its_series)


@partial(_gamma_cdf.defjvp, symbolic_zeros=True)
def _gamma_cdf_jvp(primals: Any, tangents: Any) -> Any:
    """As a product with its two slopes, the derivative can be reversed, which the loop cannot."""
    shape, x = primals
    share = _gamma_cdf(shape, x)
    change = jnp.zeros_like(share)
    if not isinstance(tangents[0], SymbolicZero):
        by_shape = jax.jvp(lambda a: _by_its_series(a, x), (shape,), (jnp.ones_like(shape),))[1]
        change += by_shape * tangents[0]
    if not isinstance(tangents[1], SymbolicZero):
        change += jnp.exp((shape - 1) * jnp.log(x) - x - gammaln(shape)) * tangents[1]
    return share, change
