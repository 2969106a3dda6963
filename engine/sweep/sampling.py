"""Samples of the unit cube, any of which can be had without the ones before it."""

import math

import numpy as np

from ...kernels.primitives import random
from ..common.seeds import SHARED, Use, run_keys

BITS = 30


class Sobol:
    """SciPy's scrambled Sobol sequence. A point is the XOR of a number per bit of its index."""

    def __init__(self, dimensions: int, samples: int, seed: int) -> None:
        # Importing this takes a second, which a grid should not pay.
        from scipy.stats import qmc

        source = qmc.Sobol(dimensions, bits=BITS, rng=seed)

        def drawn(count: int) -> np.ndarray:
            return (source.random(count) * 2**BITS).astype(np.uint32)

        # Points 2ᵇ − 1 and 2ᵇ differ by the number of bit b alone.
        first = drawn(4)
        self._first, self._directions = first[0], [first[0] ^ first[1], first[1] ^ first[2]]
        for bit in range(2, (samples - 1).bit_length()):
            last = first[3]
            if bit > 2:
                source.fast_forward(2**bit - 1 - source.num_generated)
                last = drawn(1)[0]
            self._directions.append(last ^ drawn(1)[0])

    def at(self, samples: np.ndarray) -> np.ndarray:
        """By dimension and sample."""
        gray = (samples ^ samples >> 1).astype(np.uint32)
        points = np.repeat(self._first[:, None], len(samples), 1)
        for bit, direction in enumerate(self._directions):
            points ^= direction[:, None] * (gray >> bit & 1)
        return points / 2**BITS


class Hypercube:
    """A Latin hypercube: along each dimension, one sample falls in each of as many equal parts."""

    def __init__(self, dimensions: int, samples: int, seed: int) -> None:
        key = random.child(run_keys(seed, np.array([SHARED])), Use.DESIGN)
        self._keys = [random.child(key, dimension) for dimension in range(dimensions)]
        self._samples, self._side = samples, max(math.isqrt(samples - 1) + 1, random.LEAST_SIDE)

    def at(self, samples: np.ndarray) -> np.ndarray:
        """By dimension and sample."""
        rows = []
        for key in self._keys:
            parts = random.enciphered(key, samples, self._side)
            while (beyond := parts >= self._samples).any():
                parts[beyond] = random.enciphered(key, parts[beyond], self._side)
            within = random.bits(random.child(key, 0), samples) / 2**32
            rows.append((parts + within) / self._samples)
        return np.array(rows)
