"""The bootstrap particle filter (Gordon et al. 1993). Many filters' particles are one batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import tree_map
from scipy.special import logsumexp

from ....engine.common import hardware
from ....engine.jobs.parts import Arrays
from ....engine.jobs.runner import Stage
from ....engine.simulators.stochastic import RunState, Stretch
from ...data.observations import NO_DAY
from ...model.posterior import Posterior
from ...model.simulator import Simulator
from .reports import ParticleReports
from .swarm import Streams, Swarm

PARTICLES = 2000
# Independent filters, whose scatter gives the Monte Carlo error.
REPEATS = 8
# The particles that a call takes at once: enough to hide its cost, and few enough for the cache.
CPU_BATCH, GPU_BATCH = 1 << 15, 1 << 20
# For the days that a batch keeps of its particles.
KEPT_BYTES = 128 << 20
# With fewer effective particles than these, a filter has collapsed.
COLLAPSED = 5


class Filtered(NamedTuple):
    """By filter."""

    log_likelihood: np.ndarray
    # The fewest effective particles at any report, and that report's day.
    fewest: np.ndarray
    worst_day: np.ndarray


class _Resampling(NamedTuple):
    # By filter: the logarithm of the mean weight, and the effective number of particles.
    log_mean_weight: np.ndarray
    effective: np.ndarray
    # For each new particle, the place of its parent among those of all the filters.
    parents: np.ndarray


class ParticleFilter:
    def __init__(self, posterior: Posterior, simulator: Simulator | None = None) -> None:
        """Another `simulator` may give more outputs than the posterior's own."""
        self.posterior = posterior
        self.simulator = simulator or posterior.simulator
        observations = posterior.observations
        self.last_report = int(observations.day.max())
        # The days on which the particles are looked at.
        self.stops: list[int] = np.setdiff1d(
            [observations.day, observations.since], NO_DAY
        ).tolist()
        if not posterior.model.observation.is_direct:
            self.stops = list(range(self.last_report + 1))

    def run(self, swarm: Swarm, particles: int, streams: Streams) -> Filtered:
        """One pass through the data, with so many `particles` in each filter of the `swarm`."""
        return self._run(swarm, particles, streams, self.stops, lambda stretch, parents: None)

    def trace(self, swarm: Swarm, particles: int, streams: Streams, last_day: int) -> Stretch:
        """For each filter, one particle's line of descent: a path drawn given the reports.

        Its arrays are by filter, and by day up to `last_day`.
        """
        history: list[tuple[Stretch, np.ndarray | None]] = []
        days = list(range(last_day + 1))
        self._run(swarm, particles, streams, days, lambda *day: history.append(day))
        firsts = particles * np.arange(swarm.filters)
        chosen = firsts + (particles * streams.uniform()).astype(int)
        path = []
        for stretch, parents in reversed(history):
            if parents is not None:
                chosen = parents[chosen]
            path.append(_take(stretch, chosen))
        return tree_map(lambda *by_day: np.stack(by_day, 1), *reversed(path))

    def at(
        self, values: np.ndarray, scales: np.ndarray, particles: int, seed: Any, stage: Stage
    ) -> Filtered:
        """One filter for each row of `values` and `scales`."""

        def compute(rows: np.ndarray, streams: Streams) -> Arrays:
            swarm = Swarm(values[rows, None], scales[rows, None])
            return self.run(swarm, particles, streams)._asdict()

        return Filtered(**self.in_batches(compute, len(values), particles, seed, stage))

    def in_batches(
        self,
        compute: Callable[[np.ndarray, Streams], Arrays],
        filters: int,
        particles: int,
        seed: Any,
        stage: Stage,
        keeps_days: bool = False,
    ) -> Arrays:
        """`compute` on batches of the filters. How they are batched changes no result."""
        problem = self.simulator.problem
        cells = problem.strata.residents.size
        batch = (CPU_BATCH if hardware.on_cpu() else GPU_BATCH) // cells
        kept = 0 if self.posterior.model.observation.is_direct else 2 * problem.bytes_per_run
        if keeps_days:
            state_bytes = sum(x.nbytes for x in self.simulator.init(1).values())
            kept += problem.bytes_per_run + state_bytes * problem.request.days
        batch = min(batch, KEPT_BYTES // max(kept, 1))
        # Two workers get work, unless there is too little to be worth a thread.
        batch_size = max(1, min(batch // particles, max(filters // 2, 1024 // particles)))

        def with_streams(rows: np.ndarray) -> Arrays:
            return compute(rows, Streams(seed, rows, filters))

        return stage.map(filters, batch_size, with_streams)

    def _run(
        self,
        swarm: Swarm,
        particles: int,
        streams: Streams,
        stops: list[int],
        note: Callable[[Stretch, np.ndarray | None], object],
    ) -> Filtered:
        """`note` hears each stop's particles, and their resampling if there is one."""
        shape = swarm.filters, particles
        runs = streams.run_numbers(particles)
        state = self.simulator.init(len(runs))
        reports = ParticleReports(self.posterior, shape)
        log_likelihood = np.zeros(swarm.filters)
        fewest = np.full(swarm.filters, np.inf)
        worst_day = np.zeros(swarm.filters, int)
        log_weights = np.zeros(shape)
        columns: dict[str, np.ndarray] = {}
        today = 0

        def outputs_of(state: RunState, day: int) -> dict[str, np.ndarray]:
            """An earlier state's outputs, under the swarm's values of today."""
            return self.simulator.advance(columns, state, (day, day), key, runs).outputs

        for day in stops:
            is_first = day == stops[0]
            log_weights += swarm.move(is_first)
            if is_first or swarm.wanders:
                columns = self._columns(swarm.values, shape)
            if is_first:
                is_possible = self.simulator.is_possible(swarm.rows).reshape(swarm.filters, -1)
                log_weights += np.where(is_possible, 0, -np.inf)
            key = streams.key()
            stretch = self.simulator.advance(columns, state, (today, day), key, runs)
            state = stretch.state
            today = day
            if not stretch.usable.all():
                log_weights = np.where(stretch.usable.reshape(shape), log_weights, -np.inf)

            with np.errstate(all="ignore"):
                log_probs = reports.see(day, stretch, swarm, outputs_of)
                if log_probs is None:
                    note(stretch, None)
                    continue
                resampling = _resample(log_weights + log_probs, streams.uniform())
            log_likelihood += resampling.log_mean_weight
            worst_day = np.where(resampling.effective < fewest, day, worst_day)
            fewest = np.minimum(fewest, resampling.effective)
            log_weights = np.zeros(shape)
            state = _take(state, resampling.parents)
            reports.keep(resampling.parents)
            swarm.keep(resampling.parents)
            note(stretch, resampling.parents)
        return Filtered(log_likelihood, fewest, worst_day)

    def _columns(self, values: np.ndarray, shape: tuple[int, int]) -> dict[str, np.ndarray]:
        """By key: its value for each particle."""
        keys = enumerate(self.simulator.problem.varied)
        return {key: np.broadcast_to(values[..., place], shape).ravel() for place, key in keys}


def _take(tree: Any, particles: np.ndarray) -> Any:
    return tree_map(lambda array: array[particles], tree)


def _resample(log_weights: np.ndarray, offsets: np.ndarray) -> _Resampling:
    """Systematic resampling. `offsets` are uniform, with one for each filter."""
    particles = log_weights.shape[1]
    # This makes NaN impossible too.
    log_weights = np.fmax(log_weights, -np.inf)
    top = log_weights.max(1)
    weights = np.exp(log_weights - top[:, None])
    # Where no particle is possible the likelihood is 0, whichever go on.
    is_lost = top == -np.inf
    weights[is_lost] = 1
    running = weights.cumsum(1)
    total = running[:, -1]
    ends = (running * (particles / total[:, None]) + offsets[:, None]).astype(int)
    ends[:, -1] = particles
    children = np.diff(np.minimum(ends, particles), axis=1, prepend=0).ravel()
    return _Resampling(
        log_mean_weight=top + np.log(total / particles),
        effective=np.where(is_lost, 0, total**2 / (weights * weights).sum(1)),
        parents=np.repeat(np.arange(children.size), children),
    )


@np.errstate(all="ignore")
def averaged(log_likelihoods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the last axis: the logarithm of the mean likelihood, and its standard error."""
    count = log_likelihoods.shape[-1]
    log_mean = np.asarray(logsumexp(log_likelihoods, -1)) - np.log(count)
    return log_mean, log_likelihoods.std(-1, ddof=1) / np.sqrt(count)


def collapse_warnings(posterior: Posterior, filtered: Filtered, particles: int) -> list[str]:
    fewest = float(np.median(filtered.fewest))
    if fewest >= COLLAPSED:
        return []
    date = posterior.data.date_of(filtered.worst_day[filtered.fewest.argmin()])
    return [
        f"The particles collapse on {date}: of {particles:,}, in effect {fewest:.0f} explain that "
        "report. The log-likelihood is then too low. Raise fit.particles, allow the reports more "
        "noise, or check that report."
    ]
