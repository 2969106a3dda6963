"""A graph's sites in chunks that hold no link, and so may all change at once."""

import numpy as np
from scipy import sparse

from ..kernels.spins import DEPTH, Links
from .graphs import Graph

# A chunk costs as much as its best linked site, so larger ones lose more than they save.
MOST_IN_A_CHUNK = 32


def chunked(graph: Graph, strengths: np.ndarray) -> tuple[Links, np.ndarray]:
    """The links, each weighed by the strengths at its ends; and the strengths in the new order.

    Chunks are filled up with sites that have no link and no strength.
    """
    real = graph.ends[:, 0] != graph.ends[:, 1]
    a, b = graph.ends[real].T
    weights = strengths[a] * strengths[b] * (1 if graph.weights is None else graph.weights[real])
    links = sparse.csr_array(
        (np.r_[weights, weights], (np.r_[a, b], np.r_[b, a])), (graph.nodes,) * 2
    )
    colours, degrees = _colours(links), np.diff(links.indptr)
    counts = np.bincount(colours)
    size = int(min(MOST_IN_A_CHUNK, 2 ** np.floor(np.log2(counts.mean()))))
    # Sites of like degree share a chunk, so that few places are spare.
    order, padded = np.lexsort((-degrees, colours)), -(-counts // size) * size
    places = np.empty(graph.nodes, int)
    places[order] = np.arange(graph.nodes) + np.repeat(
        np.cumsum(padded - counts) - (padded - counts), counts
    )
    depths = np.zeros(padded.sum() // size, int)
    np.maximum.at(depths, places // size, -(-degrees // DEPTH))
    starts = np.r_[0, np.cumsum(depths)]

    own = np.repeat(places, degrees)
    slots = (
        starts[own // size] * DEPTH + np.arange(links.nnz) - np.repeat(links.indptr[:-1], degrees)
    )
    tables = [np.zeros((max(starts[-1], 1) * DEPTH, size), kind) for kind in (np.int32, np.float32)]
    tables[0][slots, own % size], tables[1][slots, own % size] = places[links.indices], links.data
    ordered = np.zeros(padded.sum(), np.float32)
    ordered[places] = strengths
    return Links._make(
        [starts.astype(np.int32), *(x.reshape(-1, DEPTH, size) for x in tables)]
    ), ordered


def _colours(links: sparse.csr_array) -> np.ndarray:
    """Each site takes the first colour that no neighbour has, the best linked first."""
    starts, neighbours = (np.asarray(x).ravel().tolist() for x in (links.indptr, links.indices))
    colours = [-1] * (len(starts) - 1)
    for site in np.argsort(-np.diff(starts), kind="stable").tolist():
        taken = {colours[other] for other in neighbours[starts[site] : starts[site + 1]]}
        colours[site] = min(set(range(len(taken) + 1)) - taken)
    return np.array(colours)
