"""A damped trend in the logarithm of weekly counts, and its blend with a model's paths.

The growth from one week to the next is DAMPING times the last, plus noise. The size of that noise
and the scatter of the reports are averaged over, by the likelihood of a Kalman filter.
"""

import numpy as np

from .targets import WEEK

DAMPING = 0.7
# The deviations that are tried, of the change in growth and of a week's report, in logarithms.
CHANGES, SCATTERS = (x.ravel() for x in np.meshgrid(*[np.geomspace(0.02, 0.8, 9)] * 2))
# The priors of both are log-normal, with these medians and this deviation.
USUAL_CHANGE, USUAL_SCATTER, DOUBT = 0.15, 0.07, 0.7
LEAST_WEEKS = 3


def offset_of(values: np.ndarray) -> float:
    """What is added before logarithms are taken: half a person, or a hair of a share."""
    return (
        min(0.5, 1e-3 * float(np.nanmax(np.abs(values), initial=0))) if _are_shares(values) else 0.5
    )


def _are_shares(values: np.ndarray) -> bool:
    return bool(0 < np.nanmax(np.abs(values), initial=0) < 1 / WEEK)


def continued(
    daily: np.ndarray, is_count: bool, days: int, paths: int, rng: np.random.Generator
) -> np.ndarray:
    """By path: counts or levels on the `days` after `daily`. NaN if that tells too little."""
    by_week = daily[len(daily) % WEEK :].reshape(-1, WEEK)
    weekly = by_week.sum(1) if is_count else by_week[:, -1]
    if (known := weekly >= 0).sum() < LEAST_WEEKS:
        return np.full((paths, days), np.nan)
    offset, is_people = offset_of(daily), not _are_shares(daily)
    weekly, known = weekly[known.argmax() :], known[known.argmax() :]
    shifted = np.where(known, weekly, 0) + offset
    logs = _weeks_ahead(np.log(shifted), known, is_people / shifted, -(-days // WEEK), paths, rng)
    logs = np.minimum(logs, np.log(shifted.max()) + 10)
    # A week's count belongs to its middle, and a level to its last day.
    places = (np.arange(WEEK * (logs.shape[1] - 1)) + 1 + 3 * is_count) / WEEK
    before = np.minimum(places.astype(int), logs.shape[1] - 2)
    found = np.exp(logs[:, before] + (places - before) * np.diff(logs)[:, before])
    if not is_count:
        return np.maximum(found - offset, 0)[:, :days]
    shares = found.reshape(paths, -1, WEEK) / found.reshape(paths, -1, WEEK).sum(2, keepdims=True)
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
    step, push = (
        np.array([[1, DAMPING], [0, DAMPING]]),
        CHANGES[:, None, None] ** 2 * np.ones((2, 2)),
    )
    mean = np.tile([logs[0], 0.0], (len(CHANGES), 1))
    covariance = np.diag([100.0, 0]) + np.diag([0, 1 / (1 - DAMPING**2)]) * push
    weights = -(np.log(CHANGES / USUAL_CHANGE) ** 2 + np.log(SCATTERS / USUAL_SCATTER) ** 2)
    weights /= 2 * DOUBT**2
    for log, is_known, variance in zip(logs, known, sampling, strict=True):
        mean, covariance = mean @ step.T, step @ covariance @ step.T + push
        if is_known:
            error, spread = log - mean[:, 0], covariance[:, 0, 0] + variance + SCATTERS**2
            gain = covariance[:, 0] / spread[:, None]
            mean = mean + gain * error[:, None]
            covariance = covariance - gain[:, :, None] * covariance[:, None, 0]
            weights -= (error**2 / spread + np.log(spread)) / 2
    weights = np.exp(weights - weights.max())
    chosen = rng.choice(len(weights), paths, p=weights / weights.sum())
    root = np.linalg.cholesky(covariance)[chosen]
    state = mean[chosen] + (root @ rng.standard_normal((paths, 2, 1)))[..., 0]
    found = [state[:, 0]]
    for _ in range(weeks):
        state = state @ step.T + (CHANGES[chosen] * rng.standard_normal(paths))[:, None]
        found.append(state[:, 0] + SCATTERS[chosen] * rng.standard_normal(paths))
    return np.stack(found, 1)


def blended(model: np.ndarray, trend: np.ndarray, share: float, offset: float) -> np.ndarray:
    """Paths whose quantiles are the weighted geometric means of those of the two. Each keeps its
    rank among the model's. Where there is no trend they are the model's own."""
    matched = np.empty_like(model)
    np.put_along_axis(matched, np.argsort(model, 0, kind="stable"), np.sort(trend, 0), 0)
    mixed = (model + offset) ** (1 - share) * (matched + offset) ** share - offset
    return np.where(np.isnan(matched), model, np.maximum(mixed, 0))
