"""The stochastic engine: whole people, well mixed or over zones and ages."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...kernels.compartmental import chain_binomial, leaps, next_reaction
from ...kernels.compartmental.chain_binomial import Chain
from ...kernels.compartmental.steppers import RandomDay
from ...kernels.compartmental.system import Request, Solution, State
from ...kernels.primitives import random
from ...kernels.primitives.random import Key
from ..common.errors import InputError
from ..common.seeds import Use
from ..problem import coarse_steps
from ..problem.compartmental import Problem
from ..problem.dynamics import Dynamics
from ..problem.equations import Equations
from ..problem.feedback import feedback_of
from .base import Engine, Results
from .batching import tiled
from .layout import fusable
from .monte_carlo import RandomRuns, Run, drawing_layout

CELLS_PER_TILE = 256
# Every lane of a vector waits for the one that draws longest.
VECTORS = 2
# Each person makes a few events, and a core takes some ten million a second.
MAX_EXACT_PEOPLE = 10**8

Days = Callable[[Run, int | None], RandomDay]


class Stretch(NamedTuple):
    """Runs at the end of some days."""

    state: Any
    outputs: dict[str, Any]
    # False where a rate was negative or endless.
    usable: Any


class StochasticEngine(Engine):
    def __init__(self, problem: Problem) -> None:
        self.problem, spec = problem, problem.spec.stochastic
        self._steps = spec.steps
        days = _in_steps
        self.method = f"{spec.steps} steps a day" if spec.steps else "leaps of second order"
        if spec.method == "exact":
            days, self.method = _event_by_event, "exact"
            if problem.people > MAX_EXACT_PEOPLE:
                raise InputError(
                    f'stochastic.method = "exact" takes {MAX_EXACT_PEOPLE:,} people at most, and '
                    f'this has {problem.people:,.0f}. Use "auto".'
                )
        layout = drawing_layout(problem, problem.strata.residents.size, CELLS_PER_TILE)
        self.layout = fusable(layout, problem, VECTORS)
        self.runs = RandomRuns(problem, _whole_run, (days, spec.steps), self.layout)
        static = days, spec.steps, problem.dynamics, self.layout.burst
        self._onward = tiled(_onward, self.layout, *static)

    def onward(
        self, varied: dict[str, np.ndarray], state: Any, days: tuple[int, int], key: Key, count: int
    ) -> Stretch:
        """Take `count` runs on between two days. From day 0 they begin afresh, with no `state`."""
        problem, dynamics = self.problem, self.problem.dynamics
        if not days[0]:
            size = len(dynamics.scheme.compartments) + len(dynamics.counters)
            shape = problem.strata.residents.shape if dynamics.dims else ()
            state = (np.zeros((count, *shape)),) * size
        columns = problem.by_full_key(varied), np.arange(count, dtype=np.uint32), state
        return self._onward((problem.fixed, np.array(days, np.int32), key), columns, count)

    def compute(self, varied: dict[str, np.ndarray], runs: np.ndarray) -> Results:
        return self.runs.compute(varied, runs)

    def backend(self, varied: dict[str, np.ndarray]) -> str:
        return self.runs.call(varied, np.arange(1)).backend

    def cautions(self, varied: dict[str, np.ndarray]) -> list[str]:
        if not self._steps:
            return []
        cure = "Leave out stochastic.steps_per_day and method, and the steps follow the rates."
        return [
            *coarse_steps.long_stays(self.problem, varied, self._steps, cure),
            *coarse_steps.missed_changes(self.problem, varied, self._steps, cure),
        ]


def _chain(equations: Equations) -> Chain:
    names, dynamics = equations.compartments, equations.dynamics
    system = equations.system()

    def settings(t: Array, at_dawn: Any) -> Any:
        return equations.settings_on(t, at_dawn.in_force) if system.changes else at_dawn

    return Chain(
        [names.index(flow.source) if flow.source else None for flow in dynamics.scheme.flows],
        # Those who age arrive in another cell, and stay there for the rest of the step.
        [names.index(x.target) if x.target and not x.ages else None for x in dynamics.scheme.flows],
        equations.rates,
        equations.after,
        system.changes,
        settings,
        system.course,
        equations.transfer if dynamics.transfers else None,
    )


def _whole_run(run: Run, settings: tuple[Days, int | None]) -> Solution:
    return run.integrate(settings[0](run, settings[1]))


def _onward(
    days: Days, steps: int | None, dynamics: Dynamics, burst: int, shared: Any, own: Any
) -> Stretch:
    """The exact method's clocks have no memory, so new ones may be drawn for each stretch."""
    (fixed, (first, last), key), (varied, number, state) = shared, own
    equations = Equations(dynamics, fixed | varied)
    run = Run(equations, Request(0, ()), random.child(key, number), burst, None)
    stepper, system = days(run, steps), run.system()

    def settings(t: Array) -> Any:
        return system.settings(tuple(t >= day for day in system.changes), (), t)

    def day(today: Array, carry: Any) -> Any:
        t = today.astype(float)
        state, hidden, usable = stepper.day(t, carry[0], carry[1], settings(t))
        return state, hidden, carry[2] & usable

    state = tuple(jnp.where(first == 0, *pair) for pair in zip(system.start, state, strict=True))
    state, _, usable = lax.fori_loop(first, last, day, (state, stepper.hidden, jnp.array(True)))
    end = last.astype(float)
    return Stretch(state, system.observe(end, state, settings(end)), usable)


def _in_steps(run: Run, steps: int | None) -> RandomDay:
    """Its hidden state says whether the run is still usable."""
    chain = _chain(run.equations)
    feedback = feedback_of(run.equations.dynamics)

    def day(t: Array, state: State, usable: Array, args: Any) -> tuple[State, Array, Array]:
        key = run.key(Use.DYNAMICS, t)
        state = run.equations.at_dawn(state)
        if steps:
            state, usable = chain_binomial.day_in_equal_steps(key, chain, t, state, args, steps)
        else:
            state, usable = leaps.day(key, chain, feedback, t, state, args, usable, run.burst)
        return state, usable, usable

    return RandomDay(hidden=jnp.array(True), day=day)


def _event_by_event(run: Run, steps: int | None) -> RandomDay:
    """Its hidden state is the clocks, and whether the run is still usable."""
    equations, chain, key = run.equations, _chain(run.equations), run.key(Use.DYNAMICS)
    timed = equations.dynamics.mentions_time or bool(equations.dynamics.counted)

    def day(t: Array, state: State, hidden: Any, args: Any) -> tuple[State, Any, Array]:
        clocks, usable = hidden
        state, clocks, usable = next_reaction.day(
            key, chain, t, equations.at_dawn(state), clocks, args, timed, usable, run.burst
        )
        return state, (clocks, usable), usable

    clocks = next_reaction.clocks(key, len(chain.sources), equations.shape)
    return RandomDay(hidden=(clocks, jnp.array(True)), day=day)
