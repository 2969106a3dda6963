"""R0, what it depends on, where it crosses 1, and R_t."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr
from scipy.optimize import brentq

from ...engine.common.days import ONE_DAY
from ...engine.common.errors import InputError, require_known
from ...engine.common.progress import Listener
from ...engine.expressions.syntax import name_and_labels
from ...engine.problem import feasibility
from ...engine.problem.values.numbers import Numbers
from ...engine.simulators.next_generation import along_runs, days_in_force
from ...engine.simulators.registry import engine_for
from ...kernels.compartmental.system import Status
from .equilibria import WIDE, equilibria
from .selected_run import Choice, SelectedRun

# A critical value is looked for between these multiples of the parameter's own value.
SEARCHED = np.concatenate([[0], np.geomspace(1e-6, 1e6, 49)])


def at_the_start(choice: Choice) -> xr.Dataset:
    selected = SelectedRun(choice)
    tell = choice.view.listener
    strains = _strains(selected)
    is_large = selected.state_size > WIDE
    numbers = np.zeros(0)
    if strains or is_large:
        numbers = np.asarray(jax.jit(lambda: selected.next_generation().basic_numbers())())
    if is_large and np.isfinite(numbers).all():
        tell(f"R0 = {numbers.max():.6g}. Finding what it depends on")
    found = _basic(selected, choice.view.critical)
    found = found.assign(equilibria(selected, tell if is_large else Listener()))
    if strains:
        found = found.assign(strain_R0=xr.DataArray(numbers, strains, "strain"))
    return found


def _strains(selected: SelectedRun) -> dict[str, np.ndarray]:
    """The coordinate of the strains, if there are several.

    Each is named by its levels of the transmitted axes; or if those do not tell them apart, by its
    compartments.
    """
    problem = selected.problem
    axes = problem.strata.axes
    member_of = {stage: name for name, own in problem.dynamics.scheme.stages for stage in own}
    members = [dict.fromkeys(map(member_of.__getitem__, own)) for own in selected.roles.strains]

    def levels_of(member: str) -> list[str]:
        picked = axes.picked(name_and_labels(member)[1])
        return [level for axis, level in picked.items() if axes[axis].is_transmitted]

    names = [", ".join(dict.fromkeys(x for y in own for x in levels_of(y))) for own in members]
    if not all(names) or len(set(names)) < len(names):
        names = [", ".join(own) for own in members]
    return {"strain": np.array(names, dtype=object)} if len(names) > 1 else {}


def _basic(selected: SelectedRun, critical: Sequence[str]) -> xr.Dataset:
    """A parameter that differs by place is changed everywhere by one factor."""
    problem = selected.problem
    own = problem.dynamics.parameter_values(selected.values, np)
    own = {name: value for name, value in own.items() if name not in problem.definitions}
    for name in critical:
        if name in problem.definitions:
            raise InputError(f"{name} is an expression of other parameters: ask for one of those")
    require_known("parameter", critical, own)
    uniform = {name: np.ptp(value) == 0 for name, value in own.items()}

    def changed(numbers: dict[str, Any]) -> Numbers:
        """`numbers` holds the value of each uniform parameter, and the factor of each other."""
        values, plain, by_cell = selected.values, {}, {}
        for name, number in numbers.items():
            if np.ndim(own[name]):
                shape = np.ones_like(own[name]) if uniform[name] else own[name]
                by_cell[f"parameters.{name}"] = number * shape
            else:
                plain[f"parameters.{name}"] = number
        # `own` has the varied places in it already.
        slots = {
            key: one._replace(weights=one.weights * (key not in by_cell))
            for key, one in values.slots.items()
        }
        return replace(values | plain, by_cell=values.by_cell | by_cell, slots=slots)

    numbers = {
        name: np.float64(np.max(value) if uniform[name] else 1) for name, value in own.items()
    }
    with_slopes = jax.jit(
        jax.value_and_grad(lambda at: selected.next_generation(changed(at)).basic_number())
    )
    number, slopes = with_slopes(numbers)
    if np.isnan(number):
        raise InputError(
            "there is no disease-free steady state, so R0 is not defined. Either infections are "
            "imported, or births and deaths do not balance."
        )

    def excess(name: str, value: float) -> float:
        """R0 − 1, or NaN where the value is not allowed."""
        trial = numbers | {name: np.float64(value)}
        with np.errstate(all="ignore"):
            rules = feasibility.rules(problem.dynamics, changed(trial), np)
            allowed = all(np.all(rule.holds) for rule in rules)
        return min(float(with_slopes(trial)[0]), 1e300) - 1 if allowed else np.nan

    value = np.array([numbers[name] for name in own])
    defined = 0 < number < np.inf
    slope = np.array([float(slopes[name]) if number < np.inf else np.nan for name in own])
    # Rounding leaves traces where a parameter has no effect at all.
    slope[(np.abs(slope * value) < 1e-12 * number) & (value != 0)] = 0
    variables = {
        "R0": ((), float(number)),
        "value": ("parameter", value),
        "is_factor": ("parameter", [not uniform[name] for name in own]),
        "derivative": ("parameter", slope),
        "elasticity": ("parameter", slope * value / (float(number) if defined else np.nan)),
        "critical": (
            "critical_parameter",
            [_root(partial(excess, n), numbers[n]) for n in critical],
        ),
    }
    names = {"parameter": list(own), "critical_parameter": list(critical)}
    coordinates = {dim: np.array(labels, dtype=object) for dim, labels in names.items()}
    return xr.Dataset(variables, coordinates, {"infected": ", ".join(selected.roles.infected)})


def _root(excess: Callable[[float], float], own: float) -> float:
    """The zero of `excess` nearest to `own` among the allowed values, or NaN."""
    points = list((own or 1) * SEARCHED)
    found = [excess(point) for point in points]
    # The zero may lie between the last value tried and the edge of what is allowed.
    for index in reversed(np.flatnonzero(np.diff(np.isnan(found)))):
        inside, outside = points[index : index + 2][:: -1 if np.isnan(found[index]) else 1]
        for _ in range(45):
            middle = (inside + outside) / 2
            inside, outside = (inside, middle) if np.isnan(excess(middle)) else (middle, outside)
        points.insert(index + 1, inside)
        found.insert(index + 1, excess(inside))
    crossings = np.flatnonzero(np.sign(found[:-1]) * np.sign(found[1:]) <= 0)
    roots = [brentq(excess, points[i], points[i + 1], xtol=1e-300, rtol=1e-12) for i in crossings]  # pyright: ignore[reportArgumentType]
    return min(map(float, roots), key=lambda root: abs(root - own), default=np.nan)  # pyright: ignore[reportArgumentType]


def along_a_run(choice: Choice) -> xr.Dataset:
    selected = SelectedRun(choice)
    problem = selected.problem
    results = engine_for(problem).compute(
        selected.varied, problem.streams(np.array([selected.run]))
    )
    if results.status[0] != Status.GOOD:
        raise ArithmeticError(f"the run failed: {Status(results.status[0]).name.lower()}")
    days = np.arange(problem.request.days + 1.0)
    states = [results.values[name] for name in problem.request.series]
    in_force = days_in_force(problem, results.values)
    measures = list(in_force.values())
    (numbers,) = along_runs(problem, selected.roles, selected.varied, states, measures)
    ill = [
        results.values[name][0].reshape(len(days), -1).sum(1) for name in selected.roles.infected
    ]
    variables: dict[str, Any] = {
        "Rt": ("time", numbers[:, 0]),
        "infected": ("time", np.sum(ill, 0)),
    }
    variables |= {f"under_{name}": ("time", holds[0]) for name, holds in in_force.items()}
    coordinates: dict[str, Any] = {"time": days.astype(int)}
    if strains := _strains(selected):
        variables["strain_Rt"] = ("time", "strain"), numbers[:, 1:]
        coordinates |= strains
    if start := problem.spec.day_zero:
        coordinates["date"] = (
            "time",
            (np.datetime64(start) + days.astype(int) * ONE_DAY).astype("datetime64[s]"),
        )
    return xr.Dataset(variables, coordinates, {"infected": ", ".join(selected.roles.infected)})
