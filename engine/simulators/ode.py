"""The ODE engine: each run gets the cheapest solver that meets the tolerance."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...kernels.compartmental.resolution import KINKED_ALLOWANCE, SMOOTH_ALLOWANCE
from ...kernels.compartmental.steppers import (
    Adaptive,
    PairedRK4,
    PairedRosenbrock,
    PairedTsit5,
    Stepper,
)
from ...kernels.compartmental.system import Solution, Status
from ..common.errors import InputError
from ..problem.coarse_steps import fastest_exit
from ..problem.compartmental import Problem
from .base import Engine, Results
from .batching import Call, integration
from .layout import BatchShape, layout_for

MAX_SUBSTEPS = 128
# With shorter steps than this, slow flows would vanish in the rounding of a float32 coarse solve.
MAX_LIGHT_SUBSTEPS = 8
# The stiff solver factorises a dense matrix as wide as the state.
MAX_STIFF_STATE = 2000
# Per day. With an exit this fast, explicit steps must be so short that implicit ones are cheaper.
STIFF_EXIT = 12
# The implicit step writes its matrix out entry by entry.
MAX_IMPLICIT_STATE = 16
# By status. Any other failure may be the fault of too long a step.
TRUSTED = np.isin(list(Status), (Status.GOOD, Status.NEGATIVE_RATE, Status.TOO_MANY_WAVES))


def allowed_error_estimate(problem: Problem) -> float:
    """The widest error estimate at which a run still meets the tolerance.

    In the limit the estimate is 15 times the error. Long steps fall short of that limit, and a kink
    from min() or max() lowers the order of the method.
    """
    return problem.spec.tolerance * (
        SMOOTH_ALLOWANCE if problem.dynamics.smooth else KINKED_ALLOWANCE
    )


def finer(substeps: int, excess: np.ndarray) -> np.ndarray:
    """The resolution to try next for runs whose difference is `excess` times too wide."""
    # A difference this wide says that the steps were unstable, and nothing about the right length.
    telling = np.isfinite(excess) & (excess < 1e8)
    doublings = np.ceil(np.log2(np.where(telling, np.maximum(excess, 2), 256)) / 4)
    return substeps * 2 ** np.minimum(doublings, 3).astype(int)


def adaptive_steppers(problem: Problem) -> list[Adaptive]:
    """diffrax's solvers in the order to try them: the named one, or Tsit5 and then Kvaerno5."""
    solver, stepper = problem.scenario.solver, partial(Adaptive, tolerance=problem.spec.tolerance)
    if problem.spec.solver != "auto":
        return [stepper(solver=solver)]
    if problem.strata.residents.size * len(problem.dynamics.scheme.compartments) > MAX_STIFF_STATE:
        return [stepper(solver="tsit5")]
    return [stepper(solver="tsit5", hands_over=True), stepper(solver="kvaerno5")]


class OdeEngine(Engine):
    def __init__(self, problem: Problem) -> None:
        self.problem, self.method = problem, f"solver {problem.spec.solver}"
        self.layout = layout_for(problem)
        self.adaptive = layout_for(problem, adaptive=True)
        dynamics = problem.dynamics
        mixes = problem.fixed.cells and problem.fixed.cells.mix
        steady = dynamics.smooth and not (
            dynamics.mentions_time or dynamics.timeline.formulas or dynamics.transfers
        )
        self._paired = PairedTsit5 if mixes and steady else PairedRK4
        self._fallbacks = adaptive_steppers(problem)
        self._is_named = problem.spec.solver != "auto"
        # Triggers look at their outputs once a step, and a daily table allows no longer stride.
        self._coarsest = 2 if problem.spec.triggers or dynamics.timeline.period == 1 else 1
        if self._is_named and problem.spec.backend == "fused":
            raise InputError(f'backend = "fused" takes solver = "auto": {self.adaptive.obstacle}')

    def backend(self, varied: dict[str, np.ndarray]) -> str:
        return self._first_call(varied).backend

    def _first_call(self, varied: dict[str, np.ndarray]) -> Call:
        if self._is_named:
            return integration(self.problem, self._fallbacks[0], self.adaptive, varied)
        stepper = self._explicit(self._coarsest)
        return integration(self.problem, stepper, self.layout, varied, self._coarsest)

    def _explicit(self, substeps: int) -> Stepper:
        spec = self.problem.spec
        light = spec.tolerance >= 1e-4 and substeps <= MAX_LIGHT_SUBSTEPS
        return self._paired(light=light)

    def compute(self, varied: dict[str, np.ndarray], runs: np.ndarray) -> Results:
        attempts, left = _Attempts(self.problem, varied, len(runs)), np.arange(len(runs))
        if not self._is_named:
            allowed = allowed_error_estimate(self.problem)
            left, stiff = self._refined(attempts, left, self._explicit, self._coarsest, allowed)
            if len(stiff):
                # Stiffness can lower the order, and a fast start must be seen on every day.
                implicit = PairedRosenbrock(timed=self.problem.dynamics.mentions_time)
                failed, _ = self._refined(
                    attempts, stiff, lambda _: implicit, 2, allowed / 4, False
                )
                left = np.union1d(left, failed)
        for stepper in self._fallbacks:
            if len(left):
                attempts.make(left, stepper, self.adaptive, 1)
                left = left[attempts.results.status[left] == Status.SOLVER_FAILED]
        return attempts.results

    def _refined(
        self,
        attempts: "_Attempts",
        which: np.ndarray,
        stepper_for: Callable[[int], Stepper],
        coarsest: int,
        allowed: float,
        is_explicit: bool = True,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Shorten each run's steps until its error is allowed. Gives the rest, and the stiff."""
        dynamics, stiff = self.problem.dynamics, [which[:0]]
        may_be_stiff = is_explicit and not dynamics.dims
        may_be_stiff &= len(dynamics.scheme.compartments) <= MAX_IMPLICIT_STATE
        # At a kink a coarse solve may agree by chance. Two in a row do not.
        vouched = np.full(0 if dynamics.smooth else attempts.count, False)
        # The runs that wait for each number of substeps.
        waiting = {coarsest: [which]}
        while waiting and (substeps := min(waiting)) <= MAX_SUBSTEPS:
            parts = waiting.pop(substeps)
            which = np.sort(np.concatenate(parts)) if len(parts) > 1 else parts[0]
            solution = attempts.make(which, stepper_for(substeps), self.layout, substeps)
            good = solution.status == Status.GOOD
            settled = (good if good.all() else TRUSTED[solution.status]) & (
                solution.error_estimate <= allowed
            )
            if not dynamics.smooth:
                settled &= vouched[which]
                vouched[which] = solution.error_estimate <= 16 * allowed
            which, excess = which[~settled], solution.error_estimate[~settled] / allowed
            if may_be_stiff and len(which):
                is_stiff = np.zeros(len(which), bool)
                if substeps == coarsest:
                    is_stiff = fastest_exit(self.problem, attempts.values_of(which)) > STIFF_EXIT
                elif substeps > STIFF_EXIT:
                    is_stiff = solution.status[~settled] == Status.OVERFLOW
                is_stiff = np.broadcast_to(is_stiff, which.shape)
                stiff.append(which[is_stiff])
                which, excess = which[~is_stiff], excess[~is_stiff]
            wanted = finer(substeps, np.asarray(excess))
            for level in np.unique(wanted).tolist():
                waiting.setdefault(level, []).append(which[wanted == level])
        left = [which[:0], *(part for parts in waiting.values() for part in parts)]
        return np.sort(np.concatenate(left)), np.sort(np.concatenate(stiff))


class _Attempts:
    """The latest results of each of `count` runs."""

    def __init__(self, problem: Problem, varied: dict[str, np.ndarray], count: int) -> None:
        self._problem, self._varied, self.count = problem, varied, count
        self.results = Results({}, np.zeros(0, np.int8))

    def values_of(self, which: np.ndarray) -> dict[str, np.ndarray]:
        rows = slice(None) if len(which) == self.count else which
        return {key: column[rows] for key, column in self._varied.items()}

    def make(
        self, which: np.ndarray, stepper: Stepper, layout: BatchShape, substeps: int
    ) -> Solution:
        call = integration(self._problem, stepper, layout, self.values_of(which), substeps)
        solution = call(len(which))
        if len(which) == self.count:
            self.results = Results.of(solution)
        else:
            self.results.status[which] = solution.status
            for name, value in solution.values.items():
                self.results.values[name][which] = value
        return solution
