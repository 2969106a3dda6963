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
MOST_ORDERS, AVERAGED_NODES = 20, 200_000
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

    def clusters(order: np.ndarray) -> list[float]:
        return [len(_giant(among(order, round(p * sites.size)))) / sites.size for p in SHARES]

    # Near the threshold all hangs on which few hubs are left, so one order says little.
    repeats = int(np.clip(AVERAGED_NODES // sites.size, 1, MOST_ORDERS))
    at_random = np.mean([clusters(rng.permutation(sites.size)) for _ in range(repeats)], 0)
    curves = [at_random, clusters(orders["degree"])]
    seen, counts = np.unique(degrees.astype(int), return_counts=True)
    coordinates = {
        "vaccination": np.array(list(orders), dtype=object),
        "susceptible": SHARES,
        "degree": seen,
    }
    arrays = {
        "giant_share": (("vaccination", "susceptible"), curves),
        "expected_share": ("susceptible", _expected(seen, counts / sites.size)),
        "degree_share": ("degree", counts / sites.size),
    }
    return xr.Dataset(
        variables | arrays, coordinates, {"sampled_paths": int(len(sources) < len(giant))}
    )


def _expected(degrees: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The giant's share at each of SHARES in an endless random graph (Callaway et al. 2000).

    A link leads to no giant with the chance u = 1 − p + p G₁(u), and the giant is p (1 − G₀(u)).
    """
    ends, low, high = shares * degrees / max(shares @ degrees, 1e-300), 0 * SHARES, 1 + 0 * SHARES
    for _ in range(40):
        u = (low + high) / 2
        is_below = 1 - SHARES + SHARES * (u[:, None] ** np.maximum(degrees - 1, 0) @ ends) > u
        low, high = np.where(is_below, u, low), np.where(is_below, high, u)
    found = SHARES * (1 - high[:, None] ** degrees @ shares)
    return np.where(found > 1e-7, found, 0)


def _giant(links: sparse.csr_array) -> np.ndarray:
    labels = csgraph.connected_components(links, directed=False)[1]
    return np.flatnonzero(labels == np.bincount(labels, minlength=1).argmax())


def _branching(links: sparse.csr_array) -> float:
    """⟨k²⟩/⟨k⟩ − 1: the further links of a node that a link leads to. Above 1 a giant forms."""
    degrees = links.sum(1)
    return float(degrees @ degrees / degrees.sum() - 1) if degrees.any() else 0.0
