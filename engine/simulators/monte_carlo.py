"""What the engines that draw whole people share."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...kernels.compartmental.steppers import RandomDay
from ...kernels.compartmental.system import Request, Solution, State, System
from ...kernels.compartmental.time_loop import integrate
from ...kernels.individual.network_stepped import Links
from ...kernels.individual.sites import IMMUNE
from ...kernels.primitives import random
from ...kernels.primitives.loops import RUNS
from ...kernels.primitives.random import Key
from ..common import hardware
from ..common.errors import InputError
from ..common.seeds import Use, run_keys
from ..compiling.batching import Call, as_floats, tiled
from ..compiling.layout import CPU_WIDTH, BatchShape, gpu_layout
from ..problem.compartmental import Problem
from ..problem.dynamics import Dynamics
from ..problem.equations import Equations
from .base import Results

ON_SITES = "Let it change from day to day, or use the stochastic engine."


class Run(NamedTuple):
    """One run, inside a kernel."""

    equations: Equations
    request: Request
    root: Key
    burst: int
    # On a network, its graph.
    links: Links | None

    def key(self, use: Use, day: Array | None = None) -> Key:
        key = random.child(self.root, use)
        return key if day is None else random.child(key, day)

    @property
    def counts(self) -> State:
        return self.equations.start[: len(self.equations.compartments)]

    def integrate(self, stepper: RandomDay) -> Solution:
        return integrate(self.system(), stepper, self.request, 0.0, 1, RUNS, self.burst)

    def system(self) -> System:
        system = self.equations.system()
        if not self.equations.dynamics.transfers:
            return system
        return system._replace(start=self.equations.random_start(self.key(Use.PLACEMENT)))


class RandomRuns:
    """Calls `kernel(run, settings)` for batches of runs. `settings` is compiled in."""

    def __init__(
        self,
        problem: Problem,
        kernel: Callable[..., Solution],
        settings: Hashable,
        layout: BatchShape,
    ) -> None:
        self.problem, self.layout = problem, layout
        # The graph that all runs share, if there is one.
        self.links: Links | None = None
        self._static = kernel, settings, problem.dynamics, problem.request, layout.burst

    def compute(
        self,
        varied: dict[str, np.ndarray],
        runs: np.ndarray,
        links: Links | None = None,
    ) -> Results:
        """`links` hold a graph for each run."""
        return Results.of(self.call(varied, runs, links)(len(runs)))

    def call(
        self, varied: dict[str, np.ndarray], runs: np.ndarray, links: Links | None = None
    ) -> Call:
        key = run_keys(self.problem.spec.seed, runs)
        columns = as_floats(self.problem.by_full_key(varied)), key, links
        kernel = tiled(_one_run, self.layout, *self._static)
        return Call(kernel, (self.problem.fixed, self.links), columns)


def _one_run(
    kernel: Callable[..., Solution],
    settings: Hashable,
    dynamics: Dynamics,
    request: Request,
    burst: int,
    shared: Any,
    own: Any,
) -> Solution:
    (fixed, shared_links), (varied, key, links) = shared, own
    run = Run(Equations(dynamics, fixed | varied), request, key, burst, links or shared_links)
    return kernel(run, settings)


def drawing_layout(problem: Problem, elements: int, per_tile: int, tiles: int = 1) -> BatchShape:
    """On a CPU, a tile holds about `per_tile` elements, of which each run has `elements`."""
    size = 64 * elements + problem.bytes_per_run
    if not hardware.on_cpu():
        return gpu_layout(size, elements)
    width = int(np.clip(min(per_tile // elements, (64 << 20) // size), 1, CPU_WIDTH))
    return BatchShape(
        int(
            np.clip(
                (16 << 20) // (width * problem.bytes_per_run), 1, tiles * width // CPU_WIDTH or 1
            )
        ),
        width,
    )


def check_fixed_sites(problem: Problem) -> None:
    """Refuse what has no meaning when each person is a site."""
    engine, scheme = problem.spec.engine, problem.dynamics.scheme
    for flow in scheme.flows:
        if flow.people is not None:
            raise InputError(
                f"{flow.label}: the {engine} engine cannot honour `count`; the stochastic one can"
            )
        if flow.noise:
            raise InputError(
                f"{flow.label}: the {engine} engine cannot honour `noise`, since its sites change "
                "at times of their own, and share no step; the stochastic one can"
            )
        if not (flow.source and flow.target):
            raise InputError(
                f"{flow.label}: the {engine} engine has a fixed number of sites, so it cannot "
                "honour births and deaths. Use the stochastic engine."
            )
    if len(scheme.compartments) >= IMMUNE:
        raise InputError(
            f"the {engine} engine takes {IMMUNE - 1} compartments at most, with levels and stages"
        )


def states_of(problem: Problem, names: list[str]) -> tuple[int, ...]:
    """The states of these declared compartments and their stages."""
    scheme = problem.dynamics.scheme
    return tuple(
        scheme.compartments.index(stage) for name in names for stage in scheme.states_of(name)
    )


def as_counts(events: Array) -> State:
    return tuple(events.astype(jnp.float64))
