"""What a fit expects to be reported in the coming days, noise included."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...engine.common.errors import InputError
from ..inference.descent import Optima
from ..inference.uncertainty import Uncertainty
from ..likelihood.laws import scattered, variance_of
from ..likelihood.losses import Loss, Squares
from ..likelihood.observations import last_reports
from ..likelihood.problem import FitSetup, Fittable
from ..likelihood.trajectories import as_reported, run_all

# Each draw is given fresh noise until there are this many paths.
PATHS = 4000


class ForecastStart(NamedTuple):
    """All that a forecast needs of a fit. But for `draws`, arrays are by series and zone."""

    draws: np.ndarray
    # The last report: its day, and the level or running total.
    day: np.ndarray
    value: np.ndarray
    # The variance of a report or of its logarithm, or the dispersion of a count.
    noise: np.ndarray
    # The mean number of days that a report of new counts covers.
    interval: np.ndarray


def require_smooth(fittable: Fittable) -> None:
    if fittable.scenario.spec.traits.is_random:
        raise InputError(
            "a fit of the stochastic engine cannot be forecast: its runs from day 0 would ignore "
            'the reports. Fit with engine = "ode".'
        )


def start_of(
    setup: FitSetup, loss: Loss, optima: Optima, uncertainty: Uncertainty, day: int
) -> ForecastStart:
    last, points = last_reports(setup.data, day), loss.points
    shape, place = last["day"].shape, (points.series, points.zone)

    def mean(values: np.ndarray) -> np.ndarray:
        total, count = np.zeros(shape), np.zeros(shape)
        np.add.at(total, place, values)
        np.add.at(count, place, 1)
        return total / np.where(count > 0, count, np.nan)

    noise = uncertainty.variances if isinstance(loss, Squares) else loss.at_points(optima.noise[0])
    means = mean(noise), mean(points.interval)
    return ForecastStart(uncertainty.draws, last["day"], last["value"], *means)


def paths(
    fittable: Fittable, basis: ForecastStart, origin: int, horizon: int, rng: np.random.Generator
) -> dict[tuple[str, str], np.ndarray]:
    """By series and form ("", "inc" or "cum"): samples by path, day after `origin`, and zone."""
    draws = fittable.unknowns.walked_on(basis.draws, origin, rng)
    curves, found = as_reported(fittable, run_all(fittable.problem, draws), draws), {}
    for number, (name, one) in enumerate(fittable.fit.series.items()):
        curve = curves[name].reshape(*curves[name].shape[:2], -1)[:, : origin + horizon + 1]
        if not len(curve := curve[np.isfinite(curve).all((1, 2))]):
            raise ArithmeticError("none of the fit's draws can be run that far")
        curve = np.tile(curve[:, basis.day[number].min() :], (-(-PATHS // len(curve)), 1, 1))
        day, value, noise, interval = (part[number] for part in basis[1:])
        seen = np.isfinite(value) & ~np.isnan(noise)
        reported = partial(_reported, one.loss or fittable.fit.loss, rng)

        if one.kind == "level":
            forms = {"": np.maximum(reported(curve[:, -horizon:], noise), 0)}
        else:
            after = np.arange(day.min() + 1, origin + horizon + 1)[:, None] > day
            daily = np.diff(curve, axis=1) * after
            if one.kind == "cumulative":
                forms = {"cum": value + np.maximum(reported(daily.cumsum(1), noise), 0)}
            else:
                daily = reported(daily, noise, interval) * after
                forms = {"inc": np.maximum(daily, 0), "cum": value + np.maximum(daily.cumsum(1), 0)}
        for form, samples in forms.items():
            found[name, form] = np.where(seen, samples[:, -horizon:], np.nan)
    return found


def _reported(
    loss: str, rng: np.random.Generator, mean: np.ndarray, noise: np.ndarray, days: Any = 1
) -> np.ndarray:
    """With a noise such that so many `days` add up to that of one report."""
    noise, mean = np.where(np.isnan(noise), 1, noise), np.maximum(mean, 0)
    daily = noise / days
    if loss == "lognormal":
        daily = np.log1p(np.expm1(noise) * days)
        mean = mean * np.exp((noise - daily) / 2)
    return scattered(loss, mean, variance_of(loss, mean, daily), rng)
