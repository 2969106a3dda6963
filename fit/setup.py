"""A fit, fully checked, before anything is computed."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import qmc

from ..engine import feasibility
from ..engine.errors import InputError, located
from ..engine.problem import Problem
from ..engine.provenance import provenance
from ..engine.scenario import Scenario
from ..engine.simulation import NO_GRADIENT
from ..kernels.system import Request
from .observations import read_observations

CANDIDATES_PER_START = 32
# Bounds that span more than this ratio are searched on a logarithmic scale too.
WIDE = 30


class FitSetup:
    """Free keys are handled as *positions*: 0 at a key's lower bound, and 1 at its upper."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, spec = scenario, scenario.spec
        with located(scenario.origin):
            if spec.fit is None:
                raise InputError("there is no [fit] table, which names the data and what is free")
            if spec.precision != "float64":
                raise InputError("precision: a fit needs float64")
            if spec.is_random:
                raise InputError(
                    f"a fit follows gradients, which the {spec.engine} engine lacks; use ode"
                )
            if spec.triggers:
                raise InputError(NO_GRADIENT)
            self.fit = spec.fit
            # The data are totals, so outputs are summed over any zones and ages.
            dims = ["zone"] * bool(spec.zones) + ["age"] * bool(spec.ages)
            self.totalled = scenario.replace({"output": {"sum_over": dims}})
            self.data = read_observations(spec.fit, scenario.find, spec.start)
            self.keys = list(spec.fit.free)
            self.lower = np.array([bounds.min for bounds in spec.fit.free.values()])
            self.upper = np.array([bounds.max for bounds in spec.fit.free.values()])
            if self.data.size <= len(self.keys):
                raise InputError(
                    f"{self.data.size} observations cannot determine {len(self.keys)} free keys"
                )
            with located("fit.free"):
                request = Request(self.data.span, tuple(self.data.series))
                self.problem = Problem(self.totalled, self.keys, request)
                self.candidates = self._feasible(self._spread(spec.fit.starts, spec.seed))

    @property
    def inputs(self) -> dict[str, Path]:
        return self.problem.inputs | {self.fit.data: self.data.path}

    @cached_property
    def attributes(self) -> dict[str, Any]:
        return provenance("fit", self.scenario, self.inputs, self.problem.strata.notes)

    @property
    def fingerprint(self) -> str:
        return self.attributes["fingerprint"]

    def values(self, positions: np.ndarray) -> np.ndarray:
        return self.lower + (self.upper - self.lower) * positions

    def columns(self, positions: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.keys, self.values(np.atleast_2d(positions)).T, strict=True))

    def _spread(self, starts: int, seed: int) -> np.ndarray:
        """Sobol points within the bounds. In wide ranges, every other one favours small values."""
        power = int(np.ceil(np.log2(starts * CANDIDATES_PER_START)))
        even = qmc.Sobol(len(self.keys), rng=seed).random_base2(power - 1)
        wide = (self.lower >= 0) & (self.upper > WIDE * self.lower)
        top = np.where(wide, self.upper, 1)
        bottom = np.where(wide, np.maximum(self.lower, 1e-6 * top), 1)
        logarithmic = (bottom * (top / bottom) ** even - self.lower) / (self.upper - self.lower)
        return np.concatenate([even, np.where(wide, logarithmic, even[::-1])])

    def _feasible(self, positions: np.ndarray) -> np.ndarray:
        """Bounds may take in impossible corners, such as more infected than people."""
        allowed = feasibility.allowed(self.problem, self.columns(positions))
        if not allowed.any():
            with located("nothing within the bounds is possible"):
                feasibility.check(self.problem, self.columns(positions))
        return positions[allowed]
