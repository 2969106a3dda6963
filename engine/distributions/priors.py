"""The prior of one key: a class for each `distribution`, whose fields are its arguments."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .arrays import array_namespace


@dataclass(frozen=True)
class Prior(ABC):
    """A distribution, written as one more residual of least squares:

        −log density = residual² / 2 + constant

    Values and arguments are arrays of NumPy or of JAX. A new prior needs only the abstract methods.
    """

    # Whether that is the density of the value's logarithm.
    is_on_logs: ClassVar[bool] = False
    # No value lies below this.
    lowest: ClassVar[float] = -np.inf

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


@dataclass(frozen=True)
class Normal(Prior):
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


@dataclass(frozen=True)
class LogNormal(Prior):
    """One standard deviation multiplies the median by `factor`."""

    is_on_logs = True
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


@dataclass(frozen=True)
class Exponential(Prior):
    lowest = 0.0
    rate: Any

    def residual(self, value: Any) -> Any:
        """The 1 keeps the slope finite at 0."""
        return array_namespace(value).sqrt(1 + 2 * self.rate * value)

    def slope(self, value: Any) -> Any:
        return self.rate / self.residual(value)

    def distribution(self) -> Any:
        from scipy import stats

        return stats.expon(scale=1 / self.rate)


# Where a scenario names no distribution, the first that takes its arguments is meant.
PRIORS: dict[str, type[Prior]] = {
    "normal": Normal,
    "lognormal": LogNormal,
    "exponential": Exponential,
}
