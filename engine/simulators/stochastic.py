"""The stochastic engine: whole people, well mixed or over zones and ages."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...kernels.compartmental import triggers
from ...kernels.compartmental.steppers import RandomDay
from ...kernels.compartmental.system import Request, Solution, State
from ...kernels.compartmental.time_loop import carry_on
from ...kernels.primitives import random
from ...kernels.primitives.loops import RUNS
from ...kernels.primitives.random import Key
from ...kernels.stochastic import chain_binomial, leaps, next_reaction
from ...kernels.stochastic.chain_binomial import Chain
from ..common.errors import InputError
from ..common.seeds import Use
from ..compiling.batching import tiled
from ..compiling.layout import fusable
from ..problem import coarse_steps
from ..problem.compartmental import Problem
from ..problem.dynamics import Dynamics
from ..problem.equations import Equations
from ..scenario.axes import ZONE
from .base import Engine, Results
from .feedback import feedback_of
from .monte_carlo import RandomRuns, Run, drawing_layout

CELLS_PER_TILE = 256
# Every lane of a vector waits for the one that draws longest.
VECTORS = 2
# Each person makes a few events, and a core takes some ten million a second.
MAX_EXACT_PEOPLE = 10**8

Days = Callable[[Run, int | None], RandomDay]


# A run between two days. By name: its compartments and counters, and the parts of its triggers.
RunState = dict[str, Any]
# The parts of a `Switch` that decide what it will do.
SWITCH_PARTS = ("called", "since", "next_on", "switches")


class Stretch(NamedTuple):
    """Runs at the end of some days."""

    state: RunState
    outputs: dict[str, Any]
    # By trigger: whether its measure holds.
    in_force: tuple[Any, ...]
    # False where a rate was negative or endless, or a trigger fired too often.
    usable: Any


class StochasticEngine(Engine):
    def __init__(self, problem: Problem) -> None:
        self.problem, spec = problem, problem.spec.stochastic
        self._steps = spec.steps
        days = _in_steps
        self.method = f"{spec.steps} steps a day" if spec.steps else "leaps of second order"
        if spec.method == "exact":
            days, self.method = _event_by_event, "exact"
            if problem.dynamics.is_noisy:
                raise InputError(
                    'stochastic.method = "exact" takes one event at a time, and `noise` makes many '
                    'at once. Use "auto".'
                )
            if problem.people > MAX_EXACT_PEOPLE:
                raise InputError(
                    f'stochastic.method = "exact" takes {MAX_EXACT_PEOPLE:,} people at most, and '
                    f'this has {problem.people:,.0f}. Use "auto".'
                )
        layout = drawing_layout(problem, problem.strata.residents.size, CELLS_PER_TILE)
        self.layout = fusable(layout, problem, VECTORS)
        self.runs = RandomRuns(problem, _whole_run, (days, spec.steps), self.layout)
        static = days, spec.steps, problem.dynamics, problem.request.max_waves, self.layout.burst
        self._onward = tiled(_onward, self.layout, *static)

    def empty_state(self, count: int) -> RunState:
        """Room for the states of `count` runs, from which they can begin on day 0."""
        dynamics = self.problem.dynamics
        cells = self.problem.strata.residents.shape if dynamics.dims else ()
        state = dict.fromkeys(_count_names(dynamics), np.zeros((count, *cells)))
        for measure in dynamics.timeline.measures:
            state |= dict.fromkeys(_switch_names(measure.name), np.zeros(count))
        return state

    def onward(
        self,
        varied: dict[str, np.ndarray],
        state: RunState,
        days: tuple[int, int],
        key: Key,
        runs: np.ndarray,
    ) -> Stretch:
        """Take runs on between two days. From day 0 they begin afresh, whatever their `state`,
        and so does any part of it that is NaN.

        Each draws its random numbers by `key` and its number in `runs`.
        """
        shared = self.problem.fixed, np.array(days, np.int32), key
        columns = self.problem.by_full_key(varied), np.asarray(runs, np.uint32), state
        return self._onward(shared, columns, len(runs))

    def compute(self, varied: dict[str, np.ndarray], runs: np.ndarray) -> Results:
        return self.runs.compute(varied, runs)

    def backend(self, varied: dict[str, np.ndarray]) -> str:
        return self.runs.call(varied, np.arange(1)).backend

    def warnings(self, varied: dict[str, np.ndarray]) -> list[str]:
        if not self._steps:
            return []
        cure = "Leave out stochastic.steps_per_day and method, and the steps follow the rates."
        return [
            *coarse_steps.long_stays(self.problem, varied, self._steps, cure),
            *coarse_steps.missed_changes(self.problem, varied, self._steps, cure),
        ]


def _chain(equations: Equations) -> Chain:
    names, dynamics = equations.compartments, equations.dynamics
    flows, system = dynamics.scheme.flows, equations.system()

    def settings(t: Array, at_dawn: Any) -> Any:
        if system.changes or system.next_change:
            return equations.settings_on(t, at_dawn.in_force)
        return at_dawn

    # All ages and levels of a zone share the noise of one declared flow.
    zones = dict(zip(dynamics.dims, equations.shape, strict=True)).get(ZONE, 1)
    by_zone = np.arange(zones, dtype=np.uint32).reshape([-1, *[1] * len(dynamics.dims)][:-1])

    def noise(t: Array, args: Any) -> dict[int, tuple[Array, np.ndarray]]:
        sizes = equations.noise_sizes(t, args)
        return {flow: (sd, flows[flow].declared * zones + by_zone) for flow, sd in sizes.items()}

    places = {name: place for place, name in enumerate(names)}
    return Chain(
        sources=[places[flow.source] if flow.source else None for flow in flows],
        # Those who arrive in another cell stay there for the rest of the step.
        targets=[places[x.target] if x.target and not x.arrival else None for x in flows],
        rates=equations.rates,
        after=equations.after,
        changes=system.changes,
        settings=settings,
        course=system.course,
        transfer=equations.transfer if dynamics.transfers else None,
        next_change=system.next_change,
        noise=noise if dynamics.is_noisy else None,
    )


def _whole_run(run: Run, settings: tuple[Days, int | None]) -> Solution:
    return run.integrate(settings[0](run, settings[1]))


def _count_names(dynamics: Dynamics) -> tuple[str, ...]:
    return (*dynamics.scheme.compartments, *dynamics.counters)


def _switch_names(trigger: str) -> list[str]:
    return [f"triggers.{trigger}.{part}" for part in SWITCH_PARTS]


def _onward(
    days: Days,
    steps: int | None,
    dynamics: Dynamics,
    max_waves: int,
    burst: int,
    shared: Any,
    own: Any,
) -> Stretch:
    """The exact method's clocks have no memory, so new ones may be drawn for each stretch."""
    fixed, (first, last), key = shared
    varied, number, given = own
    equations = Equations(dynamics, fixed | varied)
    run = Run(equations, Request(0, ()), random.child(key, number), burst, None)
    stepper = days(run, steps)
    system = run.system()
    end = last.astype(float)

    def resumed(name: str, afresh: Any) -> Array:
        is_new = (first == 0) | jnp.isnan(given[name])
        return jnp.where(is_new, afresh, given[name].astype(jnp.result_type(afresh)))

    def resumed_switch(trigger: triggers.Trigger) -> triggers.Switch:
        afresh = triggers.begin(trigger, max_waves, jnp.zeros(()))
        names = dict(zip(SWITCH_PARTS, _switch_names(trigger.name), strict=True))
        parts = {part: resumed(name, getattr(afresh, part)) for part, name in names.items()}
        return afresh._replace(**parts)

    def settings(t: Array, in_force: tuple[Array, ...] = ()) -> Any:
        return system.settings(tuple(t >= day for day in system.changes), in_force, t)

    def day(today: Array, carry: Any) -> Any:
        counts, hidden, was_usable = carry
        t = today.astype(float)
        counts, hidden, usable = stepper.day(t, counts, hidden, settings(t))
        return counts, hidden, was_usable & usable

    counts = tuple(map(resumed, _count_names(dynamics), system.start))
    switches = tuple(map(resumed_switch, system.triggers))
    if switches:
        ended = carry_on(system, stepper, (first.astype(float), end), counts, switches, RUNS, burst)
        counts = ended.state
        switches = ended.switches
        usable = ended.solved
    else:
        begun = counts, stepper.hidden, jnp.array(True)
        counts, _, usable = lax.fori_loop(first, last, day, begun)

    state = dict(zip(_count_names(dynamics), counts, strict=True))
    for trigger, switch in zip(system.triggers, switches, strict=True):
        usable &= ~triggers.overflowed(switch)
        for part, name in zip(SWITCH_PARTS, _switch_names(trigger.name), strict=True):
            state[name] = getattr(switch, part).astype(float)
    in_force = tuple(triggers.in_force(switch, end) for switch in switches)
    outputs = system.observe(end, counts, settings(end, in_force))
    return Stretch(state, outputs, in_force, usable)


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
