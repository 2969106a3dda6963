"""Neighbourhoods on a periodic square lattice: all the sites within some distance."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

# Beyond this radius a disc is all but well mixed, and its table would only take memory.
MAX_RADIUS = 1000


class Discs(NamedTuple):
    # Steps to other sites from near to far, so that each disc is a beginning of the list. They
    # are packed as the lattice kernel's `Geometry` describes.
    offsets: np.ndarray
    # The numbers of sites that a disc can have, and last the whole lattice.
    sizes: np.ndarray


@lru_cache(maxsize=4)
def discs(side: int) -> Discs:
    """No disc reaches halfway round, where it would meet itself."""
    radius = min((side - 1) // 2, MAX_RADIUS)
    rows, columns = np.indices((2 * radius + 1, 2 * radius + 1)).reshape(2, -1) - radius
    squares = rows**2 + columns**2
    inside = np.flatnonzero((squares > 0) & (squares < (radius + 1) ** 2))
    order = inside[np.argsort(squares[inside], kind="stable")]
    sizes = np.cumsum(np.unique(squares[order], return_counts=True)[1])
    offsets = (rows[order] + side) << 16 | (columns[order] + side)
    return Discs(offsets.astype(np.int32), np.append(sizes, side**2).astype(np.int32))


def nearest_sizes(sizes: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The valid sizes on either side of `wanted`. The second is `wanted` if that is valid."""
    above = np.searchsorted(sizes, wanted)
    return sizes[np.clip(above - 1, 0, len(sizes) - 1)], sizes[np.minimum(above, len(sizes) - 1)]
