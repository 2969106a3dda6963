"""The ODE engine: each run gets the cheapest solver that meets the tolerance."""

from functools import partial

import numpy as np
from jax.tree_util import tree_map

from ...kernels.compartmental.steppers import Adaptive, Stepper
from ...kernels.compartmental.system import Solution, Status
from ..common.errors import InputError
from ..compiling.batching import Call, integration
from ..compiling.layout import BatchShape, for_one_run, layout_for
from ..problem.coarse_steps import fastest_exit
from ..problem.compartmental import Problem
from .base import Engine, Results
from .resolutions import Ladder, RK4Ladder, RosenbrockLadder, Tsit5Ladder

# The stiff solver factorises a dense matrix as wide as the state.
MAX_STIFF_STATE = 2000
# Per day. With an exit this fast, explicit steps must be so short that implicit ones are cheaper.
STIFF_EXIT = 12
# The implicit step writes its matrix out entry by entry.
MAX_IMPLICIT_STATE = 16
# At a kink, the resolution before the one that is taken must come within this of what is allowed.
KINKED_MARGIN = 16
# By status. Any other failure may be the fault of too long a step.
TRUSTED = np.isin(list(Status), (Status.GOOD, Status.NEGATIVE_RATE, Status.TOO_MANY_WAVES))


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
        self.layout = for_one_run(layout_for(problem), problem)
        self.adaptive = layout_for(problem, adaptive=True)
        self.ladder = Tsit5Ladder(problem) if Tsit5Ladder.suits(problem) else RK4Ladder(problem)
        self._fallbacks = adaptive_steppers(problem)
        self._is_named = problem.spec.solver != "auto"
        if self._is_named and problem.spec.backend == "fused":
            raise InputError(f'backend = "fused" takes solver = "auto": {self.adaptive.obstacle}')

    def backend(self, varied: dict[str, np.ndarray]) -> str:
        return self._first_call(varied).backend

    def _first_call(self, varied: dict[str, np.ndarray]) -> Call:
        if self._is_named:
            return integration(self.problem, self._fallbacks[0], self.adaptive, varied)
        substeps = int(self.ladder.first({key: x[:1] for key, x in varied.items()})[0])
        stepper = self.ladder.stepper(substeps)
        return integration(self.problem, stepper, self.layout, varied, substeps)

    def compute(self, varied: dict[str, np.ndarray], runs: np.ndarray) -> Results:
        attempts = _Attempts(self.problem, varied, len(runs))
        left = np.arange(len(runs))
        if not self._is_named:
            left, stiff = self._refined(attempts, left, self.ladder)
            if len(stiff):
                failed, _ = self._refined(attempts, stiff, RosenbrockLadder(self.problem))
                left = np.union1d(left, failed)
        for stepper in self._fallbacks:
            if len(left):
                attempts.make(left, stepper, self.adaptive, 1)
                left = left[attempts.results.status[left] == Status.SOLVER_FAILED]
        return attempts.results

    def _refined(
        self, attempts: "_Attempts", which: np.ndarray, ladder: Ladder
    ) -> tuple[np.ndarray, np.ndarray]:
        """Shorten each run's steps until its error is allowed. Gives the rest, and the stiff."""
        dynamics = self.problem.dynamics
        allowed = ladder.allowed_error
        stiff = [which[:0]]
        may_be_stiff = isinstance(ladder, RK4Ladder) and not dynamics.dims
        may_be_stiff &= len(dynamics.scheme.compartments) <= MAX_IMPLICIT_STATE
        # At a kink a coarse solve may agree by chance. Two in a row do not.
        vouched = np.full(0 if dynamics.smooth else attempts.count, False)
        # The runs that wait for each number of substeps.
        waiting: dict[int, list[np.ndarray]] = {}

        def enqueue(which: np.ndarray, wanted: np.ndarray) -> None:
            levels = np.unique(wanted).tolist()
            for level in levels:
                own = which if len(levels) == 1 else which[wanted == level]
                waiting.setdefault(level, []).append(own)

        first = ladder.first(attempts.values_of(which))
        coarsest = first.min()
        enqueue(which, first)
        while waiting and (substeps := min(waiting)) <= ladder.finest:
            parts = waiting.pop(substeps)
            which = np.sort(np.concatenate(parts)) if len(parts) > 1 else parts[0]
            solution = attempts.make(which, ladder.stepper(substeps), self.layout, substeps)
            good = solution.status == Status.GOOD
            settled = (good if good.all() else TRUSTED[solution.status]) & (
                solution.error_estimate <= allowed
            )
            if not dynamics.smooth:
                settled &= vouched[which]
                vouched[which] = solution.error_estimate <= KINKED_MARGIN * allowed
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
            enqueue(which, ladder.after(substeps, np.asarray(excess)))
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
            return solution
        if not len(self.results.status):
            room = tree_map(lambda x: np.zeros((self.count, *x.shape[1:]), x.dtype), solution)
            self.results = Results.of(room)
        self.results.status[which] = solution.status
        for name, value in solution.values.items():
            self.results.values[name][which] = value
        return solution
