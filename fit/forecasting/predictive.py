"""The posterior predictive distribution: what will be reported in the coming days, with its noise.

A *course* is by path, day and zone, and begins at least a week before the origin. It holds a
level, or else how far a running total lies above its last report.
"""

from typing import NamedTuple

import numpy as np

from ...engine.distributions.base import Measurements
from ...engine.population.resolution import places_among
from ...engine.schema.forecast import PATHS
from ...engine.schema.scenario import ScenarioSpec
from ..methods.inference import Paths
from ..model.posterior import FitModel
from . import nowcast, trend
from .start import RECENT, ForecastStart
from .targets import TOTAL, WEEK, ForecastTargets

BLEND = "blend"


class _Futures(NamedTuple):
    """Runs past the origin."""

    # By run: the number of its draw.
    draw: np.ndarray
    # By run and key.
    values: np.ndarray
    # For each series: its curve as it would be reported, by run, day and zone.
    curves: list[np.ndarray]


class _Course(NamedTuple):
    """Of one series."""

    course: np.ndarray
    # By path, day up to the origin, and zone: what will yet be added. None without a truncation.
    additions: np.ndarray | None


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
    courses = _courses(model, start, day, targets, rng)
    spec = model.scenario.spec.forecast
    trend_share = spec.blend if spec else 0
    trends = []
    if trend_share:
        trends = [_trend(model, start, n, day, targets, x, rng) for n, x in enumerate(courses)]

    own = []
    blended = []
    for name, form in targets.targets:
        number = model.observation.names.index(name)
        base = start.value[number] if form == TOTAL else 0
        samples = targets.read_off(form, courses[number].course, origin)
        if courses[number].additions is None:
            samples[:, : targets.past] = np.nan
        own.append(base + samples)
        if trend_share:
            of_trend = targets.read_off(form, trends[number], origin)
            offset = trend.offset_of(start.daily[number])
            of_trend[:, : targets.past] = np.nan
            # A total may lie below its last report: in the past, or after a revision downwards.
            below = np.minimum(samples, 0)
            mixed = trend.blended(samples - below, np.maximum(of_trend, 0), trend_share, offset)
            blended.append(base + below + mixed)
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
    return _Futures(draw, values, [curve[:, : last_day + 1] for curve in by_location])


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
    model: FitModel,
    start: ForecastStart,
    origin: int,
    targets: ForecastTargets,
    rng: np.random.Generator,
) -> list[_Course]:
    """One for each series."""
    days = targets.days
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
        course = _after_the_past(ahead, start.daily[number], last_report - origin, targets)
        additions = None
        if series.truncation:
            rises = np.diff(curve[:, max(origin - RECENT, 0) : origin + 1], axis=1)[rows]
            own = model.observation.series[number]
            values = futures.values[rows]
            of_a_day = scale / days_in_a_report
            additions = nowcast.additions(own, start, number, values, rises, of_a_day, rng)
            course = course + _added_so_far(additions, targets)
        courses.append(_Course(np.where(is_seen, course, np.nan), additions))
    return courses


def _added_so_far(additions: np.ndarray, targets: ForecastTargets) -> np.ndarray:
    """As a course."""
    earlier = np.pad(additions, [(0, 0), (targets.days_back + 1, targets.days), (0, 0)])
    return earlier.cumsum(1)[:, -(targets.days_back + 1 + targets.days) :]


def _after_the_past(
    ahead: np.ndarray, daily: np.ndarray, last_report: np.ndarray, targets: ForecastTargets
) -> np.ndarray:
    """A course from `ahead`, which ends on the last day of the `targets`.

    Up to each zone's `last_report`, which counts from the origin, it has what was reported: a week
    under way has those counts already.
    """
    back, days = targets.days_back, targets.days
    offsets = np.arange(-back, days + 1)[:, None]
    counted = np.where(offsets[1 : back + 1] <= last_report, daily[-back:], 0)
    still_to_come = counted[::-1].cumsum(0)[::-1]
    past = np.pad(-still_to_come, [(0, days + 1), (0, 0)])
    ahead = np.pad(ahead, [(0, 0), (max(0, len(offsets) - ahead.shape[1]), 0), (0, 0)])
    return np.where(offsets > last_report, ahead[:, -len(offsets) :], past)


def _trend(
    model: FitModel,
    start: ForecastStart,
    number: int,
    origin: int,
    targets: ForecastTargets,
    like: _Course,
    rng: np.random.Generator,
) -> np.ndarray:
    """The damped trend of one series, from its counts as they will finally stand."""
    is_total = model.observation.series[number].is_total
    paths = len(like.course)
    final = start.daily[number].copy()
    if like.additions is not None:
        final[-like.additions.shape[1] :] += like.additions.mean(0)
    zones = []
    for zone, lag in enumerate(origin - start.day[number]):
        past = final[: max(0, RECENT - lag), zone]
        ahead = trend.continued(past, is_total, lag + targets.days, paths, rng)
        if like.additions is not None:
            # Each path goes on from its own nowcast of the last week.
            last_week = like.additions[:, -lag - WEEK :, zone].sum(1)
            change = (last_week - last_week.mean()) / (np.nansum(past[-WEEK:]) + 0.5)
            ahead = ahead * np.maximum(1 + change, 0)[:, None]
        if is_total:
            ahead = ahead.cumsum(1)
        daily = start.daily[number][:, zone, None]
        zones.append(_after_the_past(ahead[..., None], daily, np.array([-lag]), targets))
    course = np.concatenate(zones, 2)
    return course if like.additions is None else course + _added_so_far(like.additions, targets)
