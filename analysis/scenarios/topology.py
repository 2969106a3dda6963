"""A graph's degrees and triangles, beside those of two random graphs of its size."""

from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from ...engine.common.errors import InputError
from ...engine.common.seeds import run_keys
from ...engine.graphs.generators import generator
from ...engine.problem.base import BaseProblem
from ...engine.schema.engines import NetworkSpec
from .selected_run import Choice

ROWS_AT_ONCE = 1000


def links_of(problem: BaseProblem, run: int) -> sparse.csr_array:
    if problem.spec.traits.sites != "graph":
        raise InputError('there is no graph: set engine = "network"')
    sites = problem.sites
    if sites.expected_degrees is not None:
        raise InputError('for spins this graph is an average. To draw one, use engine = "network"')
    fresh = problem.spec.network.fresh
    return _matrix(
        sites.graphs(np.array([run])).ends[0] if fresh else sites.shared_graph.ends, sites.size
    )


def _matrix(ends: np.ndarray, nodes: int) -> sparse.csr_array:
    a, b = ends[ends[:, 0] != ends[:, 1]].T
    links = sparse.csr_array((np.ones(2 * len(a)), (np.r_[a, b], np.r_[b, a])), (nodes, nodes))
    # Edges both ways, or several between two nodes, count as one.
    links.data[:] = 1
    return links


def local_statistics(links: sparse.csr_array) -> dict[str, Any]:
    degrees, closed = links.sum(1), 2 * _triangles(links)
    triples, nodes, stubs = degrees * (degrees - 1), len(degrees), max(degrees.sum(), 1)
    # The degree at the end of a link, less its mean.
    centred = degrees - degrees @ degrees / stubs
    spread = degrees @ centred**2
    return {
        "nodes": nodes,
        "edges": degrees.sum() / 2,
        "density": degrees.mean() / (nodes - 1),
        "mean_degree": degrees.mean(),
        "degree_deviation": degrees.std(),
        "largest_degree": degrees.max(),
        "assortativity": centred @ (links @ centred) / spread if spread > 1e-9 else np.nan,
        "mean_clustering": np.mean(closed / np.maximum(triples, 1)),
        "global_clustering": closed.sum() / max(triples.sum(), 1),
    }


def _triangles(links: sparse.csr_array) -> np.ndarray:
    """By node. With links turned towards the higher degree, no product runs through a hub."""
    order = np.argsort(links.sum(1), kind="stable")
    up = sparse.csr_array(sparse.triu(links[order][:, order], 1))
    down, counts = sparse.csr_array(up.T), np.zeros(len(order))
    for first in range(0, len(order), ROWS_AT_ONCE):
        rows = slice(first, first + ROWS_AT_ONCE)
        by_ends, by_middle = ((side[rows] @ up) * up[rows] for side in (up, down))
        counts[rows] += by_ends.sum(1) + by_middle.sum(1)
        counts += by_ends.sum(0)
    return counts[np.argsort(order)]


def compared(choice: Choice) -> xr.Dataset:
    """A random graph that cannot have so many links is left out."""
    problem, run = choice.problem, choice.run
    graphs = {"this graph": links_of(problem, run)}
    nodes, edges = problem.sites.size, graphs["this graph"].nnz // 2
    # Barabási and Albert's graph has m (N − m) edges.
    m = max(1, round((nodes - np.sqrt(max(nodes**2 - 4 * edges, 0))) / 2))
    peers = {
        "Erdős–Rényi": ("erdos_renyi", NetworkSpec(edges=max(edges, 1))),
        "Barabási–Albert": ("barabasi_albert", NetworkSpec(m=m)),
    }
    key = run_keys(problem.spec.seed, np.array([[run]]))
    for name, (kind, spec) in peers.items():
        with suppress(InputError):
            graphs[name] = _matrix(generator(kind, nodes, spec).draw(key)[0], nodes)
    rows = [local_statistics(links) for links in graphs.values()]
    degrees = [links.sum(1).astype(int) for links in graphs.values()]
    seen = np.unique(np.concatenate(degrees))
    variables = {name: ("graph", [float(row[name]) for row in rows]) for name in rows[0]}
    at_least = [1 - np.searchsorted(np.sort(own), seen) / nodes for own in degrees]
    return xr.Dataset(
        variables | {"share_at_least": (("graph", "degree"), at_least)},
        {"graph": np.array(list(graphs), dtype=object), "degree": seen},
    )
