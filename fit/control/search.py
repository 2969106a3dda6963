"""The rounds of the search: multipliers, penalties, and the draws that a plan must hold in."""

import math
from collections.abc import Callable

import numpy as np

from ...engine.common import hardware
from ...engine.common.errors import InputError
from ...engine.simulators.layout import gpu_layout
from ...engine.simulators.ode import MAX_SUBSTEPS
from .goal import Goal, Outcome
from .lagrangian import Program, Task, compiled_gaps, compiled_round, excess_of

# The search aims this share below each limit, and has arrived within half of it.
MARGIN = 2e-4
# A round that changes the cost by less than this share of it has gained nothing.
SETTLED = 2e-4
ROUNDS, STEPS = 60, 40
# The cost has a kink wherever a flow by count empties a cell, and a descent creeps along those.
STEPS_WITH_COUNTS = 200
FIRST_PENALTY, GROWTH, MOST_PENALTY = 0.3, 2.5, 1e5
# After so many rounds, the draws that are given up stay the same.
CHOOSING_ROUNDS = 8
# A round attends to so many of the draws nearest to their limits, and so many for the mean cost.
WATCHED_DRAWS, COSTED_DRAWS = 12, 32
# The gap to the twin at which the search's long steps are good enough to steer by.
ROUGH_GAP = 0.02
# On a CPU, the runs times the cells of one call.
CPU_CELLS = 64


def scales_of(goal: Goal, points: np.ndarray) -> np.ndarray:
    """A limit of 0 is measured against the population."""
    limits = np.abs(goal.limits[points])
    return np.where(limits > 0, limits, goal.problem.people)


def excesses(goal: Goal, points: np.ndarray, outcome: Outcome) -> np.ndarray:
    """By plan, draw, limit and day. NaN where no limit applies, and infinite for a failed run."""
    limits, scales = goal.limits[points, None], scales_of(goal, points)[:, None]
    found = excess_of(outcome.curves[:, :, : limits.shape[-1]], limits, scales)
    found[..., : goal.controls.first_day] = np.nan
    found[np.isnan(outcome.cost)] = np.inf
    return found


def worst(excess: np.ndarray) -> np.ndarray:
    """By plan and draw."""
    return np.fmax.reduce(excess.reshape(*excess.shape[:2], -1), 2, initial=-1)


def draws_needed(goal: Goal) -> int:
    return math.ceil(goal.spec.level * goal.draws - 1e-9)


class Search:
    """A plan's number counts through the starts of each point in turn."""

    def __init__(self, goal: Goal, report: Callable[[str], object]) -> None:
        self._goal, self._report, controls = goal, report, goal.controls
        self._starts = controls.starts(goal.spec.starts, goal.scenario.spec.seed)
        self._costed = min(goal.draws, COSTED_DRAWS if goal.cost_varies_by_draw else 0)
        self._watched = min(goal.draws - self._costed, WATCHED_DRAWS)
        report("choosing the length of the steps")
        self._round = compiled_round(self._program())

    def _program(self) -> Program:
        goal, controls = self._goal, self._goal.controls
        keys, problem = list(controls.as_numbers(controls.box.lower).items()), goal.searched
        parts = tuple(
            (key, part.numbers.start, part.numbers.stop, x.shape)
            for (key, x), part in zip(keys, controls.parts.values(), strict=True)
        )
        tried = np.linspace(0, 1, 8)
        places = ((tried * (count - 1)).astype(int) for count in (goal.points, goal.draws))
        varied = self._varied(*places)
        values = controls.box.values(np.outer(np.resize([0.05, 0.5, 0.95], 8), controls.box.width))
        for substeps in 2 ** np.arange(MAX_SUBSTEPS.bit_length()):
            program = Program(problem.dynamics, problem.request, int(substeps), parts)
            gaps = compiled_gaps(program)(problem.fixed, values, varied)
            if problem.dynamics.discrete or np.all(gaps < ROUGH_GAP):
                return program
        raise InputError(
            f"the model fails or is too stiff for {MAX_SUBSTEPS} steps a day, so no plan can be "
            "searched for. Check it with `epibatch run`, at the bounds of the controls."
        )

    def _varied(self, points: np.ndarray, draws: np.ndarray) -> dict[str, np.ndarray]:
        keys = self._goal.searched.varied
        return {keys[key]: x for key, x in self._goal.columns(points, draws).items()}

    def plans(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values that each of these plans ends at, and whether it came to rest."""
        goal, workers = self._goal, len(hardware.workers())
        cells = goal.problem.strata.residents.size * (self._costed + self._watched)
        state = cells * len(goal.problem.dynamics.scheme.compartments)
        most = (
            max(1, CPU_CELLS // cells)
            if hardware.on_cpu()
            else gpu_layout(256 * state * goal.days, cells).width
        )
        # The width does not depend on which plans are asked for, so neither do their bits.
        width = min(most, -(-goal.plans // workers) if goal.plans * cells > 16 else goal.plans)
        groups = [
            np.resize(numbers[at : at + width], width) for at in range(0, len(numbers), width)
        ]

        def heard(finished: list[int]) -> None:
            self._report(
                f"searching: {min(len(finished) * width, len(numbers)):,} of {len(numbers):,} plans"
            )

        found = hardware.in_threads(self._group, groups, report=heard)
        values, rested = (np.concatenate(part)[: len(numbers)] for part in zip(*found, strict=True))
        return values, rested

    def _group(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        goal, box, rows = self._goal, self._goal.controls.box, np.arange(len(numbers))[:, None]
        points, starts = np.divmod(numbers, goal.spec.starts)
        here, penalty = self._starts[starts], np.full(len(numbers), FIRST_PENALTY)
        weights = self._cost_weights(points)
        steps = STEPS_WITH_COUNTS if goal.problem.dynamics.counted else STEPS
        rested, multipliers = np.full(len(numbers), False), 0.0
        before, kept = np.full((2, len(numbers)), np.inf), np.full((len(numbers), goal.draws), True)
        for number in range(ROUNDS + 1):
            outcome = goal.outcome(points, box.values(here))
            excess = excesses(goal, points, outcome) + MARGIN
            if number <= CHOOSING_ROUNDS:
                kept = worst(excess).argsort(1, kind="stable").argsort(1) < draws_needed(goal)
            excess[~kept] = np.nan
            pushes = np.nan_to_num(multipliers + penalty[:, None, None, None] * excess, posinf=0)
            multipliers = np.maximum(pushes, 0) * (number > 0)
            now = np.array([outcome.cost.mean(1), np.maximum(worst(excess).max(1), 0)])
            rested |= _has_rested(now, before, penalty, weights.sum(1))
            if rested.all() or number == ROUNDS:
                break
            is_slow = (now[1] > MARGIN / 2) & (now[1] > before[1] / 2)
            penalty, before = np.minimum(penalty * np.where(is_slow, GROWTH, 1), MOST_PENALTY), now
            draws = self._attended(excess, multipliers)
            limits = goal.limits[points], scales_of(goal, points)
            own = excess[rows, draws], multipliers[rows, draws], penalty
            task = Task._make([here, self._varied(points[:, None], draws), weights, *limits, *own])
            here = np.where(
                rested[:, None], here, self._round(goal.searched.fixed, box, steps, task)
            )
        return box.values(here), rested

    def _cost_weights(self, points: np.ndarray) -> np.ndarray:
        """By plan and attended draw. The cost is measured against its range over level plans."""
        box = self._goal.controls.box
        levels = (np.tile(box.values(x * box.width), (len(points), 1)) for x in (0, 0.5, 1))
        costs = np.array([self._goal.outcome(points, values).cost.mean(1) for values in levels])
        size = np.fmax.reduce(costs) - np.fmin.reduce(costs)
        size = np.where(size > 0, size, np.fmax(np.abs(costs[1]), 1))
        shares = np.arange(self._costed + self._watched) < max(self._costed, 1)
        return shares / shares.sum() / size[:, None]

    def _attended(self, excess: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """By plan: the draws for the cost, and then those that press on the plan or soon may."""
        pressing = np.where(np.isnan(excess).all((2, 3)), -np.inf, worst(excess))
        pressing = (pressing + multipliers.sum((2, 3)))[:, self._costed :]
        watched = self._costed + np.argsort(-pressing, 1, kind="stable")[:, : self._watched]
        return np.hstack([np.tile(np.arange(self._costed), (len(excess), 1)), watched])


def _has_rested(
    now: np.ndarray, before: np.ndarray, penalty: np.ndarray, unit: np.ndarray
) -> np.ndarray:
    """Each of `now` and `before` holds the costs and the excesses."""
    with np.errstate(invalid="ignore"):
        still = np.abs(now[0] - before[0]) <= SETTLED * np.fmin(
            np.abs(now[0]) + 1e-3 / unit, 1 / unit
        )
        stuck = (penalty >= MOST_PENALTY) & (now[1] > 0.99 * before[1])
    return (still & (now[1] <= MARGIN / 2)) | stuck | (np.isnan(now[0]) & np.isnan(before[0]))
