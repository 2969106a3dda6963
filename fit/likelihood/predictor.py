"""A model's side of the data, and its exact derivatives, for many sets of values at once."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.problem import feasibility
from ...engine.problem.compartmental import Problem
from ...engine.problem.dynamics import Dynamics
from ...engine.problem.equations import Equations
from ...engine.problem.numbers import Numbers
from ...engine.simulators.batching import tiled
from ...engine.simulators.layout import layout_for
from ...engine.simulators.ode import MAX_SUBSTEPS, adaptive_steppers
from ...kernels.compartmental.steppers import Adaptive, Daily, PairedRK4, Stepper
from ...kernels.compartmental.system import Mode, Request, Status
from ...kernels.compartmental.time_loop import integrate, nudged
from ...kernels.primitives.loops import RUNS
from ..observed.points import Points
from .reporting import Reporting

# On a CPU, the lanes of one call. Calls are many, and each one clears room for all its results.
CPU_LANES = 128


class Prediction(NamedTuple):
    """By set of values. All is NaN where they are impossible, or where the run fails."""

    fitted: np.ndarray
    # By key, and then by point.
    slopes: np.ndarray
    gap: np.ndarray


class Solve(NamedTuple):
    """From the free keys' values to the observed series. It holds only what is compiled in."""

    dynamics: Dynamics
    request: Request
    tolerance: float
    stepper: Stepper
    keys: tuple[str, ...]
    reporting: Reporting

    def at_points(self, curves: list[Array], values: Array, points: Points) -> Array:
        """The changes in one run's series, as they are reported."""
        reported = self.reporting.of_one_run(curves, values)
        return points.read_off([curve[None] for curve in reported])[0]

    def curves(
        self, fixed: Numbers, values: Array, substeps: int | Array, batch_axis: str | None = None
    ) -> tuple[list[Array], tuple[Array, Array]]:
        """Each series by day and zone; and the run's status and the gap to its twin."""
        system = Equations(
            self.dynamics, self.dynamics.numbers_with(fixed, self.keys, values)
        ).system()
        if any(".days." in key or key.endswith(".day") for key in self.keys):
            system = nudged(system)
        solution = integrate(
            system, self.stepper, self.request, self.tolerance, substeps, batch_axis
        )
        found = [solution.values[name] for name in self.request.series]
        return found, (solution.status, solution.gap)

    def spoiler(self, fixed: Numbers, values: Array, status: Array) -> Array:
        """0 for possible values whose run is good, and otherwise NaN."""
        good = feasibility.holds(
            self.dynamics, self.dynamics.numbers_with(fixed, self.keys, values)
        )
        return jnp.where(good & (status == Status.GOOD), 0, jnp.nan)

    def in_reverse(self) -> "Solve":
        """The same, for differentiating in reverse mode."""
        stepper = self.stepper
        is_adaptive = isinstance(stepper, Adaptive)
        return self._replace(
            stepper=replace(stepper, mode=Mode.REVERSE) if is_adaptive else stepper
        )


class Predictor:
    """Each key's derivative is a run of its own in forward mode, beside the others in a tile.

    So a fit is batched as a sweep is, and its code does not grow with the number of keys.
    """

    def __init__(
        self,
        problem: Problem,
        substeps: int = 1,
        most_points: int = 0,
        reporting: Reporting | None = None,
        own: Mapping[str, float] | None = None,
    ) -> None:
        """For a member of a batch, `most_points` is the largest number of points that any has, and
        `own` holds the fixed numbers that may differ between them."""
        self.problem, self.substeps, spec = problem, substeps, problem.spec
        self.most_points, self.own = most_points, own
        adaptive = spec.traits.has_solver and (spec.solver != "auto" or substeps > MAX_SUBSTEPS)
        layout, size = layout_for(problem, adaptive), len(problem.varied)
        if not layout.least:
            # The lanes of a few starts, and no fewer than those of one.
            lanes = size * max(1, min(CPU_LANES, 2 * layout.width) // size)
            layout = layout._replace(tiles=-(-lanes // layout.width))
        stepper: Stepper = Daily() if spec.traits.is_daily else PairedRK4()
        if adaptive:
            stepper, self.substeps = replace(adaptive_steppers(problem)[-1], mode=Mode.FORWARD), 1
        self.layout, self.stepper = layout, stepper
        keys = tuple(problem.varied.values())
        solve = Solve(problem.dynamics, problem.request, spec.tolerance, stepper, keys, Reporting())
        self.solve = solve._replace(reporting=reporting or Reporting())
        self.kernel = tiled(
            with_slope, layout, solve, layout.compiled_in(self.substeps), plain=adaptive
        )
        self.shared = problem.fixed, np.int32(self.substeps)

    @property
    def backend(self) -> str:
        columns = np.zeros((1, len(self.problem.varied))), np.zeros(1, np.int32)
        return str(self.kernel.route(self.shared, (*columns, self.numbers(1))))

    def numbers(self, count: int) -> dict[str, np.ndarray]:
        return {key: np.full(count, x, float) for key, x in (self.own or {}).items()}

    def __call__(self, values: np.ndarray, points: Points, slopes: bool = True) -> Prediction:
        problem, (count, size) = self.problem, values.shape
        lanes = size if slopes else 1
        possible = feasibility.allowed(problem, dict(zip(problem.varied, values.T, strict=True)))
        columns = np.repeat(values, lanes, 0), np.tile(np.arange(lanes, dtype=np.int32), count)
        columns = *columns, self.numbers(count * lanes)
        curves, changes, status, gap = self.kernel(self.shared, columns, count * lanes)
        spoiler = np.where(possible & (status[::lanes] == Status.GOOD), 0, np.nan)
        curves, reporting = [curve[::lanes] for curve in curves], self.solve.reporting
        if slopes:
            by_key = [x.reshape(count, size, *x.shape[1:]) for x in changes]
            curves, by_key = reporting(curves, values, by_key)
            changes = [x.reshape(-1, *x.shape[2:]) for x in by_key]
        else:
            curves = reporting(curves, values)
        with np.errstate(all="ignore"):
            fitted = points.read_off(curves) + points.offset
            found = points.read_off(changes) if slopes else np.zeros(0)
        found = found.reshape(count, lanes * slopes, len(points.day))
        return Prediction(fitted + spoiler[:, None], found, gap[::lanes] + spoiler)


def with_slope(
    solve: Solve,
    substeps: int | None,
    shared: tuple[Any, Array],
    lane: tuple[Array, Array, dict[str, Array]],
) -> Any:
    """One lane: the series, and their derivative by the key at the place `direction`."""
    values, direction, own = lane
    along = jnp.asarray(jnp.arange(len(values)) == direction, values.dtype)
    found, changes, (status, gap) = jax.jvp(
        lambda free: solve.curves(shared[0] | own, free, substeps or shared[1], RUNS),
        (values,),
        (along,),
        has_aux=True,
    )
    return found, changes, status, gap
