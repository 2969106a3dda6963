"""Ising spins by the heat bath, beside a Numba loop over the same graph."""

from functools import partial

import networkx as nx
import numba
import numpy as np
from epibatch.engine import Scenario, run

from .peers.splitmix import advanced
from .support.harness import CORES, Rival, compile_seconds, race

SWEEPS, RUNS = 1000, 32 * CORES


@numba.njit(parallel=True, fastmath=True)
def numba_orders(starts: np.ndarray, linked: np.ndarray, heats: np.ndarray) -> np.ndarray:
    """The mean of |m|. With equal links, a table of chances spares it every exponential."""
    size, orders, most = len(starts) - 1, np.zeros(len(heats)), np.int64(np.diff(starts).max())
    for number in numba.prange(len(heats)):
        chances = 2.0**53 / (1 + np.exp(-2 * np.arange(-most, most + 1) / heats[number]))
        limits, generator = chances.astype(np.uint64), np.uint64(np.random.randint(1 << 62))
        spins, total = np.ones(size, np.int8), size
        for _ in range(SWEEPS):
            for site in range(size):
                near = most
                for link in range(starts[site], starts[site + 1]):
                    near += spins[linked[link]]
                generator, random = advanced(generator)
                new = 2 * (random >> np.uint64(11) < limits[np.uint64(near)]) - 1
                total += new - spins[site]
                spins[site] = new
            orders[number] += abs(total) / (size * SWEEPS)
    return orders


def main() -> None:
    cases = {
        "a square lattice of 64 × 64": (nx.grid_2d_graph(64, 64, periodic=True), 2.2),
        "4,096 Barabási–Albert nodes": (nx.barabasi_albert_graph(4096, 3, seed=0), 6.0),
    }
    for title, (graph, top) in cases.items():
        links, heats = nx.to_scipy_sparse_array(graph), np.linspace(0.8 * top, top, RUNS)
        scenario = Scenario(
            model="ising",
            engine="spin",
            network={"graph": nx.from_scipy_sparse_array(links)},
            spin={"sweeps": SWEEPS, "burn_in": 0},
            sweep={"values": {"T": heats}},
        )
        arrays = links.indptr.astype(np.uint32), links.indices.astype(np.uint32), heats
        works = {
            "epibatch": lambda scenario=scenario: run(scenario)["order"].values,
            "Numba `prange`": partial(numba_orders, *arrays),
        }
        rivals = [
            Rival(name, work, RUNS * SWEEPS * len(graph) / 1e6, None, compile_seconds(work))
            for name, work in works.items()
        ]
        race(f"Ising spins on {title}, {RUNS} temperatures", rivals, "million updates/s", rounds=5)
        means = [f"{work().mean():.3f}" for work in works.values()]
        print("\nThe mean order is {} in epibatch and {} in Numba.".format(*means))
