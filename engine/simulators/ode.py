"""The ODE engine: each run gets the cheapest solver that meets the tolerance."""

from functools import partial

import numpy as np

from ...kernels.compartmental.resolution import KINKED_GAP, SMOOTH_GAP
from ...kernels.compartmental.steppers import Adaptive, PairedRK4, PairedTsit5, Stepper
from ...kernels.compartmental.system import Solution, Status
from ..problem.compartmental import Problem
from .base import Engine, Results
from .batching import solve
from .layout import Layout, layout_for

MAX_SUBSTEPS = 128
# With shorter steps than this, slow flows would vanish in the rounding of a float32 twin.
MAX_LIGHT_SUBSTEPS = 8
# The stiff solver factorises a dense matrix as wide as the state.
MAX_STIFF_STATE = 2000
# By status. Any other failure may be the fault of too long a step.
TRUSTED = np.isin(list(Status), (Status.GOOD, Status.NEGATIVE_RATE, Status.TOO_MANY_WAVES))


def allowed_gap(problem: Problem) -> float:
    """The widest gap to the half-resolution twin at which a run still meets the tolerance.

    In the limit the gap is 15 times the error. Long steps fall short of that limit, and a kink
    from min() or max() lowers the order of the method.
    """
    return problem.spec.tolerance * (SMOOTH_GAP if problem.dynamics.smooth else KINKED_GAP)


def finer(substeps: int, excess: np.ndarray) -> np.ndarray:
    """The resolution to try next for runs whose gap is `excess` times too wide."""
    # A gap this wide says that the steps were unstable, and nothing about the right length.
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
        steady = dynamics.smooth and not (dynamics.mentions_time or dynamics.timeline.formulas)
        self._paired = PairedTsit5 if mixes and steady else PairedRK4
        self._fallbacks = adaptive_steppers(problem)

    def first_try(self, varied: dict[str, np.ndarray], runs: np.ndarray) -> Results:
        if self.problem.spec.solver != "auto":
            return self.compute(varied, runs)
        return Results.of(solve(self.problem, self._tuned(1), self.layout, varied, len(runs)))

    def _tuned(self, substeps: int) -> Stepper:
        spec = self.problem.spec
        light = spec.tolerance >= 1e-4 and substeps <= MAX_LIGHT_SUBSTEPS and not spec.triggers
        return self._paired(fenced=self.layout.fenced, light=light)

    def compute(self, varied: dict[str, np.ndarray], runs: np.ndarray) -> Results:
        problem, spec = self.problem, self.problem.spec
        results = Results({}, np.zeros(len(runs), np.int8))

        def attempt(which: np.ndarray, stepper: Stepper, layout: Layout, substeps: int) -> Solution:
            rows = slice(None) if len(which) == len(runs) else which
            chosen = {key: column[rows] for key, column in varied.items()}
            solution = solve(problem, stepper, layout, chosen, len(which), substeps)
            results.status[rows] = solution.status
            for name, value in solution.values.items():
                if len(which) == len(runs):
                    results.values[name] = np.asarray(value)
                else:
                    results.values[name][which] = value
            return solution

        # The substeps that each run needs next; 0 once it is settled.
        # Triggers look at their outputs once a step, so they start with shorter ones.
        coarsest = 2 if spec.triggers else 1
        wanted = np.full(
            len(runs), coarsest if spec.solver == "auto" else 2 * MAX_SUBSTEPS, np.int16
        )
        # At a kink the error is erratic, and a twin may agree by chance. Two in a row do not.
        vouched = np.full(len(runs), problem.dynamics.smooth)
        for substeps in (1 << power for power in range(MAX_SUBSTEPS.bit_length())):
            if len(which := np.flatnonzero(wanted == substeps)):
                solution = attempt(which, self._tuned(substeps), self.layout, substeps)
                excess = np.asarray(solution.gap) / allowed_gap(problem)
                again = ~(TRUSTED[solution.status] & (excess <= 1) & vouched[which])
                if not problem.dynamics.smooth:
                    vouched[which] = excess <= 16
                wanted[which] = 0
                wanted[which[again]] = finer(substeps, excess[again])

        which = np.flatnonzero(wanted)
        for stepper in self._fallbacks:
            if len(which):
                attempt(which, stepper, self.adaptive, 1)
                which = which[results.status[which] == Status.SOLVER_FAILED]
        return results
