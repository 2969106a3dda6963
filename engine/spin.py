"""The spin engine: Ising and Potts spins on a graph, by Monte Carlo or in the mean field."""

from typing import Any

import jax
import numpy as np
from jax import Array

from ..kernels import mean_field, spins
from ..kernels.system import Status
from . import hardware
from .batches import Layout, in_batches, tiled
from .protocol import Results
from .seeds import run_keys
from .spin_problem import SpinProblem

# The runs that fill a CPU's vector of 32-bit numbers, and a GPU's warps.
CPU_LANES, GPU_LANES = 16, 256


class SpinEngine:
    def __init__(self, problem: SpinProblem) -> None:
        self.problem, spin = problem, problem.spin
        self.layout = Layout(1, CPU_LANES if hardware.on_cpu() else GPU_LANES)
        if spin.method == "mean_field":
            self._shared: Any = problem.classes()
            sites = self._shared
            self._bonds = sites.share @ (sites.degree * sites.strength)
            self._bonds = float(self._bonds**2 / (sites.share @ sites.degree) / 2)
            self._strength = float(sites.share @ sites.strength)
            return
        degrees, strengths = problem.arena.expected_degrees, problem.strengths
        if degrees is None:
            from .colouring import chunked

            links, strengths = chunked(problem.arena.shared_graph, strengths)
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
        return in_batches(kernel, self.layout, self._shared, columns, len(runs))

    def _monte_carlo(
        self, columns: dict[str, np.ndarray], runs: np.ndarray
    ) -> dict[str, np.ndarray]:
        problem, lanes, size = self.problem, self.layout.width, self.problem.people
        # The kernel lays out its own runs, so a whole tile of them goes in as one.
        rows = np.minimum(np.arange(-(-len(runs) // lanes) * lanes), len(runs) - 1).reshape(
            -1, lanes
        )
        keys = dict(zip(("@first", "@second"), run_keys(problem.spec.seed, runs), strict=True))
        tiles = {name: column[rows] for name, column in (columns | keys).items()}
        kernel = tiled(_sampled, Layout(1, 1), problem.states, hardware.fences(), alone=True)
        means = in_batches(kernel, Layout(1, 1), self._shared, tiles, len(rows))
        m, m2, m4, energy, energy2, origin = (x.ravel()[: len(runs)] for x in means)
        with np.errstate(all="ignore"):
            return {
                "order": m / size,
                "energy": (origin + energy) / size,
                "susceptibility": np.maximum(m2 - m**2, 0) / (size * columns["T"]),
                "heat_capacity": np.maximum(energy2 - energy**2, 0) / (size * columns["T"] ** 2),
                "binder": 1 - m4 / (3 * m2**2),
            }


def _solved(states: int, sites: mean_field.Classes, own: dict[str, Array]) -> dict[str, Array]:
    return mean_field.solve(sites, states, own["T"], own["J"], own["H"])


def _sampled(states: int, fenced: bool, shared: Any, own: dict[str, Array]) -> tuple[Array, ...]:
    links, strengths, bonds, counts = shared
    sweeper: Any = spins.all_to_all if isinstance(links, jax.Array) else spins.on_links
    heat = spins.Heat(own["T"], own["J"], own["H"])
    sweep = sweeper(links, strengths, states, fenced)
    return spins.sample(
        (own["@first"], own["@second"]), heat, strengths, bonds, sweep, states, counts
    )
