"""What every method gives, and the warnings that any of them may add."""

from typing import Any, NamedTuple

import numpy as np

from ..model.posterior import Posterior
from ..model.random_walk import RandomWalk
from .descent import Optima
from .sampling.chains import Diagnosis

# Residuals with this autocorrelation, and Poisson counts with this many times their variance.
CORRELATED = 0.5
OVERDISPERSED = 2
# `squares` is warned of if its weights miss the series' standard deviations by this ratio.
MISWEIGHTED = 5


class Paths(NamedTuple):
    """Courses of a stochastic model that were drawn given the reports. Arrays are by path first."""

    # The number of the draw whose values each has.
    draw: np.ndarray
    # By name: an output by day and any cells.
    curves: dict[str, np.ndarray]
    # The last day with a report, and each path's `RunState` then.
    day: int
    state: dict[str, np.ndarray]


class Inference(NamedTuple):
    posterior: Posterior
    # Where each start has ended, and whether that is the best one's optimum. The first is the best,
    # and so the estimate.
    optima: Optima
    agrees: np.ndarray
    # The intervals, by end and key. NaN where the key is undetermined.
    ends: np.ndarray
    # By key: −1 on the lower bound, +1 on the upper, else 0.
    on_bound: np.ndarray
    # By draw: the keys' values, and the scales.
    draws: np.ndarray
    draw_scales: np.ndarray
    # By observation: what the scales are multiplied by, for reports that have yet to be seen.
    report_factor: np.ndarray
    warnings: list[str]
    # Of a sampler.
    diagnosis: Diagnosis | None = None
    # By parameter: the walk of its knots in each draw, where that is learnt.
    walks: dict[str, RandomWalk] = {}
    paths: Paths | None = None
    # Whatever else the method stores, as variables of a dataset.
    variables: dict[str, Any] = {}

    def report_scales(self, scales: np.ndarray) -> np.ndarray:
        """By any leading axes of `scales`, and observation."""
        return self.posterior.likelihood.at_observations(scales) * self.report_factor


def misweighting_at(posterior: Posterior, optima: Optima) -> np.ndarray:
    """`Likelihood.misweighting` at the estimate."""
    observed = posterior.observations.observed
    return posterior.likelihood.misweighting(observed, optima.expected[0], optima.scales[0])


def residual_warnings(posterior: Posterior, optima: Optima) -> list[str]:
    """Where the residuals of a deterministic model are not as its noise assumes."""
    likelihood = posterior.likelihood
    observations = posterior.observations
    observed = observations.observed
    expected = optima.expected[0]
    if np.abs(expected - observed).max() <= 1e-4 * np.ptp(observed):
        return []
    scales = likelihood.at_observations(optima.scales[0]) * misweighting_at(posterior, optima)
    residuals = likelihood.residuals(observed, expected, optima.scales[0])
    standardised = residuals / np.sqrt(likelihood.variances(expected, scales))
    warnings = []

    follows = np.diff(observations.group) == 0
    products = np.bincount(observations.series[1:], standardised[1:] * standardised[:-1] * follows)
    squares = np.bincount(observations.series, standardised**2)[: len(products)]
    correlation = (products / (squares + 1e-300)).max()
    if correlation > CORRELATED:
        times = np.sqrt((1 + correlation) / (1 - correlation))
        warnings.append(
            f"Consecutive residuals are correlated ({correlation:.2f}), so the intervals are too "
            f"narrow, by up to about {times:.0f} times."
        )

    is_poisson = likelihood.where_noise(lambda noise: noise.is_count and not noise.scale_key)
    if is_poisson.any() and (ratio := np.mean(standardised[is_poisson] ** 2)) > OVERDISPERSED:
        warnings.append(
            f"The data scatter {ratio:.3g} times as much as Poisson counts, so the intervals are "
            'too narrow. Use loss = "negative_binomial".'
        )
    return warnings + _weight_warnings(posterior, optima)


def _weight_warnings(posterior: Posterior, optima: Optima) -> list[str]:
    series = posterior.observations.series
    by_series = np.bincount(series, misweighting_at(posterior, optima)) / np.bincount(series)
    ratio = np.sqrt(by_series.max() / by_series.min())
    if ratio <= MISWEIGHTED:
        return []
    names = posterior.model.observation.names
    return [
        f'loss = "squares" weighs the series far from their noise: beside '
        f"{names[by_series.argmax()]}, {names[by_series.argmin()]} is {ratio:.3g} times as precise "
        'as its weight assumes. With loss = "normal", each counts by its own standard deviation.'
    ]
