"""The network engine: a person on each node of a graph."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...kernels.compartmental.outputs import summarised
from ...kernels.compartmental.steppers import RandomDay
from ...kernels.compartmental.system import Solution, State, Status
from ...kernels.individual import network_stepped
from ...kernels.individual.network_exact import NaturalHistory, outbreak, shortest_paths
from ...kernels.individual.network_stepped import Links
from ...kernels.individual.sites import Transition, placed
from ...kernels.primitives.random import bits, uniform
from ..common import hardware
from ..common.errors import InputError, located
from ..common.seeds import Use
from ..compiling.layout import BatchShape
from ..compiling.lone_kernel import LoneKernel
from ..expressions import expression
from ..graphs.graph import Graph
from ..problem import coarse_steps, feasibility
from ..problem.compartmental import Problem
from ..schema.engines import USUAL_STEPS
from .base import Engine, Results
from .monte_carlo import ON_SITES, RandomRuns, Run, as_counts, check_fixed_sites, drawing_layout
from .natural_history import natural_history_of

LINKS_PER_TILE = 1 << 16
EXACT_TILES = 16
EDGES_AT_ONCE = 1 << 21
# Beyond these, compiling takes more memory than the runs.
MOST_FUSED_EDGES = 1 << 21


class Settings(NamedTuple):
    nodes: int
    # None for stepped dynamics.
    history: NaturalHistory | None
    steps: int
    as_shares: bool
    by_degree: bool
    typed: tuple[str, ...]
    # Whether the shortest paths of an exact outbreak are a fused kernel.
    fuses_paths: bool


class NetworkEngine(Engine):
    def __init__(self, problem: Problem) -> None:
        check_fixed_sites(problem)
        self._sites, spec = problem.sites, problem.spec.network
        with located("network.node_types"):
            _check_types(problem)
        history, by_degree = natural_history_of(problem), spec.vaccination == "degree"
        settings = Settings(
            self._sites.size,
            history,
            spec.steps_per_day,
            spec.contact == "share",
            by_degree,
            self._sites.typed,
            fuses_paths=hardware.on_cpu()
            and problem.spec.backend != "xla"
            and 0 < self._sites.edges <= MOST_FUSED_EDGES,
        )
        self.method = "exact" if history else f"{spec.steps_per_day} steps a day"
        elements = self._sites.size + 2 * self._sites.edges
        self.layout = drawing_layout(
            problem, elements, LINKS_PER_TILE, EXACT_TILES if history else 1
        )
        self._runs, self._fresh = (
            RandomRuns(problem, _kernel, settings, self.layout),
            bool(spec.fresh),
        )
        if not self._fresh:
            self._runs.links = _links(self._sites.shared_graph)

    def warnings(self, varied: dict[str, np.ndarray]) -> list[str]:
        problem = self._runs.problem
        if self.method == "exact":
            given = problem.spec.network.steps_per_day != USUAL_STEPS
            return ["network.steps_per_day has no effect, since the dynamics are exact."] * given
        steps, cure = problem.spec.network.steps_per_day, "Raise network.steps_per_day."
        return [
            *coarse_steps.long_stays(problem, varied, steps, cure),
            *coarse_steps.missed_changes(problem, varied, 1, ON_SITES),
        ]

    def compute(self, varied: dict[str, np.ndarray], runs: np.ndarray) -> Results:
        if not self._fresh:
            return self._runs.compute(varied, runs)
        # A whole block of graphs may not fit in memory.
        parts, some_runs = [], max(1, EDGES_AT_ONCE // self._sites.edges)
        call = self.layout.holding(some_runs).runs
        step = call * max(1, some_runs // call)
        for first in range(0, len(runs), step):
            some = slice(first, first + step)
            links = _links(self._sites.graphs(runs[some]))
            parts.append(
                self._runs.compute({key: x[some] for key, x in varied.items()}, runs[some], links)
            )
        return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)


def _links(given: Graph) -> Links:
    a, b, weights = given.ends[..., 0], given.ends[..., 1], given.weights
    if not given.directed:
        a, b = np.concatenate([a, b], -1), np.concatenate([b, a], -1)
        weights = weights if weights is None else np.tile(weights, 2)
    return Links._make([a, b, weights])


def _check_types(problem: Problem) -> None:
    typed, dynamics = problem.sites.typed, problem.dynamics
    elsewhere = [
        *dynamics.contacts,
        *(tree for output in dynamics.outputs for tree in output.trees),
    ]
    elsewhere += [
        tree for _, tree in (*dynamics.definitions, *dynamics.timeline.jumps, *dynamics.computed)
    ]
    elsewhere += dynamics.start.trees
    elsewhere += [measure.watch for measure in dynamics.timeline.measures]
    for name in typed:
        if name not in dynamics.parameters:
            raise InputError(
                f"{name} has a value for each level, so it cannot have one by type too"
            )
        if any(name in expression.names(tree) for tree in elsewhere):
            raise InputError(f"{name} differs between nodes, so it may stand only in rates")
        if f"parameters.{name}" in problem.varied.values() or name in problem.spec.parameters:
            raise InputError(f"{name} is given here, so it cannot be set or swept as well")
    if problem.fixed.sites and typed and not problem.varied:
        columns = problem.fixed.sites.typed
        feasibility.check(Problem(problem.scenario, typed), columns)


def _kernel(run: Run, settings: Settings) -> Solution:
    equations, data, links = run.equations, run.equations.values.sites, run.links
    assert data and links
    strengths = links.strengths(settings.nodes, settings.as_shares)
    states = placed(run.key(Use.PLACEMENT), run.counts, settings.nodes, settings.by_degree)
    own = {}
    if settings.typed:
        random = uniform(bits(run.key(Use.KINDS), jnp.arange(settings.nodes)))
        types = (random[:, None] >= jnp.cumsum(data.shares)[None, :-1]).sum(1)
        own = {name: data.typed[name][types] for name in settings.typed}

    def usable(transitions: list[Transition]) -> Array:
        return jnp.all(
            jnp.stack([jnp.all((one.rate >= -1e-15) & (one.rate < 1e30)) for one in transitions])
        )

    def day(t: Array, state: State, states: Array, args: Any) -> tuple[State, Array, Array]:
        transitions = equations.transitions(t + 0.5, state, args.given(own))
        states, events = network_stepped.day(
            run.key(Use.DYNAMICS, t), states, transitions, links, strengths, settings.steps
        )
        return (
            equations.after(equations.at_dawn(state), as_counts(events)),
            states,
            usable(transitions),
        )

    if settings.history is None:
        return run.integrate(RandomDay(hidden=states, day=day))

    args, days = equations.settings((), ()), run.request.days
    transitions = equations.transitions(jnp.zeros(()), equations.start, args.given(own))
    alone = None
    if settings.fuses_paths:
        alone = LoneKernel(shortest_paths, BatchShape(1, 1, obstacle=""))
    daily = outbreak(
        run.key(Use.DYNAMICS), states, transitions, settings.history, links, strengths, days, alone
    )

    def on_day(t: Array, earlier: Array, events: Array) -> Any:
        dawn = equations.at_dawn(equations.after(equations.start, as_counts(earlier)))
        return equations.observe(t, equations.after(dawn, as_counts(events)), args)

    series = jax.vmap(on_day, (0, 1, 1))(
        jnp.arange(days + 1.0), jnp.cumsum(daily, 1) - daily, daily
    )
    status = jnp.where(usable(transitions), Status.GOOD, Status.NEGATIVE_RATE)
    return Solution(summarised(series, run.request), status.astype(jnp.int8), jnp.zeros(()))
