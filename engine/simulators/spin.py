"""The spin engine: Ising and Potts spins on a graph, by Monte Carlo or in the mean field."""

from typing import Any

import jax
import numpy as np
from jax import Array

from ...kernels.compartmental.system import Status
from ...kernels.individual import spin_mean_field, spin_monte_carlo
from ...kernels.primitives.random import Key
from ..common import hardware
from ..common.seeds import run_keys
from ..compiling.batching import as_floats, tiled
from ..compiling.layout import BatchShape, gpu_layout
from ..problem.spin import SpinProblem
from .base import Engine, Results

# The runs that fill a CPU's vector of 32-bit numbers. On links, fetching a row of neighbours costs
# so much more than adding it up that twice as many runs take no longer.
CPU_LANES, LINKED_CPU_LANES = 16, 32


class SpinEngine(Engine):
    def __init__(self, problem: SpinProblem) -> None:
        self.problem, spin = problem, problem.spin
        self.method = spin.method
        # One site of each run changes at a time, at the least, so only the runs fill a GPU.
        size = 32 * problem.states * problem.sites.size
        on_links = spin.method == "monte_carlo" and problem.sites.expected_degrees is None
        lanes = LINKED_CPU_LANES if on_links else CPU_LANES
        self.layout = BatchShape(1, lanes) if hardware.on_cpu() else gpu_layout(size, 1)
        if spin.method == "mean_field":
            self._shared: Any = problem.classes()
            sites = self._shared
            self._bonds = sites.share @ (sites.degree * sites.strength)
            self._bonds = float(self._bonds**2 / (sites.share @ sites.degree) / 2)
            self._strength = float(sites.share @ sites.strength)
            return
        degrees, strengths = problem.sites.expected_degrees, problem.strengths
        self._depths: tuple[int, ...] = ()
        if degrees is None:
            from ..graphs.colouring import chunked

            links, strengths = chunked(problem.sites.shared_graph, strengths)
            self._depths = tuple(int(np.diff(part.starts).max()) for part in links)
            bonds = sum(np.sum(part.weights, dtype=float) for part in links) / 2
        else:
            links = (degrees * strengths / np.sqrt(degrees.sum())).astype(np.float32)
            bonds = (links.sum(dtype=float) ** 2 - np.sum(links.astype(float) ** 2)) / 2
        burn_in = spin.sweeps // 4 if spin.burn_in is None else spin.burn_in
        counts = tuple(map(np.int32, (spin.start == "random", burn_in, spin.sweeps)))
        self._shared = links, strengths.astype(np.float32), bonds, counts
        self._bonds, self._strength = bonds / problem.people, problem.strengths.mean()

    def compute(self, varied: dict[str, np.ndarray], runs: np.ndarray) -> Results:
        problem, heat = self.problem, self.problem.heat(varied, len(runs))
        is_mean_field = problem.spin.method == "mean_field"
        field = np.abs(heat["H"]) if is_mean_field else heat["H"]
        # Since σσ′ = 2δ − 1, Ising spins are Potts spins with twice the J and H.
        scale = 2 if problem.is_ising else 1
        columns = {"T": heat["T"], "J": scale * heat["J"], "H": scale * field}
        values = (self._mean_field if is_mean_field else self._monte_carlo)(columns, runs)
        values["energy"] += problem.is_ising * (heat["J"] * self._bonds + field * self._strength)
        finite = np.isfinite(values["energy"] + values["heat_capacity"])
        return Results(values, np.where(finite, Status.GOOD, Status.OVERFLOW).astype(np.int8))

    def _mean_field(
        self, columns: dict[str, np.ndarray], runs: np.ndarray
    ) -> dict[str, np.ndarray]:
        kernel = tiled(_solved, self.layout, self.problem.states)
        return kernel(self._shared, as_floats(columns), len(runs))

    def _monte_carlo(
        self, columns: dict[str, np.ndarray], runs: np.ndarray
    ) -> dict[str, np.ndarray]:
        problem, layout, size = self.problem, self.layout, self.problem.people
        static = (
            problem.states,
            hardware.fences(),
            layout.compiled_in((self._shared[-1], self._depths)),
        )
        kernel = tiled(_sampled, layout, *static, whole_tile=True)
        own = (
            spin_monte_carlo.Heat._make(as_floats(columns).values()),
            run_keys(problem.spec.seed, runs),
        )
        m, m2, m4, energy, energy2, origin = kernel(self._shared, own, len(runs))
        with np.errstate(all="ignore"):
            return {
                "order": m / size,
                "energy": (origin + energy) / size,
                "susceptibility": np.maximum(m2 - m**2, 0) / (size * columns["T"]),
                "heat_capacity": np.maximum(energy2 - energy**2, 0) / (size * columns["T"] ** 2),
                "binder": 1 - m4 / (3 * m2**2),
            }


def _solved(states: int, sites: spin_mean_field.Classes, own: dict[str, Array]) -> dict[str, Array]:
    return spin_mean_field.solve(sites, states, own["T"], own["J"], own["H"])


def _sampled(
    states: int, fenced: bool, trips: Any, shared: Any, own: tuple[spin_monte_carlo.Heat, Key]
) -> tuple[Array, ...]:
    (links, strengths, bonds, counts), (heat, key) = shared, own
    counts, depths = trips or (counts, None)
    if isinstance(links, jax.Array):
        sweep = spin_monte_carlo.all_to_all(links, strengths, states, fenced)
    else:
        sweep = spin_monte_carlo.on_links(links, strengths, states, fenced, depths)
    return spin_monte_carlo.sample(key, heat, strengths, bonds, sweep, states, counts)
