"""The misfit between a model and its data, as pure functions that compile once per shape."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine.dynamics import Dynamics
from ..engine.simulation import differentiable_run
from ..kernels.steppers import Stepper
from ..kernels.system import Request, Solution
from .setup import FitSetup


class Numbers(NamedTuple):
    """Everything about a fit that is not compiled in. Series are rows, and dates are columns."""

    fixed: dict[str, Any]
    lower: Any
    upper: Any
    days: Any
    # A gap holds 0 and weighs 0, since NaN would poison the gradient even when masked.
    observed: Any
    weights: Any


def numbers_of(setup: FitSetup) -> Numbers:
    """The weights make the loss the mean over the series of 1 − R²."""
    observed = np.array(list(setup.data.series.values()))
    spread = np.nansum((observed - np.nanmean(observed, 1, keepdims=True)) ** 2, 1, keepdims=True)
    weights = np.isfinite(observed) / np.sqrt(spread * len(observed))
    bounds = setup.lower, setup.upper
    return Numbers(setup.problem.fixed, *bounds, setup.data.days, np.nan_to_num(observed), weights)


@dataclass(frozen=True)
class Objective:
    dynamics: Dynamics
    request: Request
    keys: tuple[str, ...]
    tolerance: float
    stepper: Stepper
    substeps: int

    def solve(self, position: Array, numbers: Numbers) -> Solution:
        free = numbers.lower + (numbers.upper - numbers.lower) * position
        values = numbers.fixed | dict(zip(self.keys, free, strict=True))
        return differentiable_run(
            values, self.dynamics, self.request, self.tolerance, self.stepper, self.substeps
        )

    def misfit(self, solution: Solution, numbers: Numbers) -> Array:
        fitted = jnp.stack([solution.values[name][numbers.days] for name in self.request.series])
        return (fitted - numbers.observed) * numbers.weights

    def residuals(self, position: Array, numbers: Numbers) -> Array:
        return self.misfit(self.solve(position, numbers), numbers)

    def loss(self, position: Array, numbers: Numbers) -> Array:
        """NaN where the run fails."""
        return jnp.sum(self.residuals(position, numbers) ** 2)
