"""The rounds of the search for plans: multipliers, penalties, and the draws that they hold in."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.common import hardware
from ...engine.common.errors import InputError
from ...engine.compiling.batching import tiled
from ...engine.compiling.layout import gpu_layout, layout_for
from ...engine.compiling.programs import program
from ...engine.gradients.reverse_mode import OneRun, build_reverse_mode
from ...engine.gradients.solver import SolverSpec
from ...engine.jobs.parts import Arrays
from ...engine.jobs.runner import SHARED, Runner
from ...engine.simulators.resolutions import MAX_SUBSTEPS
from ...kernels.compartmental.steppers import Daily, PairedRK4
from ...kernels.compartmental.system import Status
from ...kernels.primitives.loops import RUNS
from .lagrangian import Shared, Task, excess_of, one_round
from .priorities import best_priority
from .problem import ControlProblem, Outcome

# The search aims this share below each limit, and has arrived within half of it.
MARGIN = 2e-4
# A round that changes the cost by less than this share of it has gained nothing.
SETTLED = 2e-4
ROUNDS = 60
STEPS = 40
# The cost has a kink wherever a flow by count empties a cell, and a descent creeps along those.
STEPS_WITH_COUNTS = 200
FIRST_PENALTY, MOST_PENALTY = 0.3, 1e5
PENALTY_GROWTH = 2.5
# After so many rounds, the draws that are given up stay the same.
CHOOSING_ROUNDS = 8
# A round attends to so many of the draws nearest to their limits, and so many for the mean cost.
WATCHED_DRAWS, COSTED_DRAWS = 12, 32
# The error estimate at which the search's long steps are good enough to steer by.
ROUGH_ERROR = 0.02
# The share of the population by which those steps may overdraw a compartment.
ROUGH_TOLERANCE = 1e-3
# On a CPU, the runs times the cells of one call; and so few that they are not worth dividing.
CPU_CELLS, FEW_CELLS = 64, 16
# More plans are divided into at least so many batches. That is not the number of workers, since a
# plan's rounding may depend on the width of its batch.
LEAST_BATCHES = 4


class _Standing(NamedTuple):
    """By plan, after a round."""

    cost: np.ndarray
    # The most by which it passes a limit, or 0.
    excess: np.ndarray


def scales_of(problem: ControlProblem, points: np.ndarray) -> np.ndarray:
    """By plan and limit. A limit of 0 is measured against the population."""
    limits = np.abs(problem.limits[points])
    return np.where(limits > 0, limits, problem.reported.people)


def excesses(problem: ControlProblem, points: np.ndarray, outcome: Outcome) -> np.ndarray:
    """By plan, draw, limit and day. NaN where no limit applies, and infinite for a failed run."""
    limits = problem.limits[points, None]
    scales = scales_of(problem, points)[:, None]
    excess = excess_of(outcome.curves[:, :, : limits.shape[-1]], limits, scales)
    excess[..., : problem.controls.first_day] = np.nan
    excess[np.isnan(outcome.cost)] = np.inf
    return excess


def worst(excess: np.ndarray) -> np.ndarray:
    """By plan and draw."""
    return np.fmax.reduce(excess.reshape(*excess.shape[:2], -1), 2, initial=-1)


def draws_needed(problem: ControlProblem) -> int:
    return math.ceil(problem.spec.level * problem.draws - 1e-9)


def excess_needed(problem: ControlProblem, points: np.ndarray, outcome: Outcome) -> np.ndarray:
    """By plan: the most by which it passes a limit in the draws that it must hold in, or 0."""
    by_draw = np.sort(worst(excesses(problem, points, outcome)), 1)
    return np.maximum(by_draw[:, draws_needed(problem) - 1], 0)


def _feasible_costs(problem: ControlProblem, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By plan. One that passes a limit, or cannot be run, costs infinitely much."""
    outcome = problem.outcome(points, values)
    costs = outcome.cost.mean(1)
    is_feasible = (excess_needed(problem, points, outcome) == 0) & np.isfinite(costs)
    return np.where(is_feasible, costs, np.inf)


def search_plans(problem: ControlProblem, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
    """By plan: the values that it ends at, and whether it has converged.

    A plan's number counts through the starts of each point in turn.
    """
    runner.announce("choosing the length of the steps")
    search = _Search(problem)
    stage = runner.stage(SHARED, "searching for plans")
    stage.adopt_released(problem.plans, lambda x, y: {"values": x, "converged": y})
    arrays = stage.map(problem.plans, search.batch_size, search.run, whole_batches=True)
    return arrays["values"], arrays["converged"]


def _error_estimate(solver: SolverSpec, substeps: int | None, shared: Any, own: Any) -> Array:
    """NaN if the run fails. `substeps` are given here if they are compiled in."""
    fixed, shared_substeps = shared
    values, varied = own
    _, status, error_estimate = solver.solve(
        fixed | varied, values, substeps or shared_substeps, RUNS
    )
    return jnp.where(status == Status.GOOD, error_estimate, jnp.nan)


class _Search:
    def __init__(self, problem: ControlProblem) -> None:
        self._problem = problem
        self._starts = problem.controls.starts(problem.spec.starts, problem.scenario.spec.seed)
        self._costed = min(problem.draws, COSTED_DRAWS if problem.cost_varies_by_draw else 0)
        self._watched = min(problem.draws - self._costed, WATCHED_DRAWS)
        searched = problem.searched
        self._substeps = np.int32(self._longest_steps())
        first_draw = self._varied(np.zeros(1, int), np.zeros(1, int))
        own_numbers = {key: column[0] for key, column in first_draw.items()}
        like = OneRun(problem.controls.box.lower, own_numbers, self._substeps)
        reverse_mode = build_reverse_mode(
            self._solver(), layout_for(searched), searched.fixed, like
        )
        self._round = program(one_round, reverse_mode)

    @property
    def batch_size(self) -> int:
        problem = self._problem
        cells = problem.reported.strata.residents.size * (self._costed + self._watched)
        if hardware.on_cpu():
            most = max(1, CPU_CELLS // cells)
        else:
            state = cells * len(problem.reported.dynamics.scheme.compartments)
            most = gpu_layout(256 * state * problem.days, cells).width
        if problem.plans * cells <= FEW_CELLS:
            return min(most, problem.plans)
        return min(most, -(-problem.plans // LEAST_BATCHES))

    def run(self, numbers: np.ndarray) -> Arrays:
        """The plans with these `numbers`."""
        problem = self._problem
        box = problem.controls.box
        wanted = len(numbers)
        # A last batch that is short takes the same compiled code.
        points, starts = np.divmod(np.resize(numbers, self.batch_size), problem.spec.starts)
        count = len(points)
        first = np.array([self._start(*pair) for pair in zip(points, starts, strict=True)])
        coordinates = first
        weights = self._cost_weights(points)
        steps = STEPS_WITH_COUNTS if problem.reported.dynamics.counted else STEPS
        shared = Shared(problem.searched.fixed, box, self._substeps, np.int32(steps))
        penalty = np.full(count, FIRST_PENALTY)
        multipliers = np.zeros(1)
        converged = np.full(count, False)
        is_kept = np.full((count, problem.draws), True)
        before = _Standing(np.full(count, np.inf), np.full(count, np.inf))
        for number in range(ROUNDS + 1):
            hardware.check_abandoned()
            outcome = problem.outcome(points, box.values(coordinates))
            excess = excesses(problem, points, outcome) + MARGIN
            if number <= CHOOSING_ROUNDS:
                ranks = worst(excess).argsort(1, kind="stable").argsort(1)
                is_kept = ranks < draws_needed(problem)
            excess[~is_kept] = np.nan
            pushes = np.nan_to_num(multipliers + penalty[:, None, None, None] * excess, posinf=0)
            multipliers = np.maximum(pushes, 0) if number else np.zeros(excess.shape)
            now = _Standing(outcome.cost.mean(1), np.maximum(worst(excess).max(1), 0))
            converged |= _has_converged(now, before, penalty, weights.sum(1))
            if converged.all() or number == ROUNDS:
                break

            is_slow = (now.excess > MARGIN / 2) & (now.excess > before.excess / 2)
            penalty = np.minimum(penalty * np.where(is_slow, PENALTY_GROWTH, 1), MOST_PENALTY)
            before = now
            draws = self._attended(excess, multipliers)
            plans = np.arange(count)[:, None]
            task = Task(
                coordinates=coordinates,
                varied=self._varied(points[:, None], draws),
                weights=weights,
                limits=problem.limits[points],
                scales=scales_of(problem, points),
                excess=excess[plans, draws],
                multipliers=multipliers[plans, draws],
                penalty=penalty,
            )
            moved = self._round(shared, task)
            coordinates = np.where(converged[:, None], coordinates, moved)

        begun, ended = box.values(first), box.values(coordinates)
        has_lost = _feasible_costs(problem, points, begun) < _feasible_costs(problem, points, ended)
        values = np.where(has_lost[:, None], begun, ended)
        return {"values": values[:wanted], "converged": converged[:wanted]}

    def _start(self, point: int, number: int) -> np.ndarray:
        """Coordinates. The last start is the best rule of priority, if one meets the limits."""
        problem = self._problem
        if number < problem.spec.starts - 1:
            return self._starts[number]

        def costs_of(plans: np.ndarray) -> np.ndarray:
            return _feasible_costs(problem, np.full(len(plans), point), plans)

        rule = best_priority(problem, point, 1 - MARGIN, costs_of)
        return self._starts[number] if rule is None else problem.controls.box.coordinates(rule)

    def _solver(self) -> SolverSpec:
        """Its values are the controls."""
        controls = self._problem.controls
        searched = self._problem.searched
        as_numbers = controls.as_numbers(controls.box.lower)
        return SolverSpec(
            dynamics=searched.dynamics,
            request=searched.request,
            tolerance=ROUGH_TOLERANCE,
            stepper=Daily() if searched.dynamics.discrete else PairedRK4(),
            keys=(),
            controls=tuple((key, array.shape) for key, array in as_numbers.items()),
        )

    def _longest_steps(self) -> int:
        """The fewest steps a day that suit some points, draws and level plans."""
        problem = self._problem
        searched = problem.searched
        if searched.dynamics.discrete:
            return 1
        tried = np.linspace(0, 1, 8)
        points = (tried * (problem.points - 1)).astype(int)
        draws = (tried * (problem.draws - 1)).astype(int)
        levels = np.resize([0.05, 0.5, 0.95], len(tried))
        box = problem.controls.box
        columns = box.values(np.outer(levels, box.width)), self._varied(points, draws)
        layout = layout_for(searched)
        for doublings in range(MAX_SUBSTEPS.bit_length()):
            substeps = 2**doublings
            kernel = tiled(_error_estimate, layout, self._solver(), layout.compiled_in(substeps))
            errors = kernel((searched.fixed, np.int32(substeps)), columns, len(tried))
            if np.all(errors < ROUGH_ERROR):
                return substeps
        raise InputError(
            f"the model fails or is too stiff for {MAX_SUBSTEPS} steps a day, so no plan can be "
            "searched for. Check it with `epibatch run`, at the bounds of the controls."
        )

    def _varied(self, points: np.ndarray, draws: np.ndarray) -> dict[str, np.ndarray]:
        full_keys = self._problem.searched.varied
        return {full_keys[key]: x for key, x in self._problem.columns(points, draws).items()}

    def _cost_weights(self, points: np.ndarray) -> np.ndarray:
        """By plan and attended draw. The cost is measured against its range over level plans."""
        box = self._problem.controls.box
        costs = []
        for level in (0, 0.5, 1):
            values = np.tile(box.values(level * box.width), (len(points), 1))
            costs.append(self._problem.outcome(points, values).cost.mean(1))
        size = np.fmax.reduce(costs) - np.fmin.reduce(costs)
        size = np.where(size > 0, size, np.fmax(np.abs(costs[1]), 1))
        counts = np.arange(self._costed + self._watched) < max(self._costed, 1)
        return counts / counts.sum() / size[:, None]

    def _attended(self, excess: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """By plan: the draws for the cost, and then those that press on the plan or soon may."""
        is_given_up = np.isnan(excess).all((2, 3))
        pressure = np.where(is_given_up, -np.inf, worst(excess)) + multipliers.sum((2, 3))
        order = np.argsort(-pressure[:, self._costed :], 1, kind="stable")
        watched = self._costed + order[:, : self._watched]
        return np.hstack([np.tile(np.arange(self._costed), (len(excess), 1)), watched])


@np.errstate(invalid="ignore")
def _has_converged(
    now: _Standing, before: _Standing, penalty: np.ndarray, cost_weight: np.ndarray
) -> np.ndarray:
    """By plan. One that cannot meet its limits, or cannot be run, goes no further either."""
    cost_range = 1 / cost_weight
    size = np.fmin(np.abs(now.cost) + 1e-3 * cost_range, cost_range)
    has_arrived = (np.abs(now.cost - before.cost) <= SETTLED * size) & (now.excess <= MARGIN / 2)
    is_stuck = (penalty >= MOST_PENALTY) & (now.excess > 0.99 * before.excess)
    fails = np.isnan(now.cost) & np.isnan(before.cost)
    return has_arrived | is_stuck | fails
