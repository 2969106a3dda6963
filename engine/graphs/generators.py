"""Random graphs, many at once. Each depends on its own key alone, and has no repeated edge."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...kernels.primitives.random import Key, below, bits, child, uniform
from ..common.errors import InputError
from ..schema.engines import NetworkSpec
from .power_law import LinkChances, degree_law

MAX_EDGES = 5 * 10**7
DEGREE = 10
MAX_SWAP_ROUNDS = 500


class Generator(NamedTuple):
    # The number of edges, or a bound on it. Spare ones join a node to itself.
    edges: int
    # From keys of shape (graphs, 1) to ends of shape (graphs, edges, 2).
    draw: Callable[[Key], np.ndarray]


def generator(kind: str, nodes: int, spec: NetworkSpec) -> Generator:
    made = KINDS[kind](nodes, spec)
    if made.edges > MAX_EDGES:
        raise InputError(f"the graph would have {made.edges:,} edges; the limit is {MAX_EDGES:,}")
    return made


def _complete(nodes: int, spec: NetworkSpec) -> Generator:
    return Generator(math.comb(nodes, 2), lambda key: np.stack(np.triu_indices(nodes, 1), -1)[None])


def _erdos_renyi(nodes: int, spec: NetworkSpec) -> Generator:
    edges = spec.edges or max(1, round(nodes * (spec.degree or DEGREE) / 2))
    if edges > 0.9 * math.comb(nodes, 2):
        raise InputError(
            f'{edges:,} edges are too many for {nodes:,} nodes; use graph = "complete"'
        )

    def draw(key: Key) -> np.ndarray:
        ends = np.zeros((len(key[0]), edges, 2), np.int32)
        return _redrawn(key, ends, np.ones(ends.shape[:2], bool), nodes, sides=(0, 1))

    return Generator(edges, draw)


def _watts_strogatz(nodes: int, spec: NetworkSpec) -> Generator:
    degree, rewiring = spec.degree or DEGREE, 0.1 if spec.rewiring is None else spec.rewiring
    if degree % 2 or degree > nodes / 3:
        raise InputError(
            f"degree is {degree:g}, but must be even, and a third of the nodes at most"
        )
    reach = int(degree) // 2

    def draw(key: Key) -> np.ndarray:
        node, step = np.divmod(np.arange(nodes * reach, dtype=np.int32), reach)
        ends = np.tile(np.stack([node, (node + step + 1) % nodes], -1), (len(key[0]), 1, 1))
        rewired = uniform(bits(key, np.arange(len(node)))) < rewiring
        return _redrawn(key, ends, rewired, nodes, sides=(1,))

    return Generator(nodes * reach, draw)


def _redrawn(
    key: Key, ends: np.ndarray, movable: np.ndarray, nodes: int, sides: tuple[int, ...]
) -> np.ndarray:
    """Draw these `sides` of the movable edges, and again for each that is a loop or a repeat."""
    graphs, pending, attempt = np.arange(len(ends)), movable, 0
    while len(graphs):
        row, edge = np.nonzero(pending)
        own = tuple(part[row, 0] for part in child((key[0][graphs], key[1][graphs]), attempt))
        for side in sides:
            ends[graphs[row], edge, side] = below(bits((own[0], own[1]), 2 * edge + side), nodes)
        pending = _faulty(ends[graphs], nodes, movable[graphs])
        graphs, pending, attempt = graphs[pending.any(1)], pending[pending.any(1)], attempt + 1
    return ends


def _faulty(ends: np.ndarray, nodes: int, movable: np.ndarray) -> np.ndarray:
    """Loops, and all but one of each set of equal edges. One that is not movable is the one."""
    a, b = ends[..., 0], ends[..., 1]
    codes = np.minimum(a, b).astype(np.int64) * nodes + np.maximum(a, b)
    ordered, faulty = np.sort(codes, axis=1), a == b
    # Repeats are rare, so only their few codes are looked for again.
    row, place = np.nonzero(ordered[:, 1:] == ordered[:, :-1])
    shift = nodes**2 * np.arange(len(ends))
    shifted, repeated = (codes + shift[:, None]).ravel(), ordered[row, place] + shift[row]
    sieve = np.zeros(1 << 20, bool)
    sieve[repeated & 0xFFFFF] = True
    suspects = np.flatnonzero(sieve[shifted & 0xFFFFF])
    suspects = suspects[np.lexsort((movable.ravel()[suspects], shifted[suspects]))]
    faulty.ravel()[suspects[1:][np.diff(shifted[suspects]) == 0]] = True
    return faulty


def _barabasi_albert(nodes: int, spec: NetworkSpec) -> Generator:
    """From a star, each new node joins `m` distinct older ones, picked by their degree."""
    if (spec.degree or 0) % 2:
        raise InputError(f"degree is {spec.degree:g}, but it is twice m, and so must be even")
    m = spec.m or int(spec.degree or 4) // 2
    if m >= nodes:
        raise InputError(f"m is {m}, but must be below the number of nodes")
    edges = m * (nodes - m)

    def draw(key: Key) -> np.ndarray:
        key = (key[0][:, 0], key[1][:, 0])
        graphs, edge = np.arange(len(key[0])), np.arange(edges)[:, None]
        ends = np.zeros((2 * edges, len(graphs)), np.int32)
        ends[0::2] = np.where(edge < m, edge + 1, m + edge // m)
        # A random end of an earlier edge is a node picked by its degree.
        earlier = 2 * m * (edge // m)
        picks = below(bits(key, edge), earlier) * len(graphs) + graphs
        for index in range(m, edges):
            taken = ends[2 * (index - index % m) + 1 : 2 * index : 2]
            picked, counter = ends.take(picks[index]), index
            again = np.flatnonzero((taken == picked).any(0))
            while len(again):
                counter += edges
                random = bits((key[0][again], key[1][again]), counter % 2**32)
                picked[again] = ends[below(random, int(earlier[index, 0])), again]
                again = again[(taken[:, again] == picked[again]).any(0)]
            ends[2 * index + 1] = picked
        return ends.T.reshape(-1, edges, 2)

    return Generator(edges, draw)


def _configuration(nodes: int, spec: NetworkSpec) -> Generator:
    """Degrees from a power law, joined at random."""
    degrees, law = degree_law(nodes, spec)
    mean, spread = law @ degrees, math.sqrt(max(law @ degrees**2 - (law @ degrees) ** 2, 0))
    edges = math.ceil((nodes * mean + 10 * spread * math.sqrt(nodes) + degrees[-1]) / 2)

    def one(rng: np.random.Generator) -> np.ndarray:
        stubs = rng.permutation(np.repeat(np.arange(nodes), rng.choice(degrees, nodes, p=law)))
        # An odd stub has no partner.
        ends = stubs[: min(len(stubs) // 2, edges) * 2].reshape(-1, 2)
        for _ in range(MAX_SWAP_ROUNDS):
            faulty = np.flatnonzero(_faulty(ends[None], nodes, np.ones((1, len(ends)), bool)))
            if not len(faulty):
                return np.pad(ends, ((0, edges - len(ends)), (0, 0)))
            # Trading ends with other edges keeps every degree.
            traded = np.union1d(faulty, rng.integers(len(ends), size=len(faulty)))
            ends[traded] = rng.permutation(ends[traded].ravel()).reshape(-1, 2)
        raise InputError("these degrees cannot be joined without repeated edges; lower max_degree")

    return _one_by_one(edges, one)


def _by_chance(nodes: int, spec: NetworkSpec) -> Generator:
    chances = LinkChances(nodes, spec)
    return _one_by_one(chances.most_edges, chances.draw)


def _one_by_one(edges: int, one: Callable[[np.random.Generator], np.ndarray]) -> Generator:
    return Generator(
        edges, lambda key: np.stack([one(np.random.default_rng(seed)) for seed in np.hstack(key)])
    )


def _square(nodes: int, spec: NetworkSpec) -> Generator:
    """A periodic lattice, on which each node has four neighbours."""
    if (side := math.isqrt(nodes)) ** 2 != nodes or side < 3:
        raise InputError(f"a square needs a square number of nodes, such as {max(side, 3) ** 2:,}")
    sites = np.arange(nodes).reshape(side, side)
    ends = [np.stack([sites, np.roll(sites, 1, axis)], -1) for axis in (0, 1)]
    return Generator(2 * nodes, lambda key: np.reshape(ends, (1, -1, 2)))


KINDS: dict[str, Callable[[int, NetworkSpec], Generator]] = {
    "complete": _complete,
    "erdos_renyi": _erdos_renyi,
    "watts_strogatz": _watts_strogatz,
    "barabasi_albert": _barabasi_albert,
    "configuration": _configuration,
    "annealed": _by_chance,
    "correlated": _by_chance,
    "square": _square,
}
