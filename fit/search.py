"""Finding the best fit: screen candidates, descend from the best, and verify the accuracy."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine.ode import allowed_gap, finer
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


def search(setup: FitSetup, report: Callable[[str], object]) -> Search:
    numbers, candidates = numbers_of(setup), setup.candidates
    report("screening starting points")
    objective = _objective(setup, 1)
    while True:
        losses, gaps = _screen(objective, candidates, numbers)
        if not objective.stepper.paired or np.mean(gaps < ROUGH_GAP) > 0.5:
            break
        objective = _objective(setup, 4 * objective.substeps)
    starts = candidates[np.argsort(losses)[: setup.fit.starts]]

    report(f"descending from {len(starts)} starts")
    adam_steps = ADAM_STEPS
    while True:
        found = minimise(objective, starts, numbers, jnp.array(adam_steps))
        order = np.argsort(found.loss)
        optima = Optimum(*(np.asarray(column)[order] for column in found))
        if not np.isfinite(optima.loss[0]):
            raise ArithmeticError(
                f"all {len(starts)} starts failed: the model overflows or turns negative. "
                "Check it with `epibatch run`, or narrow the bounds."
            )
        excess = _screen(objective, optima.position[:1], numbers)[1] / allowed_gap(setup.problem)
        if excess[0] <= 1:
            return Search(objective, numbers, optima)
        report("refining with shorter steps")
        objective = _objective(setup, int(finer(objective.substeps, excess)[0]))
        starts, adam_steps = optima.position, 0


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
