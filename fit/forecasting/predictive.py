"""What a fit expects to be reported in the coming days, noise included."""

from typing import NamedTuple

import numpy as np

from ..inference.descent import Optima
from ..inference.uncertainty import Uncertainty
from ..likelihood.losses import scattered
from ..likelihood.observations import NO_DAY, Points, last_reports
from ..likelihood.problem import FitSetup, Fittable
from ..likelihood.trajectories import run_all

# Each draw is given fresh noise until there are this many paths.
PATHS = 4000


class ForecastStart(NamedTuple):
    """All that a forecast needs of a fit. But for `draws`, arrays are by series and zone."""

    draws: np.ndarray
    # The last report: its day, and the level or running total.
    day: np.ndarray
    value: np.ndarray
    # The variance of a report under least squares, and else its dispersion.
    noise: np.ndarray
    # The mean number of days that a report of new counts covers.
    interval: np.ndarray


def start_of(
    setup: FitSetup, points: Points, optima: Optima, uncertainty: Uncertainty, day: int
) -> ForecastStart:
    last = last_reports(setup.data, day)
    shape, place = last["day"].shape, (points.series, points.zone)

    def mean(values: np.ndarray) -> np.ndarray:
        total, count = np.zeros(shape), np.zeros(shape)
        np.add.at(total, place, values)
        np.add.at(count, place, 1)
        return total / np.where(count > 0, count, np.nan)

    noise = mean(
        uncertainty.variances if setup.fit.loss == "squares" else optima.noise[0, points.series]
    )
    lengths = np.where(points.since == NO_DAY, 1, points.day - points.since)
    return ForecastStart(uncertainty.draws, last["day"], last["value"], noise, mean(lengths))


def paths(
    fittable: Fittable, basis: ForecastStart, origin: int, horizon: int, rng: np.random.Generator
) -> dict[tuple[str, str], np.ndarray]:
    """By series and form ("", "inc" or "cum"): samples by path, day after `origin`, and zone."""
    draws = fittable.unknowns.walked_on(basis.draws, origin, rng)
    curves, loss, found = run_all(fittable.problem, draws), fittable.fit.loss, {}
    for number, (name, one) in enumerate(fittable.fit.series.items()):
        curve = curves[name].reshape(*curves[name].shape[:2], -1)[:, : origin + horizon + 1]
        if not len(curve := curve[np.isfinite(curve).all((1, 2))]):
            raise ArithmeticError("none of the fit's draws can be run that far")
        curve = np.tile(curve[:, basis.day[number].min() :], (-(-PATHS // len(curve)), 1, 1))
        day, value, noise, interval = (part[number] for part in basis[1:])
        seen = np.isfinite(value) & ~np.isnan(noise)

        def reported(mean: np.ndarray, noise: np.ndarray) -> np.ndarray:
            noise, mean = np.where(np.isnan(noise), 1, noise), np.maximum(mean, 0)
            return scattered(
                loss, mean, noise if loss == "squares" else mean + mean**2 / noise, rng
            )

        if one.kind == "level":
            forms = {"": np.maximum(reported(curve[:, -horizon:], noise), 0)}
        else:
            after = np.arange(day.min() + 1, origin + horizon + 1)[:, None] > day
            daily = np.diff(curve, axis=1) * after
            if one.kind == "cumulative":
                forms = {"cum": value + np.maximum(reported(daily.cumsum(1), noise), 0)}
            else:
                # So divided, the days of one interval add up to the noise of one report.
                daily = reported(daily, noise / interval) * after
                forms = {"inc": np.maximum(daily, 0), "cum": value + np.maximum(daily.cumsum(1), 0)}
        for form, samples in forms.items():
            found[name, form] = np.where(seen, samples[:, -horizon:], np.nan)
    return found
