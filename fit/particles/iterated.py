"""Iterated filtering, IF2 (Ionides et al. 2015): the parameters wander with the particles, ever
less, and resampling keeps those that explain the reports."""

from typing import Any

import numpy as np

from ..inference.space import Space
from ..likelihood.by_series import BySeries
from ..likelihood.parameters import STARTING
from .filter import ParticleFilter, Swarm

# By pass through the data: how far a value wanders in it, as a share of itself.
WANDER = np.geomspace(0.4, 0.03, 40)


class _Wandering(Swarm):
    wanders = True

    def __init__(
        self, filter_: ParticleFilter, space: Space, positions: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.position, self.wander = positions, 0.0
        self._space, self._rng, self._stops = space, rng, len(filter_.stops)
        self._loss: BySeries = filter_.loss
        noises = positions.shape[-1] - space.keys
        # Halfway between its bounds, a key's logit moves 4 / width for each e-fold.
        self._unit = np.r_[np.minimum(4 / space.box.width, 4), np.ones(noises)]
        keys = filter_.problem.varied.values()
        at_start = [key.startswith(STARTING) for key in keys]
        self._at_start = np.array(at_start + [False] * noises)
        self.move(True)

    def move(self, is_first: bool) -> Any:
        """A starting value acts only once, so it makes all its way then."""
        size = self.wander * self._unit * np.where(self._at_start, is_first, self._stops**-0.5)
        self.position = self.position + size * self._rng.standard_normal(self.position.shape)
        self.values = self._space.values(self.position)
        self.noise = self._space.noise(self.position, self.values, self._loss)
        return self._space.log_prior_of_values(self.values) / self._stops

    def keep(self, index: np.ndarray) -> None:
        flat = self.position.reshape(len(index), -1)
        self.position = flat[index].reshape(self.position.shape)


def climbed(
    filter_: ParticleFilter,
    space: Space,
    starts: np.ndarray,
    particles: int,
    rng: np.random.Generator,
    report: Any,
) -> np.ndarray:
    """The position that each row of `starts` ends at."""

    def work(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        swarm = _Wandering(filter_, space, np.repeat(starts[rows, None], particles, 1), rng)
        for wander in WANDER:
            swarm.wander = wander
            filter_(swarm, particles, rng)
        return swarm.position.mean(1)

    return filter_.in_groups(work, len(starts), particles, rng, report=report)
