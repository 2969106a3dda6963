"""Checks on the numbers of many runs at once, made before any of them is computed."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from . import expression
from .dynamics import Dynamics, Values
from .errors import InputError
from .problem import Problem

# Rates that mention `t` are tried on every day for this many runs. The rest are watched as they go.
RUNS_TRIED_DAILY = 256


class Rule(NamedTuple):
    holds: Any
    amount: Any
    complaint: str  # with {} for the amount
    names: set[str] | None = None  # the parameters worth showing beside it


def rules(dynamics: Dynamics, values: Values, t: Any, xp: Any) -> Iterator[Rule]:
    """What a run's numbers must satisfy, with rates taken at the starting state and time `t`."""
    model = dynamics.model
    state = dynamics.starting_state(values, xp)
    first, *others = model.compartments
    people = sum(state.values())
    for name in others:
        yield Rule(state[name] >= 0, state[name], f"initial.{name} is negative ({{}})")
    yield Rule(
        state[first] >= 0,
        people - state[first],
        "initial: the starting values add up to {}, more than the population. They are in the "
        "units of `population`, which is 1 unless you set it",
        {"population"},
    )
    if f"initial.{first}" in values and "population" in values:
        yield Rule(
            xp.abs(people - values["population"]) <= 1e-6 * values["population"],
            people,
            f"initial: the starting values add up to {{}}, not to the population. Leave out "
            f"{first}, and it takes the rest",
            {"population"},
        )
    scope = dynamics.parameters(values) | state | {"N": people, "t": t}
    for flow in model.flows:
        rate = expression.evaluate(flow.rate, scope, xp)
        yield _not_negative(rate, f"{flow.label}: the rate", flow.rate, xp)
        present = [name for name in state if name in expression.names(flow.contact or 0.0)]
        for name in present:
            alone = dict.fromkeys(present, 0.0) | {name: 1.0, "N": 1.0}
            weight = expression.evaluate(flow.contact or 0.0, scope | alone, xp)
            what = f"{flow.label}: the weight of {name} in `contact`"
            yield _not_negative(weight, what, flow.contact or 0.0, xp)


def _not_negative(amount: Any, what: str, tree: expression.Expression, xp: Any) -> Rule:
    # 1 - 0.7 - 0.3 is a hair off zero in binary, which is no mistake of the user's.
    holds = xp.isfinite(amount) & (amount >= -1e-15)
    return Rule(holds, amount, f"{what} is {{}}, but must be 0 or more", expression.names(tree))


def allowed(problem: Problem, varied: dict[str, np.ndarray]) -> np.ndarray:
    """Which of these runs break no rule on day 0."""
    holds = np.ones((max(map(len, varied.values())), 1), bool)
    with np.errstate(all="ignore"):
        for rule in rules(problem.dynamics, _as_columns(problem, varied), np.zeros(1), np):
            holds &= rule.holds
    return holds[:, 0]


def _as_columns(problem: Problem, varied: dict[str, np.ndarray]) -> Values:
    columns = {key: np.asarray(column, float)[:, None] for key, column in varied.items()}
    return problem.fixed | problem.by_full_key(columns)


def check(problem: Problem, varied: dict[str, np.ndarray]) -> None:
    """Raise an InputError for the first rule that any of these runs breaks."""
    _check_at(problem, varied, np.zeros(1))
    flows = problem.dynamics.model.flows
    if any(
        "t" in expression.names(flow.rate) | expression.names(flow.contact or 0.0) for flow in flows
    ):
        some = {
            key: column[
                np.linspace(0, len(column) - 1, min(len(column), RUNS_TRIED_DAILY), dtype=int)
            ]
            for key, column in varied.items()
        }
        _check_at(problem, some, np.arange(problem.request.days + 1.0))


def _check_at(problem: Problem, varied: dict[str, np.ndarray], times: np.ndarray) -> None:
    values = _as_columns(problem, varied)
    with np.errstate(all="ignore"):
        broken = next(
            (r for r in rules(problem.dynamics, values, times, np) if not np.all(r.holds)), None
        )
    if broken is None:
        return
    shape = (max(map(len, varied.values()), default=1), len(times))
    place = np.unravel_index(np.argmin(np.broadcast_to(broken.holds, shape)), shape)

    def there(value: Any) -> str:
        return f"{np.broadcast_to(value, shape)[place]:.10g}"

    known = {key.removeprefix("parameters."): value for key, value in values.items()} | {"t": times}
    shown = [*sorted((broken.names or set()) & known.keys()), *problem.varied.values()]
    shown = dict.fromkeys(key.removeprefix("parameters.") for key in shown)
    context = ", ".join(f"{key} = {there(known[key])}" for key in shown)
    complaint = broken.complaint.replace("{}", there(broken.amount))
    raise InputError(f"{complaint} (with {context})" if context else complaint)
