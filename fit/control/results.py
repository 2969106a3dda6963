"""The best plan of each point, checked by an accurate solve, as a dataset."""

from typing import Any

import numpy as np
import xarray as xr

from ...engine.common.days import ONE_DAY
from ...engine.common.formatting import counted, number_text, settings_text
from ...engine.scenario.expression import NAME
from ...engine.store.attributes import as_attributes
from ...engine.store.names import array_names
from .goal import Goal
from .search import draws_needed, excesses, worst

# Starts whose costs differ by less than this share have found the same plan.
AGREEING = 0.01
BAND = (0.05, 0.95)


def as_dataset(goal: Goal, values: np.ndarray, rested: np.ndarray) -> xr.Dataset:
    """`values` and `rested` are by plan. Without a sweep the dataset has no `run`."""
    by_point = (x.reshape(goal.points, goal.spec.starts, *x.shape[1:]) for x in (values, rested))
    points = [_best(goal, n, *own) for n, own in enumerate(zip(*by_point, strict=True))]
    found = xr.concat(points, "run") if goal.swept else points[0]
    swept = array_names(goal.swept)
    found = found.assign_coords({swept[key]: ("run", x) for key, x in goal.swept.items()})
    days, labels = np.arange(goal.days + 1), goal.problem.strata.labels
    coordinates: dict[str, Any] = {
        dim: np.array(labels[dim], object) for dim in labels if dim in found.dims
    }
    if start := goal.scenario.spec.day_zero:
        coordinates["date"] = (
            "time",
            (np.datetime64(start) + days * ONE_DAY).astype("datetime64[s]"),
        )
    tables = as_attributes(
        swept=list(swept.values()),
        warnings=[*goal.inputs.warnings, *_warnings(goal, found)],
        controls=list(array_names(goal.controls.parts).values()),
        limits=_names(goal)[: len(goal.spec.limits)],
    )
    about = {"draws": goal.draws, "level": goal.spec.level}
    return found.assign_coords(time=days, **coordinates).assign_attrs(goal.attrs | tables | about)


def _names(goal: Goal) -> list[str]:
    """An expression is named by its place."""
    return [x if NAME.fullmatch(x) else f"limit_{n}" for n, x in enumerate(goal.outputs, 1)]


def _best(goal: Goal, point: int, values: np.ndarray, rested: np.ndarray) -> xr.Dataset:
    points = np.full(len(values), point)
    outcome = goal.outcome(points, values)
    by_draw = worst(excesses(goal, points, outcome))
    excess = np.maximum(np.sort(by_draw, 1)[:, draws_needed(goal) - 1], 0)
    costs = outcome.cost.mean(1)
    best = np.lexsort((costs, np.where(np.isnan(costs), np.inf, excess)))[0]
    agrees = (excess == 0) & (np.abs(costs - costs[best]) <= AGREEING * abs(costs[best]))
    variables: dict[str, Any] = {
        "cost": costs[best],
        "feasible": bool(excess[best] == 0 and np.isfinite(costs[best])),
        "converged": rested[best],
        "excess": np.expm1(excess[best]),
        "held": np.mean(by_draw[best] <= 0),
        "start_cost": ("start", np.where(excess == 0, costs, np.nan)),
        "start_agrees": ("start", agrees),
    }
    stored_as = array_names(goal.controls.parts)
    for name, part in goal.controls.parts.items():
        dims = "time", *filter(None, [part.spec.by])
        variables[f"control_{stored_as[name]}"] = (
            dims,
            goal.controls.by_day(name, values[best]),
        )
    for number, (name, text) in enumerate(zip(_names(goal), goal.outputs, strict=True)):
        curves, about = outcome.curves[best, :, number], {"long_name": text}
        variables[f"curve_{name}"] = "time", np.median(curves, 0), about
        for end, share in zip(("lower", "upper"), BAND, strict=True) if goal.draws > 1 else ():
            variables[f"{end}_curve_{name}"] = "time", np.quantile(curves, share, 0)
        if number < len(goal.spec.limits):
            variables[f"limit_{name}"] = goal.limits[point, number]
    return xr.Dataset(variables)


def _warnings(goal: Goal, found: xr.Dataset) -> list[str]:
    def where(points: np.ndarray) -> str:
        first = settings_text({key: x[points[0]] for key, x in goal.swept.items()})
        return f" at {counted(len(points), 'point')}, such as {first}" if goal.swept else ""

    feasible, converged, excess = (np.ravel(found[x]) for x in ("feasible", "converged", "excess"))
    notes = []
    if len(points := np.flatnonzero(~feasible)):
        passing = f"passes one by {number_text(100 * float(excess[points[0]]))}%"
        notes.append(
            f"No plan was found that meets the limits{where(points)}. The closest "
            f"{passing if np.isfinite(excess[points[0]]) else 'cannot be run'}. "
            "Widen the bounds of the controls, begin them earlier, or raise the limits."
        )
    if len(points := np.flatnonzero(feasible & ~converged)):
        notes.append(f"The search had not come to rest{where(points)}, so it may cost too much.")
    for number, name in enumerate(_names(goal)[: len(goal.spec.limits)]):
        curves = found.get(f"upper_curve_{name}", found[f"curve_{name}"]).values.reshape(
            goal.points, -1
        )
        rising = (curves[:, -1] > 0.99 * goal.limits[:, number]) & (
            curves[:, -1] > 1.001 * curves[:, -2]
        )
        if len(points := np.flatnonzero(feasible & rising)) and not name.startswith("total_"):
            notes.append(
                f"{goal.outputs[number]} ends at its limit, and rising{where(points)}. "
                "The plan ignores what comes after: try more `days`."
            )
    return notes
