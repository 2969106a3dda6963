"""The C loop that shows what these cores can do. It is no part of the product."""

import ctypes
import subprocess
from collections.abc import Callable

import numpy as np

from . import c_loops


def compiled() -> Callable[[np.ndarray], np.ndarray] | None:
    """From rows of beta and alpha to the peaks of I; or None without a compiler for OpenMP."""
    try:
        loop = c_loops.library("seirs2.c", "-fopenmp").peaks
    except (OSError, subprocess.CalledProcessError):
        return None
    loop.argtypes = [ctypes.c_long, *[np.ctypeslib.ndpointer(float)] * 3]

    def peaks(points: np.ndarray) -> np.ndarray:
        found = np.empty(len(points))
        loop(len(points), *np.ascontiguousarray(points.T), found)
        return found

    return peaks
