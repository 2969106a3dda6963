"""A fit as a dataset: estimates, curves, scores and the fate of each start."""

import json
from typing import Any

import numpy as np
import xarray as xr

from ..engine.expression import is_weighted_sum
from ..engine.problem import Problem
from ..engine.scenario import Scenario
from ..engine.simulation import differentiable_run
from ..kernels.system import Request
from .objective import Objective
from .search import Search
from .setup import FitSetup
from .uncertainty import LEVEL, Intervals

START_STATUS = {"converged": 1, "failed": 2, "not_converged": 3}
# Starts whose loss is within this share of the best one's have found the same optimum.
AGREEMENT = 1e-3
CORRELATED = 0.5


def as_dataset(
    setup: FitSetup, found: Search, intervals: Intervals, attributes: dict[str, Any]
) -> xr.Dataset:
    data, optima, model = setup.data, found.optima, setup.scenario.model
    estimate = setup.values(np.where(intervals.side, intervals.side > 0, optima.position[0]))
    summed = bool(setup.problem.dynamics.dims)
    observables = [
        n
        for n, tree in model.observables.items()
        if not summed or is_weighted_sum(tree, set(model.outputs))
    ]
    outputs = (*model.compartments, *observables, *data.series)
    request = Request(data.span, tuple(dict.fromkeys(outputs)))
    problem = Problem(setup.totalled, setup.keys, request)
    curves = _curves(problem, dict(zip(setup.keys, estimate, strict=True)), found.objective)

    status = np.where(optima.converged, START_STATUS["converged"], START_STATUS["not_converged"])
    status = np.where(np.isfinite(optima.loss), status, START_STATUS["failed"]).astype(np.int8)
    flags = {"flag_values": list(START_STATUS.values()), "flag_meanings": " ".join(START_STATUS)}
    variables: dict[str, Any] = {
        "estimate": ("parameter", estimate),
        "lower": ("parameter", setup.values(intervals.lower), {"level": LEVEL}),
        "upper": ("parameter", setup.values(intervals.upper), {"level": LEVEL}),
        "on_bound": ("parameter", intervals.side.astype(np.int8)),
        "start_estimate": (("start", "parameter"), setup.values(optima.position)),
        "start_loss": ("start", optima.loss),
        "start_status": ("start", status, flags),
        **{f"curve_{name}": ("time", curve) for name, curve in curves.items()},
    }
    published = _published_curves(setup, found.objective)
    for name, observed in data.series.items():
        fitted = curves[name][data.days]
        variables[f"observed_{name}"] = ("date", observed, {"column": setup.fit.observe[name]})
        variables[f"fitted_{name}"] = ("date", fitted)
        variables[f"rmse_{name}"] = ((), np.sqrt(np.nanmean((fitted - observed) ** 2)))
        variables[f"r2_{name}"] = ((), r_squared(observed, fitted))
        if model.spec.published and name in published:
            curve = published[name]
            about = {
                "source": model.spec.published.source,
                "r2": r_squared(observed, curve[data.days]),
            }
            variables[f"published_{name}"] = ("time", curve, about)
    time = np.arange(data.span + 1)
    coordinates = {
        "parameter": np.array(setup.keys, dtype=object),
        "date": data.dates.astype("datetime64[s]"),
        "time": time,
        "curve_date": ("time", (data.day_zero + time).astype("datetime64[s]")),
    }
    notes = json.dumps(_warnings(setup, found, intervals), ensure_ascii=False)
    about = {"observed": json.dumps(list(data.series), ensure_ascii=False), "warnings": notes}
    return xr.Dataset(variables, coordinates, attributes | about)


def r_squared(observed: np.ndarray, fitted: np.ndarray) -> float:
    return float(1 - np.nanmean((fitted - observed) ** 2) / np.nanvar(observed))


def agreeing(losses: np.ndarray) -> int:
    """How many starts reached the best loss."""
    return int(np.sum(losses <= losses.min() * (1 + AGREEMENT) + 1e-12))


def _curves(problem: Problem, free: dict[str, Any], objective: Objective) -> dict[str, np.ndarray]:
    values = problem.fixed | problem.by_full_key({k: np.asarray(x) for k, x in free.items()})
    how = objective.tolerance, objective.stepper, objective.substeps
    solution = differentiable_run(values, problem.dynamics, problem.request, *how)
    return {name: np.asarray(curve) for name, curve in solution.values.items()}


def _published_curves(setup: FitSetup, objective: Objective) -> dict[str, np.ndarray]:
    """The curves of the model's own values, if they are a published fit of the same days."""
    scenario, published = setup.scenario, setup.scenario.model.spec.published
    if not (published and published.start == setup.data.day_zero.item()):
        return {}
    population = float(setup.problem.fixed.get("population", 1))
    own = Scenario(model=scenario.model, population=population)
    return _curves(Problem(own, (), setup.problem.request), {}, objective)


def _warnings(setup: FitSetup, found: Search, intervals: Intervals) -> list[str]:
    notes = []
    for index in np.flatnonzero(intervals.side):
        name, bounds = (
            ("lower", setup.lower) if intervals.side[index] < 0 else ("upper", setup.upper)
        )
        notes.append(f"{setup.keys[index]} ends on its {name} bound, {bounds[index]:g}.")
    if keys := [setup.keys[index] for index in np.flatnonzero(intervals.undetermined)]:
        notes.append(f"The data do not determine {', '.join(keys)}: other values fit equally well.")
    if not found.optima.converged[0]:
        notes.append("The best start had not converged when the optimiser stopped.")
    if len(found.optima.loss) > 1 and agreeing(found.optima.loss) == 1:
        notes.append(
            "Only one start reached this optimum, so a better one may exist. Raise fit.starts."
        )
    if intervals.autocorrelation > CORRELATED and found.optima.loss[0] > 1e-8:
        notes.append(
            f"Consecutive residuals are correlated ({intervals.autocorrelation:.2f}), "
            "so the intervals are too narrow."
        )
    return notes
