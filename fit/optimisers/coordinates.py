"""The coordinates that a search moves in, and the priors' penalty. For NumPy and JAX arrays."""

from typing import Any, NamedTuple

import numpy as np

# A range from 0 is searched on a logarithmic scale, down to this share of its top.
FROM_ZERO = 1e-3
# The width in coordinates of a range that takes in negative numbers.
EVEN_WIDTH = 4.0


def library(array: Any) -> Any:
    """NumPy or jax.numpy, whichever the array belongs to."""
    return array.__array_namespace__()


class Box(NamedTuple):
    """The bounds. A key's coordinate runs from 0 to `width`, and is a logarithm if it can be.

    A step of 0.1 is then about a tenth of any value, so all keys have one scale.
    """

    lower: Any
    upper: Any
    width: Any
    curved: Any
    shift: Any
    bottom: Any

    @classmethod
    def between(cls, lower: np.ndarray, upper: np.ndarray) -> "Box":
        curved, shift = lower >= 0, np.where(lower == 0, FROM_ZERO * upper, 0)
        bottom, top = (np.where(curved, end + shift, 1) for end in (lower, upper))
        width = np.where(curved, np.log(top / bottom), EVEN_WIDTH)
        return cls(lower, upper, width, curved, shift, bottom)

    def values(self, coordinates: Any) -> Any:
        xp = library(coordinates)
        even = self.lower + (self.upper - self.lower) * coordinates / EVEN_WIDTH
        inner = xp.where(self.curved, self.lower + self.bottom * xp.expm1(coordinates), even)
        return xp.where(coordinates >= self.width, self.upper, inner)

    def coordinates(self, values: Any) -> Any:
        xp = library(values)
        above = xp.maximum(values - self.lower, 0)
        even = EVEN_WIDTH * above / (self.upper - self.lower)
        inner = xp.where(self.curved, xp.log1p(above / self.bottom), even)
        return xp.where(values >= self.upper, self.width, inner)

    def stretch(self, values: Any) -> Any:
        """The derivative of each value by its coordinate."""
        even = (self.upper - self.lower) / EVEN_WIDTH
        return library(values).where(self.curved, values + self.shift, even)

    def projected(self, coordinates: Any) -> Any:
        """Within the bounds, and exactly on one that only rounding has missed."""
        xp = library(coordinates)
        return xp.where(coordinates > self.width - 1e-14, self.width, xp.maximum(coordinates, 0))

    def blocked(self, coordinates: Any, gradient: Any) -> Any:
        """The keys on a bound that a descent would take beyond it."""
        return ((coordinates <= 0) & (gradient > 0)) | (
            (coordinates >= self.width) & (gradient < 0)
        )

    def along_tangent(self, coordinates: Any, step: Any) -> Any:
        """Where a step ends that goes straight in the values, for keys that it keeps inside."""
        there, values = coordinates + step, self.values(coordinates)
        tangent = values + self.stretch(values) * step
        inside = (there > 0) & (there < self.width) & (tangent > self.lower) & (step != 0)
        return library(step).where(inside, self.coordinates(tangent), there)


class Priors(NamedTuple):
    """Each term is a weighted sum of the values and their logarithms. All are by term and key.

    An exponential prior's term is √(1 + 2 · rate · value), half of whose square is its penalty.
    """

    plain: Any
    on_logs: Any
    rates: Any

    def terms(self, values: Any) -> Any:
        """What the priors hold near their centres, in their own deviations."""
        logs = library(values).log(self._positive(values))
        return (
            values @ self.plain.T + logs @ self.on_logs.T + self._roots(values) * self.rates.any(1)
        )

    def slopes(self, values: Any) -> Any:
        """By term and key."""
        on_logs = self.on_logs / self._positive(values)[..., None, :]
        return self.plain + on_logs + self.rates / self._roots(values)[..., None]

    def _roots(self, values: Any) -> Any:
        return library(values).sqrt(1 + 2 * values @ self.rates.T)

    def _positive(self, values: Any) -> Any:
        return library(values).where(self.on_logs.any(0), values, 1)
