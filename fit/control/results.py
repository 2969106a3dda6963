"""The best plan of each point, checked by an accurate solve, as a dataset."""

from typing import Any

import numpy as np
import xarray as xr

from ...engine.common.days import ONE_DAY
from ...engine.common.formatting import counted, number_text, settings_text
from ...engine.expressions.expression import NAME
from ...engine.store.attributes import as_attributes
from ...engine.store.names import array_names
from .problem import ControlProblem
from .search import excess_needed, excesses, worst

# Starts whose costs differ by less than this share have found the same plan.
AGREEING = 0.01
BAND = {"lower": 0.05, "upper": 0.95}


def as_dataset(problem: ControlProblem, values: np.ndarray, converged: np.ndarray) -> xr.Dataset:
    """`values` and `converged` are by plan. Without a sweep the dataset has no `run`."""
    values = values.reshape(problem.points, problem.spec.starts, -1)
    converged = converged.reshape(problem.points, problem.spec.starts)
    points = [_best(problem, x, values[x], converged[x]) for x in range(problem.points)]
    plans = xr.concat(points, "run") if problem.swept else points[0]

    swept_names = array_names(problem.swept)
    days = np.arange(problem.days + 1)
    coordinates: dict[str, Any] = {swept_names[key]: ("run", x) for key, x in problem.swept.items()}
    coordinates["time"] = days
    for dim, axis in problem.reported.strata.axes.items():
        if dim in plans.dims:
            coordinates[dim] = np.array(axis.levels, object)
    if start := problem.scenario.spec.day_zero:
        dates = np.datetime64(start) + days * ONE_DAY
        coordinates["date"] = "time", dates.astype("datetime64[s]")
    attrs = problem.attrs | as_attributes(
        swept=list(swept_names.values()),
        warnings=[*problem.inputs.warnings, *_warnings(problem, plans)],
        controls=list(array_names(problem.controls.parts).values()),
        limits=_limit_names(problem),
    )
    attrs |= {"draws": problem.draws, "level": problem.spec.level}
    return plans.assign_coords(coordinates).assign_attrs(attrs)


def _output_names(problem: ControlProblem) -> list[str]:
    """An expression is named by its place."""
    numbered = enumerate(problem.outputs, 1)
    return [text if NAME.fullmatch(text) else f"limit_{number}" for number, text in numbered]


def _limit_names(problem: ControlProblem) -> list[str]:
    return _output_names(problem)[: len(problem.spec.limits)]


def _best(
    problem: ControlProblem, point: int, values: np.ndarray, converged: np.ndarray
) -> xr.Dataset:
    """Of one point, from its starts' plans: the cheapest of those that pass their limits least."""
    points = np.full(len(values), point)
    outcome = problem.outcome(points, values)
    excess_by_draw = worst(excesses(problem, points, outcome))
    excess = excess_needed(problem, points, outcome)
    costs = outcome.cost.mean(1)
    best = np.lexsort((costs, np.where(np.isnan(costs), np.inf, excess)))[0]
    is_as_cheap = np.abs(costs - costs[best]) <= AGREEING * abs(costs[best])
    variables: dict[str, Any] = {
        "cost": costs[best],
        "feasible": bool(excess[best] == 0 and np.isfinite(costs[best])),
        "converged": converged[best],
        "excess": np.expm1(excess[best]),
        "held": np.mean(excess_by_draw[best] <= 0),
        "start_cost": ("start", np.where(excess == 0, costs, np.nan)),
        "start_agrees": ("start", (excess == 0) & is_as_cheap),
    }
    stored_as = array_names(problem.controls.parts)
    for name, part in problem.controls.parts.items():
        dims = ("time", part.spec.by) if part.spec.by else ("time",)
        variables[f"control_{stored_as[name]}"] = dims, problem.controls.by_day(name, values[best])
    for number, name in enumerate(_output_names(problem)):
        curves = outcome.curves[best, :, number]
        about = {"long_name": problem.outputs[number]}
        variables[f"curve_{name}"] = "time", np.median(curves, 0), about
        if problem.draws > 1:
            for end, share in BAND.items():
                variables[f"{end}_curve_{name}"] = "time", np.quantile(curves, share, 0)
        if number < len(problem.spec.limits):
            variables[f"limit_{name}"] = problem.limits[point, number]
    return xr.Dataset(variables)


def _warnings(problem: ControlProblem, plans: xr.Dataset) -> list[str]:
    def where(applies: np.ndarray) -> str:
        if not problem.swept:
            return ""
        first = {key: column[applies.argmax()] for key, column in problem.swept.items()}
        return f" at {counted(int(applies.sum()), 'point')}, such as {settings_text(first)}"

    feasible = np.ravel(plans["feasible"])
    warnings = []
    if not feasible.all():
        excess = float(np.ravel(plans["excess"])[feasible.argmin()])
        closest = "cannot be run"
        if np.isfinite(excess):
            closest = f"passes one by {number_text(100 * excess)}%"
        warnings.append(
            f"No plan was found that meets the limits{where(~feasible)}. The closest {closest}. "
            "Widen the bounds of the controls, begin them earlier, or raise the limits."
        )
    is_unsettled = feasible & ~np.ravel(plans["converged"])
    if is_unsettled.any():
        warnings.append(
            f"The search had not come to rest{where(is_unsettled)}, so it may cost too much."
        )
    for number, name in enumerate(_limit_names(problem)):
        highest = plans.get(f"upper_curve_{name}", plans[f"curve_{name}"])
        day_before, last_day = highest.values.reshape(problem.points, -1)[:, -2:].T
        is_at_limit = last_day > 0.99 * problem.limits[:, number]
        is_rising = feasible & is_at_limit & (last_day > 1.001 * day_before)
        if is_rising.any() and not name.startswith("total_"):
            warnings.append(
                f"{problem.outputs[number]} ends at its limit, and rising{where(is_rising)}. "
                "The plan ignores what comes after: try more `days`."
            )
    return warnings
