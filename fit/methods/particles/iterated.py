"""Iterated filtering, IF2 (Ionides et al. 2015).

The values wander with the particles, less in each pass through the data, and resampling keeps
those that explain the reports.
"""

from typing import Any

import numpy as np

from ....engine.common import hardware
from ....engine.jobs.parts import Arrays
from ....engine.jobs.runner import Stage
from ...model.parameters import STARTING
from ..sampling.sampler_space import SamplerSpace
from .filter import ParticleFilter
from .swarm import Streams, Swarm

PASSES = 40
# In the first pass and in the last: how far a value wanders in it, as a share of itself.
FIRST_WANDER, LAST_WANDER = 0.4, 0.03


class _Wandering(Swarm):
    wanders = True

    def __init__(
        self,
        particle_filter: ParticleFilter,
        space: SamplerSpace,
        positions: np.ndarray,
        streams: Streams,
    ) -> None:
        self.positions = positions
        self.wander = 0.0
        self._space = space
        self._likelihood = particle_filter.posterior.likelihood
        self._generators = streams.own_generators()
        self._stops = len(particle_filter.stops)
        scales = positions.shape[-1] - space.keys
        # Halfway between its bounds, a key's logit moves 4 / width for each e-fold.
        self._unit = np.r_[np.minimum(4 / space.box.width, 4), np.ones(scales)]
        self._acts_once = np.r_[_acts_once(particle_filter), np.full(scales, False)]
        self.move(is_first=True)

    def move(self, is_first: bool) -> Any:
        """A key that acts only once makes all its way then."""
        size = self.wander * self._unit * np.where(self._acts_once, is_first, self._stops**-0.5)
        noise = [rng.standard_normal(self.positions.shape[1:]) for rng in self._generators]
        self.positions = self.positions + size * np.array(noise)
        self.values = self._space.values(self.positions)
        self.scales = self._space.scales(self.positions, self.values, self._likelihood)
        return -self._space.penalty(self.values) / self._stops

    def keep(self, parents: np.ndarray) -> None:
        by_particle = self.positions.reshape(len(parents), -1)
        self.positions = by_particle[parents].reshape(self.positions.shape)


def _acts_once(particle_filter: ParticleFilter) -> np.ndarray:
    """By key: whether a pass reads it only on day 0, as it does starting values, a trigger's first
    threshold and the shares of a delay."""
    keys = particle_filter.simulator.problem.varied.values()
    is_threshold = [key.startswith("triggers.") and key.endswith(".on") for key in keys]
    acts_once = np.array([key.startswith(STARTING) for key in keys]) | is_threshold
    for series in particle_filter.posterior.model.observation.series:
        if series.delay:
            for formula in series.delay.formulas.values():
                acts_once[formula.reads] = True
    return acts_once


def iterated_filter(
    particle_filter: ParticleFilter,
    space: SamplerSpace,
    starts: np.ndarray,
    particles: int,
    seed: Any,
    stage: Stage,
) -> np.ndarray:
    """The position at which each row of `starts` ends."""
    passes = particle_filter.posterior.fit.max_steps or PASSES

    def compute(rows: np.ndarray, streams: Streams) -> Arrays:
        positions = np.repeat(starts[rows, None], particles, 1)
        swarm = _Wandering(particle_filter, space, positions, streams)
        for wander in np.geomspace(FIRST_WANDER, LAST_WANDER, passes):
            hardware.check_abandoned()
            swarm.wander = wander
            particle_filter.run(swarm, particles, streams)
        return {"ends": swarm.positions.mean(1)}

    return particle_filter.in_batches(compute, len(starts), particles, seed, stage)["ends"]
