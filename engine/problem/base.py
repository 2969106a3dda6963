"""What the sweep and the store know of a problem, whatever it computes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..common.errors import InputError
from ..io.inputs import Inputs
from ..population.sites import Sites
from ..population.strata import Strata
from ..scenario.scenario import Scenario


class BaseProblem(ABC):
    """`varied` are the keys whose values will come with each run, from a sweep or a fit."""

    def __init__(self, scenario: Scenario, varied: Iterable[str], inputs: Inputs | None) -> None:
        self.scenario, self.spec = scenario, scenario.spec
        self.dtype = np.dtype(self.spec.precision)
        self.varied = {key: scenario.full_key(key) for key in varied}
        for key, full_key in self.varied.items():
            if list(self.varied.values()).count(full_key) > 1:
                raise InputError(f"{full_key} is given twice")
            if not is_batchable(full_key):
                raise InputError(f"{key} sets the shape of a run, so it cannot vary smoothly")
        self.inputs = inputs or Inputs(scenario.find, self.spec.files)
        self.strata = Strata(scenario, self.inputs)
        self.sites = Sites(scenario, self.inputs)
        self.coordinates: dict[str, np.ndarray] = {}

    @property
    @abstractmethod
    def variables(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each result of one run."""

    @property
    @abstractmethod
    def people(self) -> float:
        """The population on day 0, with nothing varied."""

    @abstractmethod
    def check(self, varied: dict[str, np.ndarray]) -> None:
        """Raise an InputError if any of these runs has impossible numbers."""

    @property
    def bytes_per_run(self) -> int:
        return sum(
            self.dtype_of(name).itemsize * math.prod(len(self.coordinates[dim]) for dim in dims)
            for name, dims in self.variables.items()
        )

    def dtype_of(self, name: str) -> np.dtype:
        return np.dtype(np.int8) if name == "snapshot" else self.dtype

    def streams(self, runs: np.ndarray) -> np.ndarray:
        """For each run, the number that says which random numbers it draws."""
        return runs % self.spec.replicates if self.spec.common_random_numbers else runs

    def by_full_key(self, values: dict[str, Any]) -> dict[str, Any]:
        return {full_key: values[key] for key, full_key in self.varied.items()}


def is_batchable(full_key: str) -> bool:
    """Whether runs that differ in this number can share compiled code."""
    tables = ("parameters.", "initial.", "schedules.", "triggers.", "pulses.", "migration.")
    return full_key in ("population", "lattice.immune", "network.immune") or full_key.startswith(
        tables
    )
