"""Graphs whose nodes have expected degrees from a power law, and are linked independently."""

import math

import numpy as np

from ..common.errors import InputError
from ..schema.engines import NetworkSpec

EXPONENT = 2.5


def degree_law(nodes: int, spec: NetworkSpec) -> tuple[np.ndarray, np.ndarray]:
    """The possible degrees, and the chance of each."""
    lowest, highest = spec.min_degree or 2, spec.max_degree or math.isqrt(nodes)
    if not lowest <= highest < nodes:
        raise InputError(f"degrees from {lowest} to {highest} do not suit {nodes:,} nodes")
    degrees = np.arange(lowest, highest + 1)
    law = (degrees / lowest) ** -(spec.exponent or EXPONENT)
    return degrees, law / law.sum()


def expected_degrees(nodes: int, spec: NetworkSpec) -> np.ndarray:
    """The quantiles of the law, rising."""
    degrees, law = degree_law(nodes, spec)
    return degrees[np.searchsorted(np.cumsum(law)[:-1], (np.arange(nodes) + 0.5) / nodes)]


class LinkChances:
    """P_ij ∝ k_i × k_j^(λ − ε), where k_i ≥ k_j. With ε = λ − 1 it is k_i k_j / (N ⟨k⟩)."""

    def __init__(self, nodes: int, spec: NetworkSpec) -> None:
        expected = expected_degrees(nodes, spec)
        degrees, self._firsts, self._sizes = np.unique(
            expected, return_index=True, return_counts=True
        )
        power = 1 if spec.epsilon is None else (spec.exponent or EXPONENT) - spec.epsilon
        # Nodes of one degree are alike, so links are drawn for each pair of degrees.
        self._high, self._low = high, low = np.tril_indices(len(degrees))
        products = self._sizes[high] * self._sizes[low]
        self._pairs = np.where(high == low, (products - self._sizes[high]) // 2, products)
        odds = degrees[high] * (degrees[low] / degrees[0]) ** float(power)
        self._chances = odds * expected.sum() / (odds @ (products * np.where(high == low, 1, 2)))
        if not (largest := self._chances[self._pairs > 0].max()) <= 1:
            raise InputError(f"some links would have a chance of {largest:.3g}; lower max_degree")
        mean = self._chances[self._pairs > 0] @ self._pairs[self._pairs > 0]
        self.most_edges = math.ceil(mean + 10 * math.sqrt(mean) + 10)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        counts = rng.binomial(self._pairs, np.minimum(self._chances, 1))
        parts = [np.zeros((0, 2), int)]
        for at in np.flatnonzero(counts):
            picks, ends = (
                rng.choice(self._pairs[at], counts[at], replace=False),
                [self._high[at], self._low[at]],
            )
            if ends[0] == ends[1]:
                row = ((1 + np.sqrt(1 + 8 * picks)) // 2).astype(int)
                within = row, picks - row * (row - 1) // 2
            else:
                within = np.divmod(picks, self._sizes[ends[1]])
            parts.append(self._firsts[ends] + np.stack(within, 1))
        edges = np.concatenate(parts)[: self.most_edges]
        return np.pad(edges, ((0, self.most_edges - len(edges)), (0, 0)))
