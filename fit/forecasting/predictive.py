"""The posterior predictive distribution: what will be reported in the coming days, with its noise.

A *course* is by path, day and zone, and begins a week before the origin. It holds a level, or else
how far a running total lies above its last report.
"""

from typing import NamedTuple

import numpy as np

from ...engine.distributions.base import Measurements
from ...engine.population.resolution import places_among
from ...engine.schema.forecast import PATHS
from ...engine.schema.scenario import ScenarioSpec
from ..methods.inference import Paths
from ..model.posterior import FitModel
from . import trend
from .start import RECENT, ForecastStart
from .targets import TOTAL, WEEK, ForecastTargets

BLEND = "blend"


class _Futures(NamedTuple):
    """Runs past the origin."""

    # By run: the number of its draw.
    draw: np.ndarray
    # For each series: its curve as it would be reported, by run, day and zone.
    curves: list[np.ndarray]


def why_no_forecast(spec: ScenarioSpec) -> str | None:
    """None if a fit of this scenario can be forecast."""
    if not (spec.fit and spec.fit.intervals == "abc" and spec.traits.is_random):
        return None
    reason = (
        "ABC gives the values of a random model, and not its state on the last day, so a forecast "
        "would ignore the course that the reports have taken"
    )
    if spec.traits.is_counted:
        return f'{reason}. Fit with intervals = "pmcmc".'
    return f"{reason}. To run the draws, sweep them."


def sample_forecasts(
    model: FitModel,
    start: ForecastStart,
    targets: ForecastTargets,
    origin: np.datetime64,
    rng: np.random.Generator,
) -> list[list[np.ndarray]]:
    """For the model and any blend, and for each target: samples by path, period and zone."""
    day = int((origin - model.day_zero).astype(int))
    courses = _courses(model, start, day, targets.days, rng)
    spec = model.scenario.spec.forecast
    trend_share = spec.blend if spec else 0
    trends = []
    if trend_share:
        trends = [_trend(model, start, n, day, x.shape, rng) for n, x in enumerate(courses)]

    own = []
    blended = []
    for name, form in targets.targets:
        number = model.observation.names.index(name)
        base = start.value[number] if form == TOTAL else 0
        samples = targets.read_off(form, courses[number], origin)
        own.append(base + samples)
        if trend_share:
            of_trend = targets.read_off(form, trends[number], origin)
            offset = trend.offset_of(start.daily[number])
            blended.append(base + trend.blended(samples, of_trend, trend_share, offset))
    return [own, blended] if trend_share else [own]


def _futures(
    model: FitModel, start: ForecastStart, origin: int, last_day: int, rng: np.random.Generator
) -> _Futures:
    """A deterministic draw is run from day 0. A filter's path goes on from its last state."""
    if not len(start.draws):
        raise ArithmeticError("no draw around the optimum can be run. Narrow the bounds.")
    if start.paths:
        path = np.resize(np.arange(len(start.paths.draw)), PATHS)
        draw = start.paths.draw[path]
        values = model.space.walked_on(start.draws[draw], origin, start.walks, rng)
        outputs = _carried_on(model, start.paths, path, values, last_day, rng)
    else:
        draw = np.arange(len(start.draws))
        values = model.space.walked_on(start.draws, origin, start.walks, rng)
        outputs = model.simulator.run(values)
    curves = model.reported(outputs, values)
    by_location = map(model.by_location, model.observation.names, curves)
    return _Futures(draw, [curve[:, : last_day + 1] for curve in by_location])


def _carried_on(
    model: FitModel,
    paths: Paths,
    path: np.ndarray,
    values: np.ndarray,
    last_day: int,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Each series by run, day and zone. A run has the past of its `path`, and its own future."""
    simulator = model.simulator
    runs = np.arange(len(path))
    state = {}
    for name, room in simulator.init(len(path)).items():
        by_cell = paths.state[name][path].reshape(len(path), -1)
        state[name] = by_cell[:, : room[0].size].reshape(room.shape)
    curves = {}
    for name, past in paths.curves.items():
        curves[name] = [past[path][..., places_among(model.resolutions[name], model.locations)]]
    is_usable = np.full(len(path), True)
    for day in range(paths.day, last_day):
        key = tuple(rng.integers(2**32, size=2, dtype=np.uint32))
        stretch = simulator.advance(simulator.columns(values), state, (day, day + 1), key, runs)  # pyright: ignore[reportArgumentType]
        state = stretch.state
        is_usable &= stretch.usable
        for name, pieces in curves.items():
            today = stretch.outputs[name].reshape(len(path), 1, -1)
            pieces.append(np.where(is_usable[:, None, None], today, np.nan))
    return {name: np.concatenate(pieces, 1) for name, pieces in curves.items()}


def _courses(
    model: FitModel, start: ForecastStart, origin: int, days: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """One for each series, until so many `days` after the origin."""
    futures = _futures(model, start, origin, origin + days, rng)
    has_run = np.all([np.isfinite(curve).all((1, 2)) for curve in futures.curves], 0)
    if not has_run.any():
        raise ArithmeticError("none of the fit's draws can be run that far")
    # The draws of a chain resemble their neighbours, and the first paths may be taken as samples.
    rows = np.tile(rng.permutation(np.flatnonzero(has_run)), -(-PATHS // has_run.sum()))

    courses = []
    for number, series in enumerate(model.fit.series.values()):
        curve = futures.curves[number]
        last_report = start.day[number]
        is_seen = np.isfinite(start.value[number]) & ~np.isnan(start.scale[number])
        scale = start.scale[number]
        if start.scale_by_draw is not None:
            scale = start.scale_by_draw[futures.draw[rows], number, None]
        scale = np.where(np.isnan(scale), 1, scale)
        trials = np.nan_to_num(start.trials[number], nan=1)
        noise = series.noise.given(Measurements(trials, reported=np.inf))

        first = int(last_report[is_seen].min(initial=origin))
        is_after = np.arange(first + 1, origin + days + 1)[:, None] > last_report
        if series.kind == "level":
            expected = curve[rows, first + 1 :]
        else:
            expected = np.diff(curve[rows, first:], axis=1) * is_after
        if series.kind == "cumulative":
            expected = expected.cumsum(1)
        days_in_a_report = np.nan_to_num(start.interval[number], nan=1) if series.is_count else 1
        ahead = noise.sample_days(rng, noise.mean(np.maximum(expected, 0)), scale, days_in_a_report)
        if series.kind != "level":
            ahead = ahead * is_after
        if series.is_count:
            ahead = ahead.cumsum(1)
        course = _after_the_past(ahead, start.daily[number], last_report - origin, days)
        courses.append(np.where(is_seen, course, np.nan))
    return courses


def _after_the_past(
    ahead: np.ndarray, daily: np.ndarray, last_report: np.ndarray, days: int
) -> np.ndarray:
    """A course from `ahead`, which ends so many `days` after the origin.

    Up to each zone's `last_report`, which counts from the origin, it has what was reported: a week
    under way has those counts already.
    """
    offsets = np.arange(-WEEK, days + 1)[:, None]
    counted = np.where(offsets[1 : WEEK + 1] <= last_report, daily[-WEEK:], 0)
    still_to_come = counted[::-1].cumsum(0)[::-1]
    past = np.pad(-still_to_come, [(0, days + 1), (0, 0)])
    ahead = np.pad(ahead, [(0, 0), (max(0, len(offsets) - ahead.shape[1]), 0), (0, 0)])
    return np.where(offsets > last_report, ahead[:, -len(offsets) :], past)


def _trend(
    model: FitModel,
    start: ForecastStart,
    number: int,
    origin: int,
    shape: tuple[int, ...],
    rng: np.random.Generator,
) -> np.ndarray:
    """The damped trend of one series, as a course of that `shape`."""
    is_total = model.observation.series[number].is_total
    paths = shape[0]
    days = shape[1] - WEEK - 1
    zones = []
    for daily, lag in zip(start.daily[number].T, origin - start.day[number], strict=True):
        ahead = trend.continued(daily[: max(0, RECENT - lag)], is_total, lag + days, paths, rng)
        if is_total:
            ahead = ahead.cumsum(1)
        zones.append(_after_the_past(ahead[..., None], daily[:, None], np.array([-lag]), days))
    return np.concatenate(zones, 2)
