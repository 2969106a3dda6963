"""The shape of a network and its percolation thresholds, with directions and weights aside."""

from bisect import bisect_left

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.sparse import csgraph

from .selected_run import Choice
from .topology import links_of, local_statistics

# In a larger graph, paths are measured from this many random nodes.
MOST_SOURCES = 300
SHARES = np.linspace(0, 1, 51)


def statistics(choice: Choice) -> xr.Dataset:
    problem, run = choice.problem, choice.run
    sites, rng, links = problem.sites, np.random.default_rng(0), links_of(problem, run)
    degrees = links.sum(1)
    giant = _giant(links)
    sources = rng.choice(giant, min(len(giant), MOST_SOURCES), replace=False)
    paths = (csgraph.dijkstra(links, unweighted=True, indices=source)[giant] for source in sources)
    longest, total = np.transpose([(path.max(), path.sum()) for path in paths])

    # The nodes in the order in which they stay susceptible longest.
    shuffled = rng.permutation(sites.size)
    orders = {"random": shuffled, "degree": shuffled[np.argsort(degrees[shuffled], kind="stable")]}

    def among(order: np.ndarray, count: int) -> sparse.csr_array:
        return links[order[:count]][:, order[:count]]

    branching = _branching(links)
    needed = bisect_left(
        range(sites.size + 1), True, key=lambda n: _branching(among(orders["degree"], n)) >= 1
    )
    numbers = {
        **local_statistics(links),
        "median_degree": np.median(degrees),
        "largest_component": len(giant),
        "diameter": longest.max(),
        "mean_path": total.mean() / max(len(giant) - 1, 1),
        "threshold_random": 1 / branching if branching >= 1 else np.nan,
        "threshold_degree": needed / sites.size if needed <= sites.size else np.nan,
    }
    variables = {name: ((), float(number)) for name, number in numbers.items()}
    curves = [
        [len(_giant(among(order, round(p * sites.size)))) / sites.size for p in SHARES]
        for order in orders.values()
    ]
    seen, counts = np.unique(degrees.astype(int), return_counts=True)
    coordinates = {
        "vaccination": np.array(list(orders), dtype=object),
        "susceptible": SHARES,
        "degree": seen,
    }
    arrays = {
        "giant_share": (("vaccination", "susceptible"), curves),
        "degree_share": ("degree", counts / sites.size),
    }
    return xr.Dataset(
        variables | arrays, coordinates, {"sampled_paths": int(len(sources) < len(giant))}
    )


def _giant(links: sparse.csr_array) -> np.ndarray:
    labels = csgraph.connected_components(links, directed=False)[1]
    return np.flatnonzero(labels == np.bincount(labels, minlength=1).argmax())


def _branching(links: sparse.csr_array) -> float:
    """⟨k²⟩/⟨k⟩ − 1: the further links of a node that a link leads to. Above 1 a giant forms."""
    degrees = links.sum(1)
    return float(degrees @ degrees / degrees.sum() - 1) if degrees.any() else 0.0
