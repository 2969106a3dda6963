"""The prior of one key: a class for each `distribution`, whose fields are its arguments."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .arrays import array_namespace, special_functions

LOG_ROOT_TAU = float(np.log(2 * np.pi)) / 2
# Keeps a density's logarithm finite on the very edge of its range.
TINY = 1e-100


@dataclass(frozen=True)
class Prior(ABC):
    """A distribution, written as one more residual of least squares:

        −log density = residual² / 2 + remainder

    Values and arguments are arrays of NumPy or of JAX. A new prior needs only the abstract methods.
    """

    # Whether that is the density of the value's logarithm.
    is_on_logs: ClassVar[bool] = False
    # No value lies outside these.
    lowest: ClassVar[float] = -np.inf
    highest: ClassVar[float] = np.inf
    # Whether the remainder changes with the value, and not only with the arguments.
    is_skewed: ClassVar[bool] = False
    # The argument that says how far values lie apart. If it is named, all arguments may be free.
    spread: ClassVar[str | None] = None

    @abstractmethod
    def residual(self, value: Any) -> Any: ...

    @abstractmethod
    def distribution(self) -> Any:
        """The same as a frozen distribution of scipy.stats, which is slow to import."""

    def slope(self, value: Any) -> Any:
        """The derivative of `residual`."""
        step = 1e-5 * array_namespace(value).abs(value) + 1e-100
        return (self.residual(value + step) - self.residual(value - step)) / (2 * step)

    @property
    def centre(self) -> float | None:
        """Where the residual is 0, if anywhere."""
        return None

    def remainder(self, value: Any) -> Any:
        """With all its constants. NaN where the arguments are impossible."""
        raise NotImplementedError

    def remainder_slope(self, value: Any) -> Any:
        return 0 * value

    def typical_and_width(self) -> tuple[Any, Any]:
        """A usual value, and about one standard deviation there."""
        raise NotImplementedError


@dataclass(frozen=True)
class Normal(Prior):
    spread = "sd"
    mean: Any
    sd: Any

    def residual(self, value: Any) -> Any:
        return (value - self.mean) / self.sd

    def slope(self, value: Any) -> Any:
        return 1 / self.sd + 0 * value

    def distribution(self) -> Any:
        from scipy import stats

        return stats.norm(self.mean, self.sd)

    @property
    def centre(self) -> float:
        return self.mean

    def remainder(self, value: Any) -> Any:
        return array_namespace(value).log(self.sd + 0 * value) + LOG_ROOT_TAU

    def typical_and_width(self) -> tuple[Any, Any]:
        return self.mean, self.sd


@dataclass(frozen=True)
class Gamma(Normal):
    """Its residual is that of the normal distribution with its mean and standard deviation."""

    lowest = 0.0
    is_skewed = True

    def distribution(self) -> Any:
        from scipy import stats

        shape, rate = self._shape_and_rate
        return stats.gamma(shape, scale=1 / rate)

    def remainder(self, value: Any) -> Any:
        xp = array_namespace(value)
        shape, rate = (x + 0 * value for x in self._shape_and_rate)
        log_density = (shape - 1) * xp.log(value + TINY) - rate * value
        log_density += shape * xp.log(rate) - special_functions(value).gammaln(shape)
        return -log_density - self.residual(value) ** 2 / 2

    def remainder_slope(self, value: Any) -> Any:
        shape, rate = self._shape_and_rate
        return rate - (shape - 1) / (value + TINY) - self.residual(value) / self.sd

    @property
    def _shape_and_rate(self) -> tuple[Any, Any]:
        return (self.mean / self.sd) ** 2, self.mean / self.sd**2


@dataclass(frozen=True)
class Beta(Normal):
    """Of a share. Its residual is a normal one, as the gamma distribution's is."""

    lowest = 0.0
    highest = 1.0
    is_skewed = True

    def distribution(self) -> Any:
        from scipy import stats

        return stats.beta(*self.shapes)

    def remainder(self, value: Any) -> Any:
        xp = array_namespace(value)
        a, b = (xp.where(x > 0, x, xp.nan) + 0 * value for x in self.shapes)
        log_density = (a - 1) * xp.log(value + TINY) + (b - 1) * xp.log(1 - value + TINY)
        log_density -= special_functions(value).betaln(a, b)
        return -log_density - self.residual(value) ** 2 / 2

    def remainder_slope(self, value: Any) -> Any:
        a, b = self.shapes
        slope = (b - 1) / (1 - value + TINY) - (a - 1) / (value + TINY)
        return slope - self.residual(value) / self.sd

    @property
    def shapes(self) -> tuple[Any, Any]:
        """α and β."""
        concentration = self.mean * (1 - self.mean) / self.sd**2 - 1
        return self.mean * concentration, (1 - self.mean) * concentration


@dataclass(frozen=True)
class LogNormal(Prior):
    """One standard deviation multiplies the median by `factor`."""

    is_on_logs = True
    spread = "factor"
    median: Any
    factor: Any

    def residual(self, value: Any) -> Any:
        xp = array_namespace(value)
        return xp.log(value / self.median) / xp.log(self.factor)

    def slope(self, value: Any) -> Any:
        return 1 / (value * array_namespace(value).log(self.factor))

    def distribution(self) -> Any:
        from scipy import stats

        return stats.lognorm(np.log(self.factor), scale=self.median)

    @property
    def centre(self) -> float:
        return self.median

    def remainder(self, value: Any) -> Any:
        xp = array_namespace(value)
        return xp.log(xp.log(self.factor + 0 * value)) + LOG_ROOT_TAU

    def typical_and_width(self) -> tuple[Any, Any]:
        return self.median, self.median * array_namespace(self.factor).log(self.factor)


@dataclass(frozen=True)
class Exponential(Prior):
    lowest = 0.0
    spread = "rate"
    rate: Any

    def residual(self, value: Any) -> Any:
        """The 1 keeps the slope finite at 0."""
        return array_namespace(value).sqrt(1 + 2 * self.rate * value)

    def slope(self, value: Any) -> Any:
        return self.rate / self.residual(value)

    def distribution(self) -> Any:
        from scipy import stats

        return stats.expon(scale=1 / self.rate)

    def remainder(self, value: Any) -> Any:
        return -array_namespace(value).log(self.rate + 0 * value) - 1 / 2

    def typical_and_width(self) -> tuple[Any, Any]:
        return 1 / self.rate, 1 / self.rate


# Where a scenario names no distribution, the first that takes its arguments is meant.
PRIORS: dict[str, type[Prior]] = {
    "normal": Normal,
    "lognormal": LogNormal,
    "exponential": Exponential,
    "gamma": Gamma,
    "beta": Beta,
}
