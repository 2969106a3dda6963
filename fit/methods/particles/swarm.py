"""What the particles of some filters take the parameters to be, and their random numbers."""

from typing import Any

import numpy as np


class Swarm:
    """Arrays are by filter, by particle or 1, and by key or scale. Here they never change."""

    wanders = False

    def __init__(self, values: np.ndarray, scales: np.ndarray) -> None:
        self.values = values
        self.scales = scales

    @property
    def filters(self) -> int:
        return len(self.values)

    @property
    def rows(self) -> np.ndarray:
        """The values, with the first two axes as one."""
        filters, each, keys = self.values.shape
        return self.values.reshape(filters * each, keys)

    def move(self, is_first: bool) -> Any:
        """Called before each stretch of days. Gives a log-weight for the particles."""
        return 0

    def keep(self, parents: np.ndarray) -> None:
        """Hears which particles were resampled."""


class Streams:
    """The random numbers of some of so many `filters`, by their `numbers`.

    A filter meets the same ones, whichever others share its batch.
    """

    def __init__(self, seed: Any, numbers: np.ndarray, filters: int) -> None:
        self._seed = seed
        self._numbers = numbers
        self._filters = filters
        self._shared = np.random.default_rng(seed)

    def key(self) -> Any:
        """For the engine, which joins it with each run's number."""
        return tuple(self._shared.integers(2**32, size=2, dtype=np.uint32))

    def run_numbers(self, particles: int) -> np.ndarray:
        return (self._numbers[:, None] * particles + np.arange(particles)).astype(np.uint32).ravel()

    def uniform(self) -> np.ndarray:
        """One for each filter."""
        return self._shared.random(self._filters)[self._numbers]

    def own_generators(self) -> list[np.random.Generator]:
        """One for each filter."""
        sequences = (np.random.SeedSequence(self._seed, spawn_key=[x]) for x in self._numbers)
        return [np.random.default_rng(sequence) for sequence in sequences]
