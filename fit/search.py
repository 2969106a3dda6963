"""Finding the best fit: screen candidates, descend from the best, and verify the accuracy."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine.ode import allowed_gap, finer
from ..engine.wording import counted
from ..kernels.steppers import Adaptive, Daily, PairedRK4, Stepper
from .objective import Numbers, Objective, numbers_of
from .optimiser import Optimum, minimise
from .setup import FitSetup

ADAM_STEPS = 150
# Beyond this, storing every step for the gradient costs more than an adaptive solver does.
MAX_SUBSTEPS = 32
# Far from the optimum, a curve needs only be roughly right.
ROUGH_GAP = 0.1
SCREENED_AT_ONCE = 32


class Search(NamedTuple):
    objective: Objective
    numbers: Numbers
    # One entry per start, the best first.
    optima: Optimum


class Searcher:
    """Making one screens the candidates, and so picks the `starts` and a resolution."""

    def __init__(self, setup: FitSetup, report: Callable[[str], object]) -> None:
        self.setup, self.report, self._numbers = setup, report, numbers_of(setup)
        report("screening starting points")
        self._objective = _objective(setup, 1)
        while True:
            losses, gaps = _screen(self._objective, setup.candidates, self._numbers)
            if not self._objective.stepper.paired or np.mean(gaps < ROUGH_GAP) > 0.5:
                break
            self._objective = _objective(setup, 4 * self._objective.substeps)
        self.starts = setup.candidates[np.argsort(losses)[: setup.fit.starts]]

    def descend(self, starts: np.ndarray, explore: bool) -> Optimum:
        """The optima, best first. Starts that are near theirs already need not `explore`."""
        self.report(
            f"{'descending from' if explore else 'refining'} {counted(len(starts), 'start')}"
        )
        found = minimise(self._objective, starts, self._numbers, jnp.array(ADAM_STEPS * explore))
        return Optimum(*(np.asarray(column)[np.argsort(found.loss)] for column in found))

    def best(self, starts: np.ndarray, explore: bool) -> Search:
        """Descend, with shorter steps until the best curve meets the tolerance."""
        while True:
            optima = self.descend(starts, explore)
            if not np.isfinite(optima.loss[0]):
                raise ArithmeticError(
                    f"all {len(starts)} starts failed: the model overflows or turns negative. "
                    "Check it with `epibatch run`, or narrow the bounds."
                )
            gap = _screen(self._objective, optima.position[:1], self._numbers)[1]
            if (excess := gap / allowed_gap(self.setup.problem))[0] <= 1:
                return Search(self._objective, self._numbers, optima)
            self._objective = _objective(
                self.setup, int(finer(self._objective.substeps, excess)[0])
            )
            starts, explore = optima.position, False


def _objective(setup: FitSetup, substeps: int) -> Objective:
    problem, spec = setup.problem, setup.scenario.spec
    stepper: Stepper = PairedRK4()
    if spec.engine == "discrete":
        stepper = Daily()
    elif spec.solver != "auto" or substeps > MAX_SUBSTEPS:
        stepper, substeps = Adaptive(tolerance=spec.tolerance, stiff=spec.solver != "tsit5"), 1
    keys = tuple(problem.varied.values())
    return Objective(problem.dynamics, problem.request, keys, spec.tolerance, stepper, substeps)


def _screen(
    objective: Objective, positions: np.ndarray, numbers: Numbers
) -> tuple[np.ndarray, np.ndarray]:
    """The loss and the gap at each position; both are NaN where the run fails."""
    count = len(positions)
    padded = np.resize(
        positions, (-(-count // SCREENED_AT_ONCE), SCREENED_AT_ONCE, positions.shape[1])
    )
    losses, gaps = np.concatenate([_measure(objective, part, numbers) for part in padded])[:count].T
    return losses, np.where(np.isfinite(losses), gaps, np.nan)


@partial(jax.jit, static_argnums=0)
def _measure(objective: Objective, positions: Array, numbers: Numbers) -> Array:
    def at(position: Array) -> Array:
        solution = objective.solve(position, numbers)
        return jnp.stack([jnp.sum(objective.misfit(solution, numbers) ** 2), solution.gap])

    return jax.vmap(at)(positions)
