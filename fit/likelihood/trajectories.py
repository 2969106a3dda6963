"""The runs of a fit's estimate and draws, by the scenario's own engine."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ...engine.common import hardware
from ...engine.common.errors import InputError
from ...engine.problem.compartmental import Problem
from ...engine.scenario.expression import is_weighted_sum
from ...engine.scenario.scenario import Scenario
from ...engine.simulators.next_generation import along_runs, checked_infected_states
from ...engine.simulators.registry import engine_for
from ...kernels.compartmental.system import Request, Status
from .problem import Fittable

RT = "Rt"
BYTES_AT_ONCE = 64 << 20
# R_t takes a dense matrix as wide as the state for each day: the widths up to which it is found
# for the estimate, and for the draws too.
RT_STATE, RT_BAND_STATE = 1000, 60


def run_all(problem: Problem, values: np.ndarray) -> dict[str, np.ndarray]:
    """Each output by row of `values`, day and cell. NaN where a run fails."""
    varied = dict(zip(problem.varied, values.T, strict=True))
    curves, status = engine_for(problem).compute(varied, np.arange(len(values)))
    for curve in curves.values():
        curve[status != Status.GOOD] = np.nan
    return curves


def shown(fittable: Fittable) -> list[str]:
    """The compartments, the observables that can be added up as the data are, and the series."""
    fitted, model = fittable.problem, fittable.scenario.model
    observables = [
        name
        for name, tree in model.observables.items()
        if not fitted.dynamics.summed or is_weighted_sum(tree, set(model.outputs))
    ]
    return list(dict.fromkeys([*model.compartments, *observables, *fitted.request.series]))


def as_reported(
    fittable: Fittable, curves: dict[str, np.ndarray], values: np.ndarray
) -> dict[str, np.ndarray]:
    """The observed series after their delays and weekday patterns."""
    names = list(fittable.fit.series)
    return dict(zip(names, fittable.reporting([curves[x] for x in names], values), strict=True))


def curves_of(fittable: Fittable, values: np.ndarray) -> dict[str, np.ndarray]:
    """The compartments, observables, observed series and R_t. Row 0 must be the estimate."""
    fitted, names = fittable.problem, shown(fittable)
    summed = tuple(2 + axis for axis in fitted.dynamics.summed)
    stages, roles = fitted.dynamics.scheme.compartments, None
    state = fitted.strata.residents.size * len(stages)
    # A model without infection, or with migration, has no R_t.
    with suppress(InputError):
        roles = checked_infected_states(fitted) if state <= RT_STATE and RT not in names else None
    request = Request(
        fitted.request.days, tuple(dict.fromkeys([*names, *(stages if roles else ())]))
    )
    by_cell = fitted.scenario.replace({"output": {}})
    problem = Problem(by_cell, fitted.varied, request, fittable.derived, fittable.inputs)

    def of_rows(rows: np.ndarray) -> dict[str, np.ndarray]:
        curves = run_all(problem, values[rows])
        found = {name: curves[name].sum(summed) for name in names}
        if roles:
            found[RT] = np.full((len(rows), request.days + 1), np.nan)
            if wanted := len(rows) if state <= RT_BAND_STATE else int(rows[0] == 0):
                varied = fittable.unknowns.columns(values[rows[:wanted]])
                states = [curves[name][:wanted] for name in stages]
                found[RT][:wanted] = along_runs(problem, roles, varied, states)[..., 0]
        return found

    shares = -(-len(values) * problem.bytes_per_run // BYTES_AT_ONCE)
    parts = hardware.in_threads(
        of_rows, np.array_split(np.arange(len(values)), min(shares, len(values)))
    )
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def published_curves(fittable: Fittable, day_zero: np.datetime64) -> dict[str, np.ndarray]:
    """The curves of the model's own values, if they are a published fit of the same days."""
    scenario, fitted = fittable.scenario, fittable.problem
    published = scenario.model.spec.published
    levels = [n for n, one in fittable.fit.series.items() if one.kind == "level" and not one.output]
    if not (published and published.start == day_zero.item() and levels) or fitted.dynamics.dims:
        return {}
    own = Scenario(model=scenario.model, population=float(fitted.fixed.get("population", 1)))
    problem = Problem(own, (), Request(fitted.request.days, tuple(levels)))
    return {name: curve[0] for name, curve in run_all(problem, np.zeros((1, 0))).items()}


def band(curves: np.ndarray, ends: Sequence[float]) -> np.ndarray:
    """Quantiles over the first axis, of the runs that did not fail."""
    good = curves[~np.isnan(curves).all(tuple(range(1, curves.ndim)))]
    if not len(good):
        return np.full((len(ends), *curves.shape[1:]), np.nan)
    with np.errstate(invalid="ignore"):
        return np.quantile(good, ends, axis=0)
