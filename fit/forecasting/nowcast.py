"""What will yet be added to the counts of the last days."""

import numpy as np

from ...engine.distributions.noise import LARGEST_DISPERSION
from ..model.delays import share_reported
from ..model.observation import Series
from .start import RECENT, ForecastStart

# A day counts as complete if no draw expects it to change by this share.
NEGLIGIBLE = 1e-3


def additions(
    series: Series,
    start: ForecastStart,
    number: int,
    values: np.ndarray,
    expected: np.ndarray,
    scale: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """By path, day up to the origin, and zone. It covers only the days that may still change.

    `values`, `expected` and `scale` are each path's: its keys, its curve's rises up to the origin,
    and the noise of one day. With x so far, a share c of the final count, and a negative binomial
    of mean μ and dispersion k, the day's own rate is gamma with the shape k + x and the rate
    k / μ + c. What remains is Poisson with 1 − c times that.
    """
    assert series.truncation and start.lateness is not None
    age, completeness, doubt = start.lateness[:, number]
    has_row = np.isfinite(age) & (start.daily[number] >= 0)
    fields = (
        np.nan_to_num(age).astype(int),
        np.nan_to_num(completeness, nan=1),
        np.nan_to_num(doubt),
    )

    def shares_of(draws: np.ndarray, first: int) -> np.ndarray:
        recent = (field[first:] for field in fields)
        shares = share_reported(series.truncation, draws[:, None, None], *recent)  # pyright: ignore[reportArgumentType]
        return np.where(has_row[first:], shares, 1)

    open_days = np.nonzero(np.abs(shares_of(values[:100], 0) - 1) > NEGLIGIBLE)[1]
    # The model has no days before its day 0.
    first = max(int(open_days.min(initial=RECENT - 1)), RECENT - expected.shape[1])
    share = shares_of(values, first)
    so_far = np.where(has_row, start.daily[number], 0)[first:]
    if not series.noise.is_count:
        return so_far / share - so_far

    mean = np.maximum(expected[:, -len(so_far) :], 1e-9)
    dispersion = np.minimum(scale, LARGEST_DISPERSION)
    rate = rng.gamma(dispersion + so_far, 1 / (dispersion / mean + share))
    gained = rng.poisson(np.maximum(1 - share, 0) * rate)
    # A week's count lies spread over its days, and so is not whole.
    lost = np.minimum(rng.poisson(so_far * np.maximum(1 - 1 / share, 0)), so_far)
    return gained - lost
