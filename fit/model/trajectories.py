"""The curves of a fit's estimate and draws: compartments, observables, series and R_t."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ...engine.common.errors import InputError
from ...engine.jobs.runner import Stage
from ...engine.problem.compartmental import Problem
from ...engine.problem.outputs import STATE
from ...engine.scenario.infected import InfectedStates
from ...engine.scenario.scenario import Scenario
from ...engine.simulators.next_generation import along_runs, checked_infected_states, days_in_force
from ...kernels.compartmental.system import Request
from .posterior import FitModel, Posterior
from .simulator import Simulator

RT = "Rt"
BYTES_AT_ONCE = 64 << 20
# R_t takes a dense matrix as wide as the state for each day. These are the widths up to which it
# is found for the estimate, and for the draws too.
RT_STATE, RT_BAND_STATE = 1000, 60


def shown_outputs(model: FitModel) -> list[str]:
    """The compartments, the observables that can be added up as the data are, and the series."""
    disease = model.scenario.model
    names = list(disease.compartments)
    problem = model.simulator.problem
    for name, tree in disease.observables.items():
        if problem.expansion.indexer.can_be_summed(tree, problem.spec.output.sum_over):
            names.append(name)
    return list(dict.fromkeys([*names, *model.observation.names]))


def infected_states(model: FitModel) -> InfectedStates | None:
    """None if the fit gives no R_t, as for a model without infection, mixing or fixed residents."""
    problem = model.simulator.problem
    if _state_size(problem) <= RT_STATE and RT not in shown_outputs(model):
        with suppress(InputError):
            return checked_infected_states(problem)
    return None


def reproduction_numbers(
    simulator: Simulator,
    roles: InfectedStates,
    values: np.ndarray,
    states: Sequence[np.ndarray],
    in_force: Sequence[np.ndarray],
    has_estimate: bool,
) -> np.ndarray:
    """R_t by run and day, from each compartment's curve and the days under each measure.

    For a large state it is NaN, but in the first run if that is the estimate's.
    """
    problem = simulator.problem
    numbers = np.full(states[0].shape[:2], np.nan)
    wanted = len(values) if _state_size(problem) <= RT_BAND_STATE else int(has_estimate)
    if wanted:
        varied = simulator.columns(values[:wanted])
        states = [state[:wanted] for state in states]
        in_force = [holds[:wanted] for holds in in_force]
        numbers[:wanted] = along_runs(problem, roles, varied, states, in_force)[..., 0]
    return numbers


def simulate_curves(model: FitModel, values: np.ndarray, stage: Stage) -> dict[str, np.ndarray]:
    """By row of `values`, day and any cells. Row 0 must be the estimate."""
    names = shown_outputs(model)
    roles = infected_states(model)
    simulator, compartments = _simulator_of_curves(model, roles)
    problem = simulator.problem

    def compute(rows: np.ndarray) -> dict[str, np.ndarray]:
        results = simulator.run(values[rows], rows)
        curves = {name: results[name] for name in names}
        if roles:
            states = [results[name] for name in compartments]
            in_force = list(days_in_force(problem, results).values())
            curves[RT] = reproduction_numbers(
                simulator, roles, values[rows], states, in_force, has_estimate=rows[0] == 0
            )
        return curves

    return stage.map(len(values), max(1, BYTES_AT_ONCE // problem.bytes_per_run), compute)


def simulate_reports(posterior: Posterior, values: np.ndarray, stage: Stage) -> np.ndarray:
    """What is expected by row of `values` and observation. It shares the code of the curves."""
    model = posterior.model
    simulator, _ = _simulator_of_curves(model, infected_states(model))

    def compute(rows: np.ndarray) -> dict[str, np.ndarray]:
        outputs = simulator.run(values[rows], rows)
        return {"expected": posterior.expected_from(outputs, values[rows])}

    at_once = max(1, BYTES_AT_ONCE // simulator.problem.bytes_per_run)
    return stage.map(len(values), at_once, compute)["expected"]


def _simulator_of_curves(
    model: FitModel, roles: InfectedStates | None
) -> tuple[Simulator, list[str]]:
    """It also gives each state that R_t needs, under the names that come second."""
    dynamics = model.simulator.problem.dynamics
    compartments = [STATE + name for name in dynamics.scheme.compartments] if roles else []
    return model.simulator.with_outputs([*shown_outputs(model), *compartments]), compartments


def published_curves(model: FitModel) -> dict[str, np.ndarray]:
    """The curves of the model's own values, if they are a published fit of the same days."""
    problem = model.simulator.problem
    published = model.scenario.model.spec.published
    if not published or published.start != model.day_zero.item() or problem.strata.axes:
        return {}
    levels = [name for name, x in model.fit.series.items() if x.kind == "level" and not x.output]
    if not levels or problem.spec.traits.sites:
        return {}
    population = float(problem.fixed.get("population", 1))
    scenario = Scenario(model=model.scenario.model, population=population)
    simulator = Simulator(Problem(scenario, (), Request(problem.request.days, tuple(levels))), {})
    return {name: curve[0] for name, curve in simulator.run(np.zeros((1, 0))).items()}


def band(curves: np.ndarray, level: float) -> np.ndarray:
    """By end: the central interval over the first axis, of the runs that did not fail."""
    has_failed = np.isnan(curves).all(tuple(range(1, curves.ndim)))
    if has_failed.all():
        return np.full((2, *curves.shape[1:]), np.nan)
    with np.errstate(invalid="ignore"):
        return np.quantile(curves[~has_failed], central_quantiles(level), axis=0)


def central_quantiles(level: float) -> list[float]:
    return [(1 - level) / 2, (1 + level) / 2]


def _state_size(problem: Problem) -> int:
    return problem.strata.residents.size * len(problem.dynamics.scheme.compartments)
