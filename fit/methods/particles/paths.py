"""Paths drawn given the reports. A free run may die out or come late; these follow the data."""

from typing import Any

import numpy as np

from ....engine.jobs.parts import Arrays
from ....engine.jobs.runner import Stage
from ...model.posterior import Posterior
from ...model.trajectories import RT, infected_states, reproduction_numbers, shown_outputs
from ..inference import Paths
from .filter import ParticleFilter
from .swarm import Streams, Swarm

PATHS = 200
# Among a stage's arrays, those of the last state have this in front.
STATE = "state:"


def draw_paths(
    posterior: Posterior,
    draws: np.ndarray,
    scales: np.ndarray,
    particles: int,
    seed: Any,
    stage: Stage,
) -> Paths:
    """One for each of up to PATHS of the `draws`, which are evenly spaced."""
    count = min(len(draws), PATHS)
    chosen = np.arange(count) * len(draws) // count
    names = shown_outputs(posterior.model)
    simulator = posterior.simulator.with_outputs(names)
    particle_filter = ParticleFilter(posterior, simulator)
    roles = infected_states(posterior.model)

    def compute(rows: np.ndarray, streams: Streams) -> Arrays:
        values = draws[chosen[rows]]
        swarm = Swarm(values[:, None], scales[chosen[rows], None])
        path = particle_filter.trace(swarm, particles, streams, posterior.data.span)
        arrays = {name: path.outputs[name] for name in names}
        for name, by_day in path.state.items():
            arrays[STATE + name] = by_day[:, particle_filter.last_report]
        if roles:
            states = [path.state[name] for name in simulator.problem.dynamics.scheme.compartments]
            arrays[RT] = reproduction_numbers(
                simulator, roles, values, states, path.in_force, has_estimate=rows[0] == 0
            )
        return arrays

    arrays = particle_filter.in_batches(compute, count, particles, seed, stage, keeps_days=True)
    return Paths(
        draw=chosen,
        curves={name: array for name, array in arrays.items() if not name.startswith(STATE)},
        day=particle_filter.last_report,
        state={x.removeprefix(STATE): array for x, array in arrays.items() if x.startswith(STATE)},
    )
