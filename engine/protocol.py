"""What the runner needs from an engine."""

from typing import NamedTuple, Protocol

import numpy as np

from ..kernels.system import Solution
from .batches import Layout


class Results(NamedTuple):
    values: dict[str, np.ndarray]
    status: np.ndarray

    @classmethod
    def of(cls, solution: Solution) -> "Results":
        values = {name: np.asarray(value) for name, value in solution.values.items()}
        return cls(values, np.asarray(solution.status))


class Engine(Protocol):
    """Built from a Problem; raises an InputError there for anything that it cannot honour."""

    # How many runs its kernel takes at once.
    layout: Layout

    def compute(self, varied: dict[str, np.ndarray], runs: np.ndarray) -> Results:
        """The results of `runs`, given each one's varied values. Called from several threads."""
        ...
