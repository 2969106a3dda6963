"""The bootstrap particle filter (Gordon et al. 1993). Many filters' particles are one batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import tree_map
from scipy.special import logsumexp

from ...engine.common import hardware
from ...engine.common.days import ONE_DAY
from ...engine.problem import feasibility
from ...engine.problem.compartmental import Problem
from ...engine.simulators.stochastic import StochasticEngine
from ..likelihood import laws
from ..likelihood.by_series import BySeries
from ..observed.points import NO_DAY

PARTICLES = 2000
# Independent filters, whose scatter gives the Monte Carlo error.
REPEATS = 8
# The particles that a call takes at once: enough to hide its cost, and few enough for the cache.
CPU_BATCH, GPU_BATCH = 1 << 15, 1 << 20
# With fewer effective particles than these, a filter has collapsed.
COLLAPSED = 5


class Swarm:
    """What the particles of some filters take the parameters to be. Here they never change.

    Arrays are by filter, by particle or 1, and by key or level of noise.
    """

    wanders = False

    def __init__(self, values: np.ndarray, noise: np.ndarray) -> None:
        self.values, self.noise = values, noise

    def move(self, is_first: bool) -> Any:
        """Called before each stretch of days. Gives a log-weight for the particles."""
        return 0

    def keep(self, index: np.ndarray) -> None:
        """Hears which particles were resampled."""


class Filtered(NamedTuple):
    """By filter."""

    log_likelihood: np.ndarray
    # The fewest effective particles at any report, and that report's day.
    fewest: np.ndarray
    worst_day: np.ndarray
    # If asked for: each output by day and cell, along one particle's line of descent.
    paths: dict[str, np.ndarray]


class ParticleFilter:
    def __init__(self, problem: Problem, loss: BySeries, names: list[str]) -> None:
        """`names` are the outputs of `problem` that the loss's series stand for."""
        self.problem, self.loss, self._names = problem, loss, names
        self._engine, points = StochasticEngine(problem), loss.points
        self.stops = np.setdiff1d([points.day, points.since], [NO_DAY]).tolist()
        # By day: the points of each series that count from one earlier day.
        self._reports: dict[int, list[np.ndarray]] = {}
        triples = np.column_stack([points.day, points.series, points.since])
        distinct, member = np.unique(triples, axis=0, return_inverse=True)
        for number, day in enumerate(distinct[:, 0].tolist()):
            self._reports.setdefault(day, []).append(np.flatnonzero(member == number))
        self._needed_until = dict(zip(*distinct[:, [2, 0]].T.tolist(), strict=True))

    def __call__(
        self, swarm: Swarm, particles: int, rng: np.random.Generator, with_paths: bool = False
    ) -> Filtered:
        filters = len(swarm.values)
        shape, count = (filters, particles), filters * particles
        total, fewest, worst = np.zeros(filters), np.full(filters, np.inf), np.zeros(filters, int)
        stops: list[int] = list(range(self.problem.request.days + 1)) if with_paths else self.stops
        state, earlier, history, today, seen, varied = None, {}, [], 0, None, {}
        weights: Any = np.zeros(shape)
        for number, day in enumerate(stops):
            weights += swarm.move(not number)
            if swarm.values is not seen:
                seen, varied = swarm.values, self._columns(swarm.values, shape)
            if not number and varied:
                allowed = feasibility.allowed(
                    self.problem, self._columns(swarm.values, swarm.values.shape[:2])
                )
                weights += np.where(allowed.reshape(filters, -1), 0, -np.inf)
            key: Any = tuple(rng.integers(2**32, size=2, dtype=np.uint32))
            state, outputs, usable = self._engine.onward(varied, state, (today, day), key, count)
            today, index = day, None
            weights = weights if usable.all() else np.where(usable.reshape(shape), weights, -np.inf)
            if day in self._needed_until:
                earlier[day] = state if swarm.wanders else [outputs[x] for x in self._names]
            if day in self._reports:
                before = self._seen_anew(earlier, day, varied, key) if swarm.wanders else earlier
                with np.errstate(all="ignore"):
                    for own in self._reports[day]:
                        weights -= self._misfit(own, outputs, before, swarm.noise, shape)
                    gain, effective, index = _resampled(weights, rng)
                total, worst = total + gain, np.where(effective < fewest, day, worst)
                fewest, weights = np.minimum(fewest, effective), np.zeros(shape)
                state = tuple(x[index] for x in state)
                earlier = {
                    since: [x[index] for x in kept]
                    for since, kept in earlier.items()
                    if self._needed_until[since] > day
                }
                swarm.keep(index)
            history += [(outputs, index)] if with_paths else []
        return Filtered(total, fewest, worst, _traced_back(history, shape, rng) if history else {})

    def at(
        self,
        values: np.ndarray,
        noise: np.ndarray,
        particles: int,
        rng: np.random.Generator,
        with_paths: bool = False,
    ) -> Filtered:
        """One filter for each row of `values` and `noise`."""

        def work(rows: np.ndarray, rng: np.random.Generator) -> Filtered:
            return self(Swarm(values[rows, None], noise[rows, None]), particles, rng, with_paths)

        kept = self.problem.bytes_per_run if with_paths else 0
        return self.in_groups(work, len(values), particles, rng, kept)

    def in_groups(
        self,
        work: Callable[[np.ndarray, np.random.Generator], Any],
        filters: int,
        particles: int,
        rng: np.random.Generator,
        kept_bytes: int = 0,
        report: Callable[[list[int]], object] = lambda finished: None,
    ) -> Any:
        """`work` on batches of the filters, on all the workers. Their number changes no result."""
        batch = (
            CPU_BATCH if hardware.on_cpu() else GPU_BATCH
        ) // self.problem.strata.residents.size
        size = max(1, min(batch, (128 << 20) // max(kept_bytes, 1)) // particles)
        size = min(size, max(filters // 2, 1024 // particles, 1))
        groups = np.split(np.arange(filters), range(size, filters, size))
        items = list(zip(groups, rng.spawn(len(groups)), strict=True))
        if len(items) == 1:
            return work(*items[0])
        parts = hardware.in_threads(lambda item: work(*item), items, "float64", report)
        return tree_map(lambda *pieces: np.concatenate(pieces), *parts)

    def _seen_anew(self, states: Any, today: int, varied: Any, key: Any) -> dict[int, list[Any]]:
        """Earlier days' outputs under today's values. Otherwise a change in a share that is
        reported would count as if it applied to the whole running total."""
        found = {}
        for day in states.keys() & {
            int(self.loss.points.since[x[0]]) for x in self._reports[today]
        }:
            state = tuple(states[day])
            outputs = self._engine.onward(varied, state, (day, day), key, len(state[0])).outputs
            found[day] = [outputs[name] for name in self._names]
        return found

    def _columns(self, values: np.ndarray, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        keys = enumerate(self.problem.varied)
        return {key: np.broadcast_to(values[..., place], shape).ravel() for place, key in keys}

    def _misfit(
        self, own: np.ndarray, outputs: Any, earlier: Any, noise: np.ndarray, shape: tuple[int, int]
    ) -> np.ndarray:
        loss, points = self.loss, self.loss.points.take(own)
        series, since = points.series[0], points.since[0]
        change = outputs[self._names[series]] - (0 if since == NO_DAY else earlier[since][series])
        kind, expected = loss.kinds[series], change.reshape(*shape, -1)[..., points.zone]
        noise = noise[..., loss.level[own]] * loss.relative[own]
        parts = laws.LAWS[kind](
            points.observed - points.offset, laws.floored(kind, expected), noise
        )
        return (parts[0] + parts[1]).sum(-1)


def _resampled(
    log_weights: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Systematic resampling. By filter the log of the mean weight and the effective particles; and
    the place of each new particle's parent among all."""
    filters, particles = log_weights.shape
    log_weights = np.fmax(log_weights, -np.inf)
    top = log_weights.max(1, keepdims=True)
    weights = np.exp(log_weights - top)
    # Where no particle is possible the likelihood is 0, whichever go on.
    weights[lost := top[:, 0] == -np.inf] = 1
    running = weights.cumsum(1)
    total = running[:, -1]
    ends = (running * (particles / total[:, None]) + rng.random((filters, 1))).astype(int)
    ends[:, -1] = particles
    children = np.diff(np.minimum(ends, particles), axis=1, prepend=0).ravel()
    effective = np.where(lost, 0, total**2 / np.einsum("ij,ij->i", weights, weights))
    return (
        top[:, 0] + np.log(total / particles),
        effective,
        np.repeat(np.arange(children.size), children),
    )


def _traced_back(
    history: list[Any], shape: tuple[int, int], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    chosen, days = shape[1] * np.arange(shape[0]) + rng.integers(shape[1], size=shape[0]), []
    for outputs, index in reversed(history):
        chosen = chosen if index is None else index[chosen]
        days.append({name: x[chosen] for name, x in outputs.items()})
    return {name: np.stack([day[name] for day in days[::-1]], 1) for name in days[0]}


def averaged(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the last axis: the log of the mean likelihood, and its standard error."""
    with np.errstate(all="ignore"):
        mean = np.asarray(logsumexp(logs, -1)) - np.log(logs.shape[-1])
        return mean, logs.std(-1, ddof=1) / np.sqrt(logs.shape[-1])


def collapse_warning(found: Filtered, particles: int, day_zero: np.datetime64) -> list[str]:
    if (fewest := float(np.median(found.fewest))) >= COLLAPSED:
        return []
    date = day_zero + found.worst_day[found.fewest.argmin()] * ONE_DAY
    return [
        f"The particles collapse on {date}: of "
        f"{particles:,}, in effect {fewest:.0f} explain that report. The log-likelihood is then "
        "too low. Raise fit.particles, allow the reports more noise, or check that report."
    ]
