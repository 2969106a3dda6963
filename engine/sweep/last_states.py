"""Stochastic runs that go on from where a fit's particle filter ended."""

from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from ...kernels.compartmental.system import Status
from ..common.errors import InputError
from ..problem.compartmental import Problem
from ..simulators.base import Engine, Results
from ..simulators.stochastic import RunState, StochasticEngine

if TYPE_CHECKING:
    import xarray as xr

# Among a run's varied values: the number of its state.
PATH = "fit:path"


class LastStates(NamedTuple):
    day: int
    # By name: by path and cell.
    state: dict[str, np.ndarray]
    # By path: the number of the draw whose values it had.
    draw: np.ndarray

    @classmethod
    def of(cls, fit: "xr.Dataset", count: int) -> Self:
        """So many of the stored paths, evenly spaced."""
        stored = fit.sizes["path"]
        if count > stored:
            raise InputError(f"it holds the last states of {stored:,} draws, not {count:,}")
        paths = np.arange(count) * stored // count
        by_name = fit["basis_state"].values[paths].swapaxes(0, 1)
        state = dict(zip(fit["state"].values.tolist(), by_name, strict=True))
        return cls(fit.sizes["path_day"] - 1, state, fit["basis_path_draw"].values[paths])


class FromLastStates(Engine):
    """Its results begin on the fit's last day, and so do their peaks."""

    def __init__(self, problem: Problem, last: LastStates) -> None:
        self._problem, self._last = problem, last
        self._engine = StochasticEngine(problem)
        self.layout = self._engine.layout
        self.method = f"{self._engine.method}, from the filter's last states"
        if problem.request.days <= last.day:
            raise InputError(f"days: the runs go on from day {last.day:,}, so it must be later")
        compartments = problem.dynamics.scheme.compartments
        cells = {last.state[x].shape[1] if x in last.state else 0 for x in compartments}
        if cells != {problem.strata.residents.size}:
            raise InputError(
                "the runs go on from the fit's last states, so they need its compartments, stages "
                'and cells. To run from day 0 instead, set engine = "ode".'
            )
        problem.coordinates["time"] = np.arange(last.day, problem.request.days + 1)

    def warnings(self, varied: dict[str, np.ndarray]) -> list[str]:
        warnings = self._engine.warnings(varied)
        afresh = [x for x in self._problem.dynamics.counters if x not in self._last.state]
        if afresh:
            warnings.append(
                f"The fit did not count {', '.join(afresh)}, so here that counts from its last "
                f"day, day {self._last.day:,}."
            )
        return warnings

    def backend(self, varied: dict[str, np.ndarray]) -> str:
        return self._engine.backend(varied)

    def compute(self, varied: dict[str, np.ndarray], runs: np.ndarray) -> Results:
        problem, first = self._problem, self._last.day
        state = self._first_state(varied[PATH])
        stretches = []
        # The engine joins it with the run's number and the day.
        key = np.random.SeedSequence(problem.spec.seed).generate_state(2)
        for day in range(first, problem.request.days + 1):
            stretch = self._engine.onward(varied, state, (max(day - 1, first), day), (*key,), runs)
            state = stretch.state
            stretches.append(stretch._replace(state={}))

        request, values = problem.request, {}
        for name in request.names:
            curve = np.stack([stretch.outputs[name] for stretch in stretches], 1)
            forms = {name: curve, f"final_{name}": curve[:, -1]}
            forms[f"peak_{name}"] = np.fmax.reduce(curve, 1)
            forms[f"peak_day_{name}"] = first + np.nan_to_num(curve, nan=-np.inf).argmax(1)
            values |= {x: own.astype(float) for x, own in forms.items() if x in problem.variables}
        for number, name in enumerate(problem.spec.triggers):
            in_force = np.stack([stretch.in_force[number] for stretch in stretches], 1)
            values |= _of_trigger(name, in_force, first, request.max_waves)
        is_usable = np.all([stretch.usable for stretch in stretches], 0)
        status = np.where(is_usable, Status.GOOD, Status.NEGATIVE_RATE)
        return Results(values, status.astype(np.int8))

    def _first_state(self, paths: np.ndarray) -> RunState:
        state = self._engine.empty_state(len(paths))
        for name, room in state.items():
            if name in self._last.state:
                state[name] = self._last.state[name][paths, : room[0].size].reshape(room.shape)
            elif name.startswith("triggers."):
                state[name] = np.full(room.shape, np.nan)
        return state


def _of_trigger(
    name: str, in_force: np.ndarray, first: int, most_waves: int
) -> dict[str, np.ndarray]:
    """From whether its measure holds, by run and day."""
    switches = np.diff(in_force.astype(int), prepend=0)
    values = {
        f"waves_{name}": (switches == 1).sum(1),
        f"days_under_{name}": in_force[:, :-1].sum(1),
    }
    for form, sign in (("on", 1), ("off", -1)):
        days = np.full((len(in_force), most_waves), np.nan)
        runs, places = np.nonzero(switches == sign)
        waves = (switches == sign).cumsum(1)[runs, places] - 1
        is_kept = waves < most_waves
        days[runs[is_kept], waves[is_kept]] = first + places[is_kept]
        values[f"{form}_day_{name}"] = days
    return {key: own.astype(float) for key, own in values.items()}
