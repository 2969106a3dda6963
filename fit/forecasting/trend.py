"""A damped trend in the logarithm of weekly counts, and its blend with a model's paths.

The growth from one week to the next is DAMPING times the last, plus noise. The size of that noise
and the scatter of the reports are averaged over, by the likelihood of a Kalman filter.
"""

import numpy as np

from .targets import WEEK

DAMPING = 0.7
# The deviations that are tried, of the change in growth and of a week's report, in logarithms.
CHANGES, SCATTERS = (x.ravel() for x in np.meshgrid(*[np.geomspace(0.02, 0.8, 9)] * 2))
# The priors of both are log-normal, with these medians and this standard deviation.
USUAL_CHANGE, USUAL_SCATTER = 0.15, 0.07
PRIOR_SD = 0.7
LEAST_WEEKS = 3


def offset_of(values: np.ndarray) -> float:
    """What is added before logarithms are taken: half a person, or a hair of a share."""
    if _are_shares(values):
        return 1e-3 * float(np.nanmax(np.abs(values)))
    return 0.5


def _are_shares(values: np.ndarray) -> bool:
    return bool(0 < np.nanmax(np.abs(values), initial=0) < 1 / WEEK)


def continued(
    daily: np.ndarray, is_count: bool, days: int, paths: int, rng: np.random.Generator
) -> np.ndarray:
    """By path: counts or levels on the `days` after `daily`. NaN if that tells too little."""
    by_week = daily[len(daily) % WEEK :].reshape(-1, WEEK)
    weekly = by_week.sum(1) if is_count else by_week[:, -1]
    is_known = weekly >= 0
    if is_known.sum() < LEAST_WEEKS:
        return np.full((paths, days), np.nan)
    weekly = weekly[is_known.argmax() :]
    is_known = is_known[is_known.argmax() :]
    offset = offset_of(daily)
    is_people = not _are_shares(daily)
    shifted = np.where(is_known, weekly, 0) + offset
    weeks = -(-days // WEEK)
    logs = _weeks_ahead(np.log(shifted), is_known, is_people / shifted, weeks, paths, rng)
    logs = np.minimum(logs, np.log(shifted.max()) + 10)

    # A week's count belongs to its middle, and a level to its last day.
    in_weeks = (np.arange(WEEK * weeks) + 1 + 3 * is_count) / WEEK
    week_before = np.minimum(in_weeks.astype(int), weeks - 1)
    growth = np.diff(logs)[:, week_before]
    interpolated = np.exp(logs[:, week_before] + (in_weeks - week_before) * growth)
    if not is_count:
        return np.maximum(interpolated - offset, 0)[:, :days]
    within_weeks = interpolated.reshape(paths, weeks, WEEK)
    shares = within_weeks / within_weeks.sum(2, keepdims=True)
    means = (np.exp(logs[:, 1:, None]) * shares).reshape(paths, -1)[:, :days]
    return rng.poisson(means).astype(float) if is_people else means


def _weeks_ahead(
    logs: np.ndarray,
    known: np.ndarray,
    sampling: np.ndarray,
    weeks: int,
    paths: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """By path: the logarithm in the last week and in the next ones. `sampling` is each count's own
    variance. The filter's state is the level and the growth."""
    transition = np.array([[1, DAMPING], [0, DAMPING]])
    # Arrays are by pair of CHANGES and SCATTERS first.
    innovation = CHANGES[:, None, None] ** 2 * np.ones((2, 2))
    mean = np.tile([logs[0], 0.0], (len(CHANGES), 1))
    covariance = np.diag([100.0, 0]) + np.diag([0, 1 / (1 - DAMPING**2)]) * innovation
    squares = np.log(CHANGES / USUAL_CHANGE) ** 2 + np.log(SCATTERS / USUAL_SCATTER) ** 2
    log_weights = -squares / (2 * PRIOR_SD**2)
    for log, is_known, variance in zip(logs, known, sampling, strict=True):
        mean = mean @ transition.T
        covariance = transition @ covariance @ transition.T + innovation
        if is_known:
            error = log - mean[:, 0]
            error_variance = covariance[:, 0, 0] + variance + SCATTERS**2
            gain = covariance[:, 0] / error_variance[:, None]
            mean = mean + gain * error[:, None]
            covariance = covariance - gain[:, :, None] * covariance[:, None, 0]
            log_weights -= (error**2 / error_variance + np.log(error_variance)) / 2

    weights = np.exp(log_weights - log_weights.max())
    chosen = rng.choice(len(weights), paths, p=weights / weights.sum())
    root = np.linalg.cholesky(covariance)[chosen]
    state = mean[chosen] + (root @ rng.standard_normal((paths, 2, 1)))[..., 0]
    by_week = [state[:, 0]]
    for _ in range(weeks):
        state = state @ transition.T + (CHANGES[chosen] * rng.standard_normal(paths))[:, None]
        by_week.append(state[:, 0] + SCATTERS[chosen] * rng.standard_normal(paths))
    return np.stack(by_week, 1)


def blended(model: np.ndarray, trend: np.ndarray, share: float, offset: float) -> np.ndarray:
    """Paths whose quantiles are the weighted geometric means of those of the two. Each keeps its
    rank among the model's. Where there is no trend they are the model's own."""
    matched = np.empty_like(model)
    np.put_along_axis(matched, np.argsort(model, 0, kind="stable"), np.sort(trend, 0), 0)
    mixed = (model + offset) ** (1 - share) * (matched + offset) ** share - offset
    return np.where(np.isnan(matched), model, np.maximum(mixed, 0))
