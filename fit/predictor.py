"""A model's side of the data, and its exact derivatives, for many sets of values at once."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine import feasibility
from ..engine.batches import in_batches, layout_for, tiled
from ..engine.dynamics import Dynamics
from ..engine.equations import Equations
from ..engine.ode import MAX_SUBSTEPS
from ..engine.problem import Problem
from ..kernels.march import march, nudged
from ..kernels.steppers import Adaptive, Daily, PairedRK4, Stepper
from ..kernels.system import Request, Status
from ..kernels.tiles import RUNS
from .observations import Points

DIRECTION = "@direction"
# Calls are many and small, and each one clears room for all its results.
TILES = 4


class Prediction(NamedTuple):
    """By set of values. All is NaN where they are impossible, or where the run fails."""

    fitted: np.ndarray
    # By key, and then by point.
    slopes: np.ndarray
    gap: np.ndarray


class Predictor:
    """Each key's derivative is a run of its own in forward mode, beside the others in a tile.

    So a fit is batched as a sweep is, and its code does not grow with the number of keys.
    """

    def __init__(self, problem: Problem, substeps: int = 1) -> None:
        self.problem, self.substeps, spec = problem, substeps, problem.spec
        adaptive = spec.engine == "ode" and (spec.solver != "auto" or substeps > MAX_SUBSTEPS)
        layout = layout_for(problem, adaptive)
        self._layout = layout._replace(tiles=min(layout.tiles, TILES))
        stepper: Stepper = Daily() if spec.engine == "discrete" else PairedRK4()
        if adaptive:
            stiff = spec.solver != "tsit5"
            stepper, self.substeps = (
                Adaptive(tolerance=spec.tolerance, stiff=stiff, forward=True),
                1,
            )
        self.stepper = replace(stepper, fenced=layout.fenced)

    def __call__(self, values: np.ndarray, points: Points, slopes: bool = True) -> Prediction:
        problem, (count, size) = self.problem, values.shape
        lanes = size if slopes else 1
        columns = dict(zip(problem.varied, values.T, strict=True))
        possible = feasibility.allowed(problem, columns)
        static = problem.dynamics, problem.request, problem.spec.tolerance, self.stepper
        kernel = tiled(_with_slope, self._layout, *static, tuple(problem.varied.values()))
        varied = problem.by_full_key({key: np.repeat(x, lanes) for key, x in columns.items()})
        varied[DIRECTION] = np.tile(np.arange(lanes, dtype=np.int32), count)
        shared = problem.fixed, np.int32(self.substeps)
        curves, changes, status, gap = in_batches(
            kernel, self._layout, shared, varied, count * lanes
        )
        spoiler = np.where(possible & (status[::lanes] == Status.GOOD), 0, np.nan)
        with np.errstate(all="ignore"):
            fitted = points.read_off([curve[::lanes] for curve in curves]) + points.offset
            found = points.read_off(changes) if slopes else np.zeros(0)
        found = found.reshape(count, lanes * slopes, len(points.day))
        return Prediction(fitted + spoiler[:, None], found, gap[::lanes] + spoiler)


def _with_slope(
    dynamics: Dynamics,
    request: Request,
    tolerance: float,
    stepper: Stepper,
    keys: tuple[str, ...],
    shared: tuple[Any, Array],
    varied: dict[str, Array],
) -> Any:
    fixed, substeps = shared

    def curves(free: dict[str, Array]) -> Any:
        system = Equations(dynamics, fixed | free).system()
        if any(".days." in key for key in keys):
            system = nudged(system)
        solution = march(system, stepper, request, tolerance, substeps, RUNS)
        return [solution.values[name] for name in request.series], (solution.status, solution.gap)

    free = {key: varied[key] for key in keys}
    along = {
        key: jnp.asarray(varied[DIRECTION] == i, x.dtype) for i, (key, x) in enumerate(free.items())
    }
    found, changes, (status, gap) = jax.jvp(curves, (free,), (along,), has_aux=True)
    return found, changes, status, gap
