"""The graphs and the outbreaks of Kuryliak et al. 2021."""

from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr
from epibatch.engine import run

from .contacts import mean_of_graphs
from .page import ROOT, Claim, Finding, Page, example, number, numbers, rises

# Means are over so many graphs. Those with many links scatter less.
GRAPHS, DENSER_GRAPHS = 100, 20
NODES = 200
MEASURES = (
    "global_clustering",
    "mean_clustering",
    "mean_degree",
    "median_degree",
    "diameter",
    "mean_path",
)
TABLE_3 = {
    ("Erdős–Rényi", "erdos_renyi"): ("0.0198", "0.021", "4", "4", "8", "3.91"),
    ("Watts–Strogatz", "watts_strogatz"): ("0.2567", "0.28", "4", "4", "10", "5.09"),
    ("Barabási–Albert", "barabasi_albert"): ("0.0348", "0.058", "3.97", "3", "6", "3.5"),
}
# Erdős–Rényi graphs by their edges, and Barabási–Albert graphs by the links of a new node.
TABLE_4 = {
    200: ("0.00768", "0.0068", "2", "2", "16", "6.55"),
    1000: ("0.05", "0.05", "10", "10", "4", "2.54"),
    2000: ("0.1", "0.1", "20", "20", "3", "2.02"),
    4000: ("0.2", "0.2", "40", "40", "3", "1.8"),
}
TABLE_5 = {
    1: ("0", "0", "1.99", "1", "14", "6.29"),
    4: ("0.084", "0.1", "7.9", "6", "4", "2.65"),
    10: ("0.187", "0.193", "19.45", "14", "3", "2.05"),
    20: ("0.3", "0.3", "37.9", "29", "3", "1.81"),
}
# The chance that a link moves, if each of its two ends does so with the printed 0.1.
EITHER_END = 1 - 0.9**2
INFECTIVITIES = [0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 5]
OUTBREAKS = 400


def _measured(count: int, **network: Any) -> xr.Dataset:
    changes = {f"network.{key}": value for key, value in network.items()}
    return mean_of_graphs("kuryliak", changes, count)


def _claims(printed: tuple[str, ...], found: xr.Dataset) -> list[Claim]:
    pairs = zip(MEASURES, printed, strict=True)
    return [Claim(name.replace("_", " "), text, found[name]) for name, text in pairs]


def _grown_by_degree_plus_one(m: int, rng: np.random.Generator) -> nx.Graph:
    """From one node. Each new one links to m others, chosen in proportion to their degree + 1."""
    graph = nx.empty_graph(1)
    for new in range(1, NODES):
        appeal = np.array([graph.degree[node] + 1 for node in range(new)])
        chosen = rng.choice(new, min(m, new), replace=False, p=appeal / appeal.sum())
        graph.add_edges_from((new, int(node)) for node in chosen)
    return graph


def _other_growth(m: int, count: int) -> str:
    """The measures of such graphs, in words."""
    rng = np.random.default_rng(0)
    grown = [_grown_by_degree_plus_one(m, rng) for _ in range(count)]
    degree = 2 * grown[0].number_of_edges() / NODES
    clustering = np.mean([nx.average_clustering(graph) for graph in grown])
    path = np.mean([nx.average_shortest_path_length(graph) for graph in grown])
    return (
        f"for m = {m} a mean degree of {degree:.2f}, a mean clustering of {clustering:.3f} and a "
        f"mean path of {path:.2f}"
    )


def _clustering_of_the_linked(edges: int) -> float:
    """The mean over Erdős–Rényi graphs' nodes that have two links or more."""
    means = []
    for seed in range(GRAPHS):
        graph = nx.gnm_random_graph(NODES, edges, seed)
        linked = [node for node, degree in graph.degree if degree > 1]
        means.append(nx.average_clustering(graph, linked))
    return float(np.mean(means))


def graphs(page: Page) -> None:
    rows = {}
    for (title, kind), printed in TABLE_3.items():
        rewiring = {"rewiring": EITHER_END} if kind == "watts_strogatz" else {}
        rows[title] = _claims(printed, _measured(GRAPHS, graph=kind, degree=4, **rewiring))
    page.say(f"Table 3, as means over {GRAPHS} graphs of 200 nodes.")
    page.compare_grid("graph", rows)
    page.say(
        "In the mean clustering epibatch counts 0 for a node with under two links. Without those "
        f"nodes, the Erdős–Rényi graphs have {_clustering_of_the_linked(400):.4f}. epibatch grows "
        "Barabási–Albert graphs as networkx does, from a star and in proportion to the degree. "
        "Growth from one node, in proportion to the degree plus one, gives "
        f"{_other_growth(2, GRAPHS)}."
    )
    plain = _measured(DENSER_GRAPHS, graph="watts_strogatz", degree=4)
    page.say(
        "The paper gives the chance of rewiring as 0.1. Taken for each link, as in the example, "
        f"that gives a global clustering of {plain['global_clustering']:.3f} and a mean path of "
        f"{plain['mean_path']:.2f}. The table above takes it for each end of a link, which is "
        f"`rewiring = {EITHER_END:.2f}`."
    )
    page.figure(
        "kuryliak", "The example kuryliak_graphs", run(example("kuryliak_graphs")), kind="bands"
    )


def more_links(page: Page) -> None:
    random = {
        edges: _measured(DENSER_GRAPHS, graph="erdos_renyi", edges=edges) for edges in TABLE_4
    }
    grown = {m: _measured(DENSER_GRAPHS, m=m) for m in TABLE_5}
    page.say(f"Tables 4 and 5, as means over {DENSER_GRAPHS} graphs.")
    page.compare_grid(
        "graph",
        {f"Erdős–Rényi, {x:,} edges": _claims(TABLE_4[x], one) for x, one in random.items()}
        | {f"Barabási–Albert, m = {x}": _claims(TABLE_5[x], one) for x, one in grown.items()},
    )
    page.say(
        "A graph of 200 edges has one or two triangles, so chance decides its clustering. The "
        "other growth gives "
        f"{'; and '.join(_other_growth(m, DENSER_GRAPHS) for m in (1, 4, 20))}."
    )


def _median_peaks(key: str, values: list[Any], **network: Any) -> np.ndarray:
    """The most who are ill at once, by value of the network's `key` and by infectivity."""
    changes = {f"network.{name}": value for name, value in network.items()}
    sweep = {f"network.{key}": values, "lambda": INFECTIVITIES}
    changes |= {"sweep.values": sweep, "replicates": OUTBREAKS, "output": {"peak": ["cases"]}}
    peaks = run(example("kuryliak", changes))["peak_cases"].values
    return np.median(peaks.reshape(len(values), len(INFECTIVITIES), OUTBREAKS), -1)


def peaks(page: Page) -> None:
    kinds = _median_peaks("graph", [kind for _, kind in TABLE_3], degree=4)
    (complete,) = _median_peaks("graph", ["complete"], fresh=None)
    (sparse,) = _median_peaks("edges", [200], graph="erdos_renyi")
    grown = _median_peaks("m", [1, 2, 4, 10])
    random, small_world, scale_free = kinds
    rows = {
        "complete": complete,
        "Barabási–Albert, m = 10": grown[3],
        "m = 4": grown[2],
        "m = 2": scale_free,
        "m = 1": grown[0],
        "Erdős–Rényi, 400 edges": random,
        "200 edges": sparse,
        "Watts–Strogatz": small_world,
    }
    page.say(f"Figs. 7 to 9: the most who are ill at once, as medians of {OUTBREAKS} outbreaks.")
    header = ("graph", *(f"λ = {x:g}" for x in INFECTIVITIES))
    page.table(header, [(name, *map(number, row)) for name, row in rows.items()])
    at = INFECTIVITIES.index(0.1)
    by_kind = [small_world[at], random[at], scale_free[at], complete[at]]
    page.findings(
        Finding(
            "The peak rises from Watts–Strogatz to Erdős–Rényi, Barabási–Albert and complete",
            f"{numbers(by_kind)} at λ = 0.1",
            rises(by_kind),
        ),
        Finding("It rises with m", f"{numbers(grown[:, at])} at λ = 0.1", rises(grown[:, at])),
    )
    page.compare(
        Claim("Erdős–Rényi, 200 edges: the peak's limit", "150", sparse[-1]),
        Claim("The same, 400 edges", "190", random[-1]),
    )


def critical_share(page: Page) -> None:
    ages = pd.read_csv(ROOT / "examples" / "kuryliak_ages.csv")
    death = np.average(ages["fatality"], weights=ages["population"])
    complete = {"network.graph": "complete", "network.fresh": None, "lambda": 0.002}

    def share(changes: dict[str, Any]) -> float:
        """Of the person-days of illness from day 10 to 30."""
        days = run(example("kuryliak", complete | changes)).sel(time=slice(10, 30))
        return float(days["Ic"].sum() / days["cases"].sum())

    page.compare(
        Claim("Mean chance of death", "0.018", death),
        Claim("Critical share of the ill, all nodes alike", "0.218", share({})),
        Claim(
            "The same, by age and sex", "0.214", share({"network.node_types": "kuryliak_ages.csv"})
        ),
    )
    page.say(
        "The printed 0.218 is the chance that a case is critical. A critical case lasts 14 days "
        "and another 10, so its share of those who are ill is larger. With equal stays it is "
        f"{share({'critical_stay': 10}):.3f}."
    )
    page.erratum("Eq. 13 prints a sum where the mean chance of death needs a product.")
