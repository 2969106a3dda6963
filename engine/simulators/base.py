"""What the runner needs from an engine."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...kernels.compartmental.system import Solution
from ..compiling.layout import BatchShape


class Results(NamedTuple):
    values: dict[str, np.ndarray]
    status: np.ndarray

    @classmethod
    def of(cls, solution: Solution) -> "Results":
        values = {name: np.asarray(value) for name, value in solution.values.items()}
        return cls(values, np.asarray(solution.status))


class Engine(ABC):
    """Built from a Problem; raises an InputError there for anything that it cannot honour."""

    # How many runs its kernel takes at once.
    layout: BatchShape
    # How it computes, as the store records it.
    method: str = ""

    @abstractmethod
    def compute(self, varied: dict[str, np.ndarray], runs: np.ndarray) -> Results:
        """The results of `runs`, given each one's varied values. Called from several threads.

        A run's number says which random numbers it draws, and nothing else.
        """

    def backend(self, varied: dict[str, np.ndarray]) -> str:
        """The compiler of its usual kernel: "fused", or "xla" and why."""
        return f"xla, because {self.layout.obstacle}"

    def warnings(self, varied: dict[str, np.ndarray]) -> list[str]:
        """What a user should know before trusting runs with these values."""
        return []
