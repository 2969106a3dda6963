"""The stochastic engine: whole people, well mixed or over zones and ages."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...kernels.compartmental.chain_binomial import drawn_events
from ...kernels.compartmental.steppers import RandomDay
from ...kernels.compartmental.system import Solution, State
from ...kernels.primitives import random
from ..common.seeds import Use
from ..problem.compartmental import Problem
from .base import Engine, Results
from .monte_carlo import RandomRuns, Run, drawing_layout

CELLS_PER_TILE = 256


class StochasticEngine(Engine):
    def __init__(self, problem: Problem) -> None:
        self.layout = drawing_layout(problem, problem.strata.residents.size, CELLS_PER_TILE)
        self._runs = RandomRuns(
            problem, _kernel, problem.spec.stochastic.steps_per_day, self.layout
        )

    def compute(self, varied: dict[str, np.ndarray], runs: np.ndarray) -> Results:
        return self._runs.compute(varied, runs)


def _kernel(run: Run, steps: int) -> Solution:
    equations = run.equations
    names, flows = equations.compartments, equations.dynamics.scheme.flows
    sources = [names.index(flow.source) if flow.source else None for flow in flows]

    def day(t: Array, state: State, hidden: Any, args: Any) -> tuple[State, Any, Array]:
        key = run.key(Use.DYNAMICS, t)

        def step(number: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state, finite = carry
            rates = equations.rates(t + (number + 0.5) / steps, state, args)
            finite &= jnp.all(jnp.isfinite(jnp.stack(rates)))
            rates = [jnp.where(finite, rate, 0) for rate in rates]
            events = drawn_events(random.child(key, number), state, sources, rates, 1 / steps)
            return equations.after(state, events), finite

        state, finite = lax.fori_loop(0, steps, step, (equations.at_dawn(state), jnp.array(True)))
        return state, hidden, finite

    return run.integrate(RandomDay(hidden=(), day=day))
