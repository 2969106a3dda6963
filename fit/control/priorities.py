"""Simple rules for a limited supply, such as "the oldest first", as plans to start a search from.

A descent from an even plan stalls at the kinks where a group runs out of people, and can end worse
than such a rule.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .controls import Part
from .problem import ControlProblem

# The shares of a group that are tried: some of it is infected before its turn, and needs no dose.
COVERAGES = 1 - np.r_[0, np.geomspace(0.002, 0.1, 8)[:-1], np.linspace(0.1, 1, 19)]


class Supply(NamedTuple):
    """A control by a cell axis whose total has a limit, in a model with flows by count."""

    part: Part
    # People a day.
    limit: float
    # By level.
    residents: np.ndarray


def best_priority(
    problem: ControlProblem,
    point: int,
    share_used: float,
    costs_of: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray | None:
    """The cheapest plan that serves the levels in turn, from the first or from the last.

    It uses `share_used` of each supply, and leaves other controls halfway between their bounds.
    `costs_of` takes a row for each plan, and is infinite for one that passes a limit. The answer
    is None if there is no supply, or no such plan meets the limits.
    """
    supplies = _supplies(problem, point, share_used)
    if not supplies:
        return None
    box = problem.controls.box
    best = (box.lower + box.upper) / 2
    for supply in supplies:
        best[supply.part.numbers] = supply.part.spec.min
    for supply in supplies:
        both = np.array([_tuned(supply, best, way, problem.days, costs_of) for way in (1, -1)])
        best = both[costs_of(both).argmin()]
    return best if np.isfinite(costs_of(best[None])).all() else None


def _supplies(problem: ControlProblem, point: int, share_used: float) -> list[Supply]:
    if not problem.reported.dynamics.counted:
        return []
    strata = problem.reported.strata
    limits = dict(zip(problem.spec.limits, problem.limits[point], strict=True))
    supplies = []
    for name, part in problem.controls.parts.items():
        axis = part.spec.by
        if name in limits and axis in strata.axes.cells:
            by_level = np.moveaxis(strata.residents, strata.axes.positions[axis], 0)
            residents = by_level.reshape(len(by_level), -1).sum(1)
            supplies.append(Supply(part, share_used * limits[name], residents))
    return supplies


def _tuned(
    supply: Supply,
    others: np.ndarray,
    way: int,
    days: int,
    costs_of: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """The plan for one order, with the share of each level that is served chosen in that order."""
    residents = supply.residents[::way]
    wanted = residents.astype(float)
    plan = others
    for level, people in enumerate(residents):
        if level and wanted[:level].sum() >= supply.limit * days:
            break
        plans = np.tile(others, (len(COVERAGES), 1))
        for tried, coverage in zip(plans, COVERAGES, strict=True):
            wanted[level] = coverage * people
            knots = _in_turn(supply.part, wanted, supply.limit, days)
            tried[supply.part.numbers] = knots[:, ::way].ravel()
        cheapest = costs_of(plans).argmin()
        wanted[level] = COVERAGES[cheapest] * people
        plan = plans[cheapest]
    return plan


def _in_turn(part: Part, wanted: np.ndarray, supply: float, days: int) -> np.ndarray:
    """By knot and level: people a day, when each level is served in turn until it has `wanted`."""
    assert part.table
    spec = part.spec
    spare = max(supply - spec.min * len(wanted), 0)
    left = wanted.copy()
    by_day = np.empty((days - part.table.first, len(wanted)))
    for today in by_day:
        asked = np.clip(left - spec.min, 0, spec.max - spec.min)
        taken_by_those_ahead = np.cumsum(asked) - asked
        today[:] = spec.min + np.clip(spare - taken_by_those_ahead, 0, asked)
        left -= today

    # A knot takes the mean of the days that it reaches, which keeps each level's total.
    middays = np.arange(len(by_day)) + 0.5
    knot_days = part.table.every * np.arange(part.shape[0])
    reach = np.maximum(1 - np.abs(middays - knot_days[:, None]) / part.table.every, 0)
    return reach @ by_day / reach.sum(1, keepdims=True)
