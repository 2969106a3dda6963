"""What every distribution of a report has to tell a fit."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .arrays import array_namespace

# A dispersion this large gives Poisson's distribution to all digits.
LARGEST_DISPERSION = 1e12


class Measurements(NamedTuple):
    """What a table says of each report, beside its value."""

    # Those of whom it is a share, and 1 for any other.
    trials: Any
    # The report itself, as it was measured.
    reported: Any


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
    # Whether a report is the share of some trials, and whether it has `log_cdf`.
    has_trials: ClassVar[bool] = False
    can_be_censored: ClassVar[bool] = False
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

    def given(self, measurements: Measurements) -> "Noise":
        """The noise of just these reports. Most need to know nothing of them."""
        return self

    def log_cdf(self, report: Any, mean: Any, scale: Any) -> Any:
        """The logarithm of the chance of at most this report."""
        raise NotImplementedError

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
