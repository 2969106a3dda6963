"""What each particle would have reported, day by day, and how likely the real reports are then."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.tree_util import tree_map

from ....engine.schema.fit import WEEKDAYS
from ....engine.simulators.stochastic import RunState, Stretch
from ...data.observations import NO_DAY
from ...model.observation import Buffer, Series
from ...model.posterior import Posterior
from .swarm import Swarm

# A delay's buffer ends where less than this share of its reports comes later.
NEGLIGIBLE = 1e-16

# An earlier day's outputs from its state, under the swarm's present values.
OutputsOf = Callable[[RunState, int], dict[str, np.ndarray]]


class ParticleReports:
    """For one pass of a filter. Its arrays are by particle of all the filters, and by cell.

    Where the values wander, a rise is the difference of two states' outputs under the same values.
    Otherwise a change in the share that is reported would apply to the whole running total.
    """

    def __init__(self, posterior: Posterior, shape: tuple[int, int]) -> None:
        self._likelihood = posterior.likelihood
        self._model = posterior.model.observation
        self._shape = shape
        observations = posterior.observations
        self._days = int(observations.day.max()) + 1
        # By day: for each series and `since`, the rows of the observations.
        self._rows: dict[int, list[np.ndarray]] = {}
        triples = np.column_stack([observations.day, observations.series, observations.since])
        distinct, member = np.unique(triples, axis=0, return_inverse=True)
        for number, day in enumerate(distinct[:, 0].tolist()):
            self._rows.setdefault(day, []).append(np.flatnonzero(member == number))
        # By a day that reports count from: the last of those reports.
        self._needed_until = {since: day for day, _, since in distinct.tolist()}
        # By such a day: each series as it was reported, and the state if the values wander.
        self._earlier: dict[int, tuple[list[np.ndarray], RunState]] = {}
        # By series with a delay or weekdays: its buffer, its delay's shares, and its last output.
        self._buffers: dict[int, Buffer] = {}
        self._shares: dict[int, np.ndarray] = {}
        self._yesterday: dict[int, np.ndarray] = {}
        self._yesterdays_state: RunState = {}
        self._shares_differ_by_particle = False

    def see(
        self, day: int, stretch: Stretch, swarm: Swarm, outputs_of: OutputsOf
    ) -> np.ndarray | None:
        """The log-likelihood of this day's reports, by filter and particle. None without any.

        With a delay or weekdays, it must see every day from day 0 on.
        """
        reported = self._reported(day, stretch, swarm, outputs_of)
        if day in self._needed_until:
            self._earlier[day] = reported, stretch.state if swarm.wanders else {}
        if day not in self._rows:
            return None

        observations = self._likelihood.observations
        seen_anew: dict[int, dict[str, np.ndarray]] = {}
        log_probs = np.zeros(self._shape)
        for rows in self._rows[day]:
            number = observations.series[rows[0]]
            series = self._model.series[number]
            since = int(observations.since[rows[0]])
            changes = reported[number]
            if since != NO_DAY and swarm.wanders and series.is_direct:
                if since not in seen_anew:
                    seen_anew[since] = outputs_of(self._earlier[since][1], since)
                changes = changes - _by_cell(seen_anew[since][series.name])
            elif since != NO_DAY:
                changes = changes - self._earlier[since][0][number]
            changes = changes.reshape(*self._shape, -1)[..., observations.cell[rows]]
            log_probs += self._likelihood.log_prob_of(rows, changes, swarm.values, swarm.scales)
        self._earlier = {
            x: kept for x, kept in self._earlier.items() if self._needed_until[x] > day
        }
        return log_probs

    def keep(self, parents: np.ndarray) -> None:
        """Hears which particles were resampled."""
        kept = self._earlier, self._yesterday, self._yesterdays_state
        kept = tree_map(lambda array: array[parents], kept)
        self._earlier, self._yesterday, self._yesterdays_state = kept
        self._buffers = {number: buffer.take(parents) for number, buffer in self._buffers.items()}
        if self._shares_differ_by_particle:
            self._shares = {number: x[:, parents] for number, x in self._shares.items()}

    def _reported(
        self, day: int, stretch: Stretch, swarm: Swarm, outputs_of: OutputsOf
    ) -> list[np.ndarray]:
        """By series: today's level or running total, after any delay and weekday pattern."""
        outputs = [_by_cell(stretch.outputs[series.name]) for series in self._model.series]
        if self._model.is_direct:
            return outputs
        seen_anew = None
        if swarm.wanders and day:
            seen_anew = outputs_of(self._yesterdays_state, day - 1)
        if swarm.wanders:
            self._yesterdays_state = stretch.state

        reported = list(outputs)
        for number, (series, output) in enumerate(zip(self._model.series, outputs, strict=True)):
            if series.is_direct:
                continue
            factor = self._weekday_factor(series, swarm, day)
            if day == 0:
                self._shares[number] = self._delay_shares(series, swarm)
                self._shares_differ_by_particle = swarm.wanders
                buffer = series.begin(output, factor)
            else:
                yesterday = self._yesterday[number]
                if seen_anew and series.is_total:
                    yesterday = _by_cell(seen_anew[series.name])
                rise = output - yesterday
                buffer = series.step(self._buffers[number], rise, self._shares[number], factor)
            self._buffers[number] = buffer
            self._yesterday[number] = output
            reported[number] = buffer.reported
        return reported

    def _weekday_factor(self, series: Series, swarm: Swarm, day: int) -> Any:
        if not series.weekdays:
            return 1.0
        weekday = (self._model.first_weekday + day) % len(WEEKDAYS)
        factors = series.weekday_factors(swarm.values)[..., weekday]
        return np.broadcast_to(factors, self._shape).reshape(-1, 1)

    def _delay_shares(self, series: Series, swarm: Swarm) -> np.ndarray:
        """By lag, particle and 1."""
        particles = self._shape[0] * self._shape[1]
        if not series.delay:
            return np.ones((1, particles, 1))
        rows = swarm.rows
        lags = np.arange(self._days)
        # An event late in its day is reported up to one lag later than its delay.
        is_needed = ~(series.delay.share_later_than(rows[:, None], lags - 1) < NEGLIGIBLE)
        reach = int(is_needed.sum(1).max())
        shares = series.delay.shares(rows, reach)
        shares = np.where(is_needed[:, : shares.shape[1]], shares, 0)
        return np.repeat(shares.T, particles // len(rows), 1)[..., None]


def _by_cell(output: np.ndarray) -> np.ndarray:
    return output.reshape(len(output), -1)
