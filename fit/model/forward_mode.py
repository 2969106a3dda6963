"""A deterministic model's curves and their exact derivatives, for many sets of values at once.

Each key's derivative is a run of its own in forward mode, beside the others in a tile. So a fit is
batched as a sweep is, and its code does not grow with the number of keys.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.compiling.batching import Kernel, tiled
from ...engine.compiling.layout import BatchShape, layout_for
from ...engine.gradients.solver import SolverSpec
from ...engine.problem.compartmental import Problem
from ...engine.simulators.ode import adaptive_steppers
from ...engine.simulators.resolutions import MAX_SUBSTEPS
from ...kernels.compartmental.steppers import Daily, PairedRK4
from ...kernels.compartmental.system import Mode
from ...kernels.primitives.loops import RUNS

# On a CPU, the lanes of one call. Calls are many, and each one clears room for all its results.
CPU_LANES = 128


class Lane(NamedTuple):
    """What one lane of the kernel is given."""

    values: Any
    # The place of the key whose derivative it takes.
    direction: Any
    # By full key, any fixed numbers that differ between the fits of a batch.
    own_numbers: dict[str, Any]


class LaneResult(NamedTuple):
    # For each series: its curve by day and any cells, and that curve's derivative.
    curves: list[Any]
    slopes: list[Any]
    status: Any
    error_estimate: Any


class ForwardMode(NamedTuple):
    """The kernel, which takes `shared` and a `Lane` for each run, and gives a `LaneResult`."""

    solver: SolverSpec
    # The steps in a day; 1 if an adaptive solver chooses them.
    substeps: int
    shape: BatchShape
    kernel: Kernel
    shared: tuple[Any, Any]


def build_forward_mode(problem: Problem, substeps: int) -> ForwardMode:
    """Past MAX_SUBSTEPS, as for a named solver, diffrax integrates."""
    spec = problem.spec
    is_adaptive = spec.traits.has_solver and (spec.solver != "auto" or substeps > MAX_SUBSTEPS)
    shape = layout_for(problem, is_adaptive)
    if not shape.least:
        # The lanes of a few starts, and no fewer than those of one.
        keys = len(problem.varied)
        starts = max(1, min(CPU_LANES, 2 * shape.width) // keys)
        shape = shape._replace(tiles=-(-starts * keys // shape.width))
    if is_adaptive:
        stepper = adaptive_steppers(problem)[-1]
        substeps = 1
    else:
        stepper = Daily() if spec.traits.is_daily else PairedRK4()
    solver = SolverSpec.of(problem, stepper).in_mode(Mode.FORWARD)
    return ForwardMode(
        solver=solver,
        substeps=substeps,
        shape=shape,
        kernel=tiled(run_lane, shape, solver, shape.compiled_in(substeps), plain=is_adaptive),
        shared=(problem.fixed, np.int32(substeps)),
    )


def run_lane(
    solver: SolverSpec, substeps: int | None, shared: tuple[Any, Array], lane: Lane
) -> LaneResult:
    """`substeps` are given here if they are compiled in, and otherwise in `shared`."""
    fixed, shared_substeps = shared

    def curves_of(values: Array) -> tuple[list[Array], tuple[Array, Array]]:
        solution = solver.solve(fixed | lane.own_numbers, values, substeps or shared_substeps, RUNS)
        curves = [solution.values[name] for name in solver.request.series]
        return curves, (solution.status, solution.error_estimate)

    tangent = jnp.asarray(jnp.arange(len(lane.values)) == lane.direction, lane.values.dtype)
    curves, slopes, about = jax.jvp(curves_of, (lane.values,), (tangent,), has_aux=True)
    return LaneResult(curves, slopes, *about)
