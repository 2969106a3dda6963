"""What a fit expects to be reported in the coming days, noise included."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...engine.common.errors import InputError
from ...engine.schema.forecast import PATHS
from ..inference.descent import Optima
from ..inference.uncertainty import Uncertainty
from ..likelihood.by_series import LARGEST_DISPERSION
from ..likelihood.knots import Law
from ..likelihood.laws import scattered, variance_of
from ..likelihood.losses import Loss, Squares
from ..likelihood.problem import FitSetup, Fittable
from ..likelihood.trajectories import as_reported, run_all
from ..observed.observations import last_reports
from . import trend
from .targets import TOTAL, WEEK, Outlook

# The days of data that a trend is taken from.
RECENT = 126
BLEND = "blend"
# The fields of a `ForecastStart` that every stored fit has.
BASIS = ("day", "value", "noise", "interval")


class ForecastStart(NamedTuple):
    """All that a forecast needs of a fit. Arrays are by series and zone, unless they say more."""

    # By draw and key.
    draws: np.ndarray
    # The last report: its day, and the level or running total.
    day: np.ndarray
    value: np.ndarray
    # The variance of a report or of its logarithm, or the dispersion of a count.
    noise: np.ndarray
    # The mean number of days that a report of new counts covers.
    interval: np.ndarray
    # By series, day and zone: counts or levels on the RECENT days up to the origin.
    daily: np.ndarray
    # The noise by draw first, if it differs between them.
    noise_draws: np.ndarray | None
    laws: Mapping[str, Law]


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
        total, count = np.zeros((*shape, *values.shape[1:])), np.zeros(shape)
        np.add.at(total, place, values)
        np.add.at(count, place, 1)
        return (total.T / np.where(count > 0, count, np.nan).T).T

    noise = uncertainty.variances if isinstance(loss, Squares) else loss.at_points(optima.noise[0])
    levels, by_draw = np.minimum(uncertainty.noise, LARGEST_DISPERSION), None
    if not isinstance(loss, Squares) and len(levels) and np.ptp(levels, axis=0).any():
        by_draw = np.moveaxis(mean(loss.at_points(np.eye(loss.noises)).T) @ levels.T, -1, 0)
    daily = setup.data.daily(day)[:, -RECENT:]
    daily = np.pad(daily, [(0, 0), (RECENT - daily.shape[1], 0), (0, 0)], constant_values=np.nan)
    means = mean(noise), mean(points.interval)
    laws = uncertainty.laws or {}
    return ForecastStart(
        uncertainty.draws, last["day"], last["value"], *means, daily, by_draw, laws
    )


def forecasts(
    fittable: Fittable,
    basis: ForecastStart,
    outlook: Outlook,
    origin: tuple[int, np.datetime64],
    rng: np.random.Generator,
) -> list[list[np.ndarray]]:
    """For the model and any blend, and each target: samples by path, period and zone.

    The `origin` is given as a day of the fit and as a date.
    """
    (day, date), spec, names = origin, fittable.scenario.spec.forecast, list(fittable.fit.series)
    own = _courses(fittable, basis, day, outlook.days, rng)
    share = spec.blend if spec else 0
    trends = [_trend(fittable, basis, n, day, x.shape, rng) for n, x in enumerate(own) if share]
    found = []
    for name, form in outlook.targets:
        number = names.index(name)
        samples = [outlook.read_off(form, own[number], date)]
        if share:
            rival, offset = (
                outlook.read_off(form, trends[number], date),
                trend.offset_of(basis.daily[number]),
            )
            samples.append(trend.blended(samples[0], rival, share, offset))
        found.append([x + basis.value[number] if form == TOTAL else x for x in samples])
    return [list(model) for model in zip(*found, strict=True)]


def _courses(
    fittable: Fittable, basis: ForecastStart, origin: int, days: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """For each series, by path, day and zone: what `Outlook.read_off` takes."""
    if not len(basis.draws):
        raise ArithmeticError("no draw around the optimum can be run. Narrow the bounds.")
    draws = fittable.unknowns.walked_on(basis.draws, origin, basis.laws, rng)
    curves, found = as_reported(fittable, run_all(fittable.problem, draws), draws), []
    curves = [x.reshape(*x.shape[:2], -1)[:, : origin + days + 1] for x in curves.values()]
    ran = np.flatnonzero(np.all([np.isfinite(x).all((1, 2)) for x in curves], 0))
    if not len(ran):
        raise ArithmeticError("none of the fit's draws can be run that far")
    # The draws of a chain resemble their neighbours, and the first paths may be taken as samples.
    rows = np.tile(rng.permutation(ran), -(-PATHS // len(ran)))
    for number, (one, curve) in enumerate(zip(fittable.fit.series.values(), curves, strict=True)):
        day, value, noise, interval = (getattr(basis, field)[number] for field in BASIS)
        seen = np.isfinite(value) & ~np.isnan(noise)
        if basis.noise_draws is not None:
            noise = basis.noise_draws[rows, number, None]
        reported = partial(_reported, one.loss or fittable.fit.loss, rng)
        first = int(day[seen].min(initial=origin))
        if one.kind == "level":
            ahead = reported(curve[rows, first + 1 :], noise)
        else:
            after = np.arange(first + 1, origin + days + 1)[:, None] > day
            ahead = np.diff(curve[rows, first:], axis=1) * after
            if one.kind == "cumulative":
                ahead = reported(ahead.cumsum(1), noise) * after
            else:
                ahead = (reported(ahead, noise, interval) * after).cumsum(1)
        course = _after_the_past(ahead, basis.daily[number], day - origin, days)
        found.append(np.where(seen, course, np.nan))
    return found


def _after_the_past(
    ahead: np.ndarray, daily: np.ndarray, last: np.ndarray, days: int
) -> np.ndarray:
    """`ahead` ends `days` after the origin. Before each zone's `last` report, put in what was
    reported: a week under way has those counts already."""
    offsets = np.arange(-WEEK, days + 1)[:, None]
    counted = np.where(offsets[1 : WEEK + 1] <= last, daily[-WEEK:], 0)
    past = np.pad(-counted[::-1].cumsum(0)[::-1], [(0, days + 1), (0, 0)])
    ahead = np.pad(ahead, [(0, 0), (max(0, len(offsets) - ahead.shape[1]), 0), (0, 0)])
    return np.where(offsets > last, ahead[:, -len(offsets) :], past)


def _trend(
    fittable: Fittable,
    basis: ForecastStart,
    number: int,
    origin: int,
    shape: tuple[int, ...],
    rng: np.random.Generator,
) -> np.ndarray:
    """The damped trend of one series, as a course of that `shape`."""
    is_count = list(fittable.fit.series.values())[number].kind != "level"
    (paths, days), zones = (shape[0], shape[1] - WEEK - 1), []
    for daily, lag in zip(basis.daily[number].T, origin - basis.day[number], strict=True):
        ahead = trend.continued(daily[: max(0, RECENT - lag)], is_count, lag + days, paths, rng)
        ahead = ahead.cumsum(1) if is_count else ahead
        zones.append(_after_the_past(ahead[..., None], daily[:, None], np.array([-lag]), days))
    return np.concatenate(zones, 2)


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


def as_variables(basis: ForecastStart, has_zones: bool) -> dict[str, Any]:
    """As a fit's store holds it, beside the draws."""
    arrays: dict[str, Any] = {field: (("series",), getattr(basis, field)) for field in BASIS}
    arrays["daily"] = ("series", "recent_day"), basis.daily
    if basis.noise_draws is not None:
        arrays["noise_draws"] = ("draw", "series"), basis.noise_draws
    found = {
        f"basis_{field}": ((*dims, "zone"), x) if has_zones else (dims, x[..., 0])
        for field, (dims, x) in arrays.items()
    }
    for name, law in basis.laws.items():
        found |= {f"law_{part}_{name}": ("draw", x) for part, x in law._asdict().items()}
    return found


def stored_start(fit: xr.Dataset, fittable: Fittable) -> ForecastStart:
    """Knots that the fit did not reach are NaN in its draws."""

    def read(field: str, *dims: str) -> np.ndarray:
        stored = fit[f"basis_{field}"].transpose(*dims, ...)
        return stored.values.reshape(*stored.shape[: len(dims)], -1)

    known = dict(zip(fit["parameter"].values.tolist(), fit["draws"].values.T, strict=True))
    absent = np.full(fit.sizes["draw"], np.nan)
    draws = np.column_stack([known.get(key, absent) for key in fittable.unknowns.keys])
    day, value, noise, interval = (read(field, "series") for field in BASIS)
    # Format 1 kept no recent days.
    daily = np.full((len(day), RECENT, day.shape[1]), np.nan)
    laws = {
        name: Law._make(fit[f"law_{part}_{name}"].values for part in Law._fields)
        for name in fittable.unknowns.knots
        if f"law_drift_{name}" in fit
    }
    return ForecastStart(
        draws,
        day,
        value,
        noise,
        interval,
        daily=read("daily", "series", "recent_day") if "basis_daily" in fit else daily,
        noise_draws=read("noise_draws", "draw", "series") if "basis_noise_draws" in fit else None,
        laws=laws,
    )
