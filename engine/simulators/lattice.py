"""The lattice engine: a person on each site of a periodic square."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...kernels.compartmental.steppers import RandomDay
from ...kernels.compartmental.system import Outputs, Solution, State
from ...kernels.individual import lattice
from ...kernels.individual.sites import looked_up, placed
from ...kernels.primitives.indexing import put
from ..common import hardware
from ..common.errors import InputError
from ..common.seeds import Use
from ..expressions.expression import evaluate
from ..problem import coarse_steps
from ..problem.compartmental import Problem
from ..problem.dynamics import NEIGHBOURS
from .base import Engine, Results
from .monte_carlo import (
    ON_SITES,
    RandomRuns,
    Run,
    as_counts,
    check_fixed_sites,
    drawing_layout,
    states_of,
)

SITES_PER_TILE = 1 << 18


class Settings(NamedTuple):
    side: int
    stripe: int
    protected: tuple[int, ...]
    snapshots: tuple[int, ...]
    fenced: bool


class LatticeEngine(Engine):
    def __init__(self, problem: Problem) -> None:
        check_fixed_sites(problem)
        spec, size = problem.spec.lattice, problem.sites.size
        schedule = problem.spec.schedules.get(NEIGHBOURS)
        if schedule and (schedule.expression or schedule.shape != "steps"):
            raise InputError(
                f"schedules.{NEIGHBOURS}: it can only change in steps, from one disc to another"
            )
        settings = Settings(
            side=problem.spec.lattice_side,
            stripe=1 if spec.updates == "all_at_once" else min(spec.groups, size),
            protected=states_of(problem, [spec.keep_one] if spec.keep_one else []),
            snapshots=tuple(problem.coordinates["snapshot_day"].tolist()),
            fenced=hardware.fences(),
        )
        self.method = spec.updates
        self.layout = drawing_layout(problem, size, SITES_PER_TILE)
        self._runs = RandomRuns(problem, _kernel, settings, self.layout)

    def compute(self, varied: dict[str, np.ndarray], runs: np.ndarray) -> Results:
        return self._runs.compute(varied, runs)

    def warnings(self, varied: dict[str, np.ndarray]) -> list[str]:
        return coarse_steps.missed_changes(self._runs.problem, varied, 1, ON_SITES)


def _kernel(run: Run, settings: Settings) -> Solution:
    equations, size = run.equations, settings.side**2
    data, dynamics = equations.values.sites, equations.dynamics
    assert data and data.discs
    offsets = jnp.asarray(data.discs.offsets)
    kinds = None if data.reaches is None else (run.key(Use.KINDS), data.reaches, data.shares)

    def pictured(pictures: Array, sites: Array, t: Any) -> Array:
        if not settings.snapshots:
            return pictures
        # Days without a snapshot go to a spare last place.
        place = jnp.argmax(jnp.append(jnp.array(settings.snapshots) == t, True))
        return put(pictures, sites[:size], place)

    def day(t: Array, state: State, hidden: Any, args: Any) -> tuple[State, Any, Array]:
        reach = jnp.asarray(
            evaluate(dynamics.timeline.applied(NEIGHBOURS), args.names, jnp), jnp.int32
        )
        geometry = lattice.Geometry(settings.side, settings.stripe, offsets, reach, kinds)
        counts = [state[index] for index in settings.protected]
        kept = (settings.protected, jnp.stack(counts).sum()) if counts else None
        transitions = equations.transitions(t + 0.5, state, args)
        sites, events, possible = lattice.day(
            run.key(Use.DYNAMICS, t),
            hidden[0],
            transitions,
            geometry,
            settings.fenced,
            kept,
            run.burst,
        )
        state = equations.after(equations.at_dawn(state), as_counts(events))
        return state, (sites, pictured(hidden[1], sites, t + 1)), possible

    def snapshots(hidden: Any) -> Outputs:
        if not settings.snapshots:
            return {}
        # Stages and levels show as their compartment, and immune sites as one past the last.
        names = dict(dynamics.scheme.members)
        declared = [
            code for code, name in enumerate(names) for _ in dynamics.scheme.states_of(name)
        ]
        beyond = len(names)
        codes = beyond + looked_up(
            {state: jnp.int8(code - beyond) for state, code in enumerate(declared)}, hidden[1][:-1]
        )
        return {"snapshot": codes.reshape(-1, settings.side, settings.side)}

    sites = lattice.padded(placed(run.key(Use.PLACEMENT), run.counts, size), settings.stripe)
    blank = jnp.zeros((len(settings.snapshots) + 1, size if settings.snapshots else 0), jnp.int8)
    return run.integrate(
        RandomDay(hidden=(sites, pictured(blank, sites, 0)), day=day, extras=snapshots)
    )
