"""The coordinates that a search moves in. For NumPy and JAX arrays."""

from typing import Any, NamedTuple

import numpy as np

from ...engine.distributions.arrays import array_namespace

# A range from 0 is searched on a logarithmic scale, down to this share of its top.
FROM_ZERO = 1e-3
# The width in coordinates of a range that takes in negative numbers.
EVEN_WIDTH = 4.0


class Box(NamedTuple):
    """The bounds of each key. Its coordinate x runs from 0 to `width`, and its value is

        lower + (lower + shift) (exp(x) − 1)    where it `is_logarithmic`,
        lower + (upper − lower) x / width       elsewhere.

    A step of 0.1 is then about a tenth of any value, so all keys have one scale.
    """

    lower: Any
    upper: Any
    width: Any
    is_logarithmic: Any
    shift: Any
    # lower + shift where it is logarithmic, and 1 elsewhere.
    bottom: Any

    @classmethod
    def between(cls, lower: np.ndarray, upper: np.ndarray) -> "Box":
        is_logarithmic = lower >= 0
        shift = np.where(lower == 0, FROM_ZERO * upper, 0)
        bottom = np.where(is_logarithmic, lower + shift, 1)
        top = np.where(is_logarithmic, upper + shift, 1)
        width = np.where(is_logarithmic, np.log(top / bottom), EVEN_WIDTH)
        return cls(lower, upper, width, is_logarithmic, shift, bottom)

    @classmethod
    def even(cls, lower: np.ndarray, upper: np.ndarray) -> "Box":
        """With no logarithmic coordinate."""
        return cls(
            lower=lower,
            upper=upper,
            width=np.full(len(lower), EVEN_WIDTH),
            is_logarithmic=np.full(len(lower), False),
            shift=np.zeros(len(lower)),
            bottom=np.ones(len(lower)),
        )

    def of_keys(self, places: Any) -> "Box":
        return self._make(by_key[places] for by_key in self)

    def values(self, coordinates: Any) -> Any:
        xp = array_namespace(coordinates)
        even = self.lower + (self.upper - self.lower) * coordinates / EVEN_WIDTH
        logarithmic = self.lower + self.bottom * xp.expm1(coordinates)
        inside = xp.where(self.is_logarithmic, logarithmic, even)
        return xp.where(coordinates >= self.width, self.upper, inside)

    def coordinates(self, values: Any) -> Any:
        xp = array_namespace(values)
        above = xp.maximum(values - self.lower, 0)
        even = EVEN_WIDTH * above / (self.upper - self.lower)
        inside = xp.where(self.is_logarithmic, xp.log1p(above / self.bottom), even)
        return xp.where(values >= self.upper, self.width, inside)

    def jacobian_diagonal(self, values: Any) -> Any:
        """The derivative of each value by its coordinate."""
        even = (self.upper - self.lower) / EVEN_WIDTH
        return array_namespace(values).where(self.is_logarithmic, values + self.shift, even)

    def projected(self, coordinates: Any) -> Any:
        """Within the bounds, and exactly on one that only rounding has missed."""
        xp = array_namespace(coordinates)
        return xp.where(coordinates > self.width - 1e-14, self.width, xp.maximum(coordinates, 0))

    def blocked(self, coordinates: Any, gradient: Any) -> Any:
        """The keys on a bound that a descent would take beyond it."""
        at_lower = (coordinates <= 0) & (gradient > 0)
        at_upper = (coordinates >= self.width) & (gradient < 0)
        return at_lower | at_upper

    def along_tangent(self, coordinates: Any, step: Any) -> Any:
        """Where a step ends that goes straight in the values, for keys that it keeps inside."""
        there = coordinates + step
        values = self.values(coordinates)
        tangent = values + self.jacobian_diagonal(values) * step
        stays_inside = (there > 0) & (there < self.width) & (tangent > self.lower) & (step != 0)
        return array_namespace(step).where(stays_inside, self.coordinates(tangent), there)
