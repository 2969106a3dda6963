"""A graph's sites in chunks that hold no link, and so may all change at once."""

import numpy as np
from scipy import sparse

from ...kernels.individual.spin_monte_carlo import DEPTH, Chunks
from .graph import Graph

# A chunk costs as much as its best linked site, so hubs go into narrow chunks of their own.
WIDE_CHUNK, NARROW_CHUNK = 32, 4
# A hub has this many times the mean degree.
HUB = 4
SPARE = -1


def chunked(graph: Graph, strengths: np.ndarray) -> tuple[tuple[Chunks, ...], np.ndarray]:
    """The links, each weighed by the strengths at its ends; and the strengths in the new order.

    Chunks are filled up with sites that have no link and no strength.
    """
    real = graph.ends[:, 0] != graph.ends[:, 1]
    a, b = graph.ends[real].T
    weights = strengths[a] * strengths[b] * (1 if graph.weights is None else graph.weights[real])
    links = sparse.csr_array(
        (np.r_[weights, weights], (np.r_[a, b], np.r_[b, a])), (graph.nodes,) * 2
    )
    degrees = np.diff(links.indptr)
    is_hub = degrees > HUB * degrees.mean()
    kinds = [(np.flatnonzero(~is_hub), WIDE_CHUNK), (np.flatnonzero(is_hub), NARROW_CHUNK)]
    seatings = [_seating(links, sites, widest) for sites, widest in kinds if len(sites)]

    seated = np.concatenate([seating.ravel() for seating in seatings])
    places = np.empty(graph.nodes, int)
    places[seated[seated != SPARE]] = np.flatnonzero(seated != SPARE)
    tables = tuple(_tables(links, seating, places) for seating in seatings)
    return tables, np.where(seated == SPARE, 0, strengths[seated]).astype(np.float32)


def _seating(links: sparse.csr_array, sites: np.ndarray, widest: int) -> np.ndarray:
    """`sites` by chunk and place in it. Those of like degree share a chunk, to waste few places."""
    sites = sites[np.argsort(-np.diff(links.indptr)[sites], kind="stable")]
    colours = _colours(links, sites)
    counts = np.bincount(colours)
    size = int(min(widest, 2 ** np.floor(np.log2(counts.mean()))))
    classes = np.split(sites[np.argsort(colours, kind="stable")], np.cumsum(counts)[:-1])
    padded = [np.r_[own, np.full(-len(own) % size, SPARE)] for own in classes]
    return np.concatenate(padded).reshape(-1, size)


def _tables(links: sparse.csr_array, seating: np.ndarray, places: np.ndarray) -> Chunks:
    size, taken = seating.shape[1], np.flatnonzero(seating.ravel() != SPARE)
    own = links[seating.ravel()[taken]]
    degrees, depths = np.diff(own.indptr), np.zeros(len(seating), int)
    np.maximum.at(depths, taken // size, -(-degrees // DEPTH))
    starts = np.r_[0, np.cumsum(depths)]

    chunk, seat = np.divmod(np.repeat(taken, degrees), size)
    slots = starts[chunk] * DEPTH + np.arange(own.nnz) - np.repeat(own.indptr[:-1], degrees)
    tables = [np.zeros((max(starts[-1], 1) * DEPTH, size), kind) for kind in (np.int32, np.float32)]
    tables[0][slots, seat], tables[1][slots, seat] = places[own.indices], own.data
    return Chunks._make([starts.astype(np.int32), *(x.reshape(-1, DEPTH, size) for x in tables)])


def _colours(links: sparse.csr_array, sites: np.ndarray) -> np.ndarray:
    """Each of `sites` in turn takes the first colour that no neighbour has."""
    starts, neighbours = (np.asarray(x).ravel().tolist() for x in (links.indptr, links.indices))
    colours = [-1] * (len(starts) - 1)
    for site in sites.tolist():
        taken = {colours[other] for other in neighbours[starts[site] : starts[site + 1]]}
        colours[site] = min(set(range(len(taken) + 1)) - taken)
    return np.array(colours)[sites]
