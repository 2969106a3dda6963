"""The C loop that shows what these cores can do. It is no part of the product."""

import ctypes
import os
import platform
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

FLAGS = ["-O3", "-march=native", "-ffast-math", "-fopenmp", "-fPIC"]
FLAGS += ["-mprefer-vector-width=512"] * (platform.machine() == "x86_64")


def compiled() -> Callable[[np.ndarray], np.ndarray] | None:
    """From rows of beta and alpha to the peaks of I; or None without a compiler for OpenMP."""
    if not (compiler := shutil.which(os.environ.get("CC", "cc"))):
        return None
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).with_name("seirs2.c")
        # Linking with -ffast-math would change how this whole process rounds.
        for step in ([*FLAGS, "-c", source], ["-shared", "-fopenmp", "seirs2.o", "-o", "loop.so"]):
            if subprocess.run([compiler, *step], cwd=folder).returncode:
                return None
        loop = ctypes.CDLL(str(Path(folder, "loop.so"))).peaks
    loop.argtypes = [ctypes.c_long, *[np.ctypeslib.ndpointer(float)] * 3]

    def peaks(points: np.ndarray) -> np.ndarray:
        found = np.empty(len(points))
        loop(len(points), *np.ascontiguousarray(points.T), found)
        return found

    return peaks
