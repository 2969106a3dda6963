"""Where steps of a fixed length are too long for a model's rates."""

from collections import ChainMap
from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np

from ..common.formatting import counted
from ..expressions import expression
from ..expressions.expression import Expression
from . import jumps, time_course
from .compartmental import Problem
from .feasibility import NUMBERS_AT_ONCE, as_columns, scopes
from .flows import AGEING

# The share by which a mean stay may be too long without a warning.
STAY_BIAS = 0.02
# The times at which a jump is looked for. They are uneven, so that no period hides between them.
WITHIN_A_DAY = (1e-6, 0.137, 0.291, 0.5, 0.683, 0.859, 1 - 1e-6)


def _scopes(problem: Problem, varied: dict[str, np.ndarray], daily: bool) -> Iterator[Any]:
    dynamics, days = problem.dynamics, problem.request.days
    times = np.arange(float(days)).reshape(-1, *[1] * len(dynamics.dims)) if daily else None
    every = (
        1
        + max(map(len, varied.values()), default=0)
        * problem.strata.residents.size
        * (days if daily else 1)
        // NUMBERS_AT_ONCE
    )
    values = as_columns(problem, {key: column[::every] for key, column in varied.items()})
    state = dynamics.starting_state(values, np)
    return (scope for _, scope in scopes(dynamics, values, np, times, state))


def long_stays(problem: Problem, varied: dict[str, np.ndarray], steps: int, cure: str) -> list[str]:
    """Who leaves with the chance 1 − exp(−x) in a step stays x / (1 − exp(−x)) times too long."""
    flows, fastest = problem.dynamics.scheme.flows, {}
    with np.errstate(all="ignore"):
        for scope in _scopes(problem, varied, problem.dynamics.mentions_time):
            for name in {flow.target for flow in flows if flow.rate != AGEING}:
                if name is None:
                    continue
                exits = [flow.rate for flow in problem.dynamics.exits[name] if not flow.contact]
                rate = np.nanmax(expression.evaluate(expression.total(exits), scope, np), initial=0)
                fastest[name] = max(fastest.get(name, 0), float(rate))
    x, name = max(((rate / steps, name) for name, rate in fastest.items()), default=(0, ""))
    if not x or (bias := x / -np.expm1(-x) - 1) <= STAY_BIAS:
        return []
    return [
        f"With {counted(steps, 'step')} a day the mean stay in {name} is up to {bias:.1%} too "
        f"long, and so is R0 if it is infectious. {cure}"
    ]


def missed_changes(
    problem: Problem, varied: dict[str, np.ndarray], steps: int, cure: str
) -> list[str]:
    """For engines that read the schedules once a day, and `t` once in each of `steps`."""
    dynamics, warnings = problem.dynamics, []
    values = as_columns(problem, varied)
    changes = {one.key: one.numbers(values, "days") for one in dynamics.timeline.schedules}
    changes |= {x.key: [values[f"{x.key}.day"]] for x in dynamics.pulses if dynamics.discrete}
    for key, own in changes.items():
        days = np.concatenate([np.ravel(day) for day in own])
        if len(between := days[(days % 1 != 0) & (days > 0) & (days < problem.request.days)]):
            warnings.append(
                f"{key} changes on day {between[0]:g}, but here a change waits for the "
                f"next whole day. {cure}"
            )
    if _jumps_within_a_day(problem, varied):
        warnings.append(
            "An expression, or a schedule that repeats, jumps within a day, but here a change "
            f"waits for the next whole day. {cure}"
        )
    if dynamics.courses and _moves_too_fast(problem, varied, steps):
        times = "once" if steps == 1 else f"{steps} times"
        warnings.append(f"A rate changes with t too fast to be read {times} a day. {cure}")
    return warnings


@np.errstate(all="ignore")
def _jumps_within_a_day(problem: Problem, varied: dict[str, np.ndarray]) -> bool:
    own = problem.dynamics.timeline.jumps
    for scope in _scopes(problem, varied, daily=True) if own else ():
        first, *later = (jumps.values_at(own, scope, scope["t"] + x, np) for x in WITHIN_A_DAY)
        if any(np.any(np.abs(x[name] - first[name]) > 0) for x in later for name in first):
            return True
    return False


@np.errstate(all="ignore")
def _moves_too_fast(problem: Problem, varied: dict[str, np.ndarray], steps: int) -> bool:
    for scope in _scopes(problem, varied, daily=True):
        day = scope["t"]
        course = time_course.course(problem.dynamics.courses, scope, day, day + 1, np)
        # A rate may begin as a root of `t`, whose pace on day 0 is infinite.
        if np.any((course.pace > 2 * steps) & ((day > 0) | np.isfinite(course.pace))):
            return True
        # A ramp may bend within a day.
        kinks = zip(course.kinks, course.sizes, strict=True)
        if steps < 4 and any(np.any(kink > np.max(size) / 4) for kink, size in kinks):
            return True
    return False


def fastest_exit(problem: Problem, varied: dict[str, np.ndarray]) -> np.ndarray:
    """By run, per day: the highest rate out of a compartment, on day 0 or at a change."""
    dynamics, values, fastest = problem.dynamics, as_columns(problem, varied), np.zeros(1)
    with np.errstate(all="ignore"):
        for _, scope in scopes(dynamics, values, np, None, dynamics.starting_state(values, np)):
            for name in dynamics.scheme.compartments:
                exits = [flow.rate for flow in dynamics.exits[name] if not flow.contact]
                rates = np.atleast_2d(expression.evaluate(expression.total(exits), scope, np))
                fastest = np.fmax(fastest, rates.reshape(len(rates), -1).max(1))
    return fastest


def fastest_flow(problem: Problem, varied: dict[str, np.ndarray]) -> np.ndarray:
    """The same, or the highest force of infection if everybody were infectious and that is more."""
    dynamics = problem.dynamics
    values = as_columns(problem, varied)
    cells = problem.fixed.cells
    contacts = 1.0
    if cells and cells.contacts is not None:
        contacts = float(np.abs(np.linalg.eigvals(cells.contacts)).max())
    for matrix in cells.further if cells else ():
        contacts *= float(np.abs(np.linalg.eigvals(matrix)).max())
    nobody = dict.fromkeys(dynamics.scheme.compartments, 0.0) | {"N": 1.0}
    fastest = fastest_exit(problem, varied)
    with np.errstate(all="ignore"):
        for _, scope in scopes(dynamics, values, np, None, dynamics.starting_state(values, np)):
            heaviest = {x: _heaviest_weight(x, scope, nobody) for x in dynamics.contacts}
            for flow in dynamics.scheme.flows:
                if flow.contact:
                    rate = expression.evaluate(flow.rate, scope, np)
                    forces = np.atleast_2d(contacts * rate * heaviest[flow.contact])
                    fastest = np.fmax(fastest, forces.reshape(len(forces), -1).max(1))
    return fastest


def _heaviest_weight(contact: Expression, scope: dict[str, Any], nobody: dict[str, float]) -> Any:
    weights = [
        expression.evaluate(contact, ChainMap({name: 1.0}, nobody, scope), np)
        for name in expression.names(contact) & nobody.keys()
    ]
    return reduce(np.fmax, weights)
