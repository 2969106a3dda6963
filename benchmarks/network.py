"""SIR on scale-free graphs, beside EoN's event-driven simulation."""

import tempfile
from functools import partial
from pathlib import Path

import EoN
import networkx as nx
import numpy as np
from epibatch.engine import Scenario, run
from epibatch.engine.sweep.sweep import Sweep

from .support.harness import CORES, Rival, compile_seconds, process_pool, race
from .support.tables import print_table
from .whole_command import measured

NODES, DAYS, BETA, GAMMA = 200, 100, 0.2, 0.1
RUNS, PEER_RUNS = 65_536, 300


def graph(seed: int) -> nx.Graph:
    return nx.barabasi_albert_graph(NODES, 2, seed)


def eon_sizes(fresh: bool, seed: int) -> list[int]:
    shared = graph(0)
    graphs = (graph(seed * PEER_RUNS + k) if fresh else shared for k in range(PEER_RUNS))
    return [EoN.fast_SIR(one, BETA, GAMMA, tmax=DAYS)[3][-1] for one in graphs]


def scenario(runs: int, **network: object) -> Scenario:
    keys = {"parameters": {"beta": BETA, "gamma": GAMMA}, "initial": {"I": 1}}
    output = {"peak": ["I"], "final": ["R"]}
    return Scenario(
        model="sir",
        engine="network",
        days=DAYS,
        replicates=runs,
        network=network,
        output=output,
        **keys,
    )


def main() -> None:
    one = scenario(RUNS, graph=graph(0))
    fresh = scenario(RUNS // 4, graph="barabasi_albert", nodes=NODES, m=2, fresh=True)
    with process_pool() as pool:
        for title, ours, is_fresh in (
            ("one graph", one, False),
            ("a fresh graph for each run", fresh, True),
        ):

            def peer(is_fresh: bool = is_fresh) -> np.ndarray:
                return np.ravel(list(pool.map(partial(eon_sizes, is_fresh), range(CORES))))

            count, compiling = ours.spec.replicates, compile_seconds(partial(run, ours, runs=[0]))
            sizes = run(ours)["final_R"].values, peer()
            rivals = [
                Rival("epibatch", partial(run, ours), count, None, compiling),
                Rival("EoN `fast_SIR`", peer, CORES * PEER_RUNS),
            ]
            if is_fresh:
                sites, chunks = Sweep(ours).problem.sites, np.arange(count).reshape(-1, 1024)
                rivals.append(
                    Rival(
                        "epibatch's graphs alone, on one core",
                        partial(_each, sites.graphs, chunks),
                        count,
                    )
                )
            race(f"SIR on {NODES} Barabási–Albert nodes, {title}", rivals, rounds=5)
            means = [f"{size.mean():.1f} ± {size.std() / len(size) ** 0.5:.1f}" for size in sizes]
            print("\nThe mean final size is {} in epibatch and {} in EoN.".format(*means))
    _large()


def _each(work: object, items: np.ndarray) -> None:
    for item in items:
        work(item)


LARGE = """
model = "sir"
engine = "network"
days = 100
initial = { I = 10 }
network = { graph = "configuration", exponent = 2.5 }
"""


def _large() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "large.toml")
        path.write_text(LARGE)
        for nodes in (10**4, 10**5, 10**6):
            out = Path(folder, f"{nodes}.zarr")
            wait, peak = measured(folder, "run", path, "-o", out, "--set", f"network.nodes={nodes}")
            rows.append((f"{nodes:,}", f"{wait:.1f} s", f"{peak:,.0f} MB"))
    print_table(
        "One run on a scale-free graph, as a whole command", ("nodes", "time", "peak memory"), rows
    )
