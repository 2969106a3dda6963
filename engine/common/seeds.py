"""Keys for random numbers. A run's come from the scenario's seed and its own number alone."""

from enum import IntEnum

import numpy as np

from ...kernels.primitives import random
from ...kernels.primitives.random import Key

# No run has this number, so its key serves what all runs share.
SHARED = 2**32 - 1


class Use(IntEnum):
    """Each use takes its own child of a run's key."""

    DYNAMICS = 0
    PLACEMENT = 1
    KINDS = 2
    GRAPH = 3
    TIES = 4
    DESIGN = 5


def run_keys(seed: int, runs: np.ndarray) -> Key:
    root = np.random.SeedSequence(seed).generate_state(2)
    return random.child((root[:1], root[1:]), runs)
