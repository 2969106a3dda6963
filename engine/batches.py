"""Feeding any number of runs to a kernel that is compiled for one shape."""

import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import tree_leaves, tree_map

from ..kernels.march import march
from ..kernels.steppers import Stepper
from ..kernels.system import Request, Solution
from ..kernels.tiles import RUNS, over_tiles
from . import hardware
from .dynamics import Dynamics
from .equations import Equations
from .problem import Problem

# Small enough to stay in a CPU's cache until it is copied out; a GPU wants one wide batch.
CPU_CALL_BYTES = 4 << 20
GPU_CALL_BYTES = 512 << 20
CPU_CALL_RUNS = 8192
GPU_CALL_RUNS = 1 << 16
CPU_TILE_BYTES = 32 << 20
CPU_WIDTH = 64
# Every run of a tile waits for the one with the most steps.
ADAPTIVE_WIDTH = 8


class Layout(NamedTuple):
    tiles: int
    width: int
    fenced: bool = False

    @property
    def runs(self) -> int:
        return self.tiles * self.width


def layout_for(problem: Problem, adaptive: bool = False) -> Layout:
    cells = problem.strata.residents.size
    links = problem.fixed["@origins"].size if "@origins" in problem.fixed else 0
    working = 16 * cells * len(problem.dynamics.network.compartments) + 4 * links
    size = problem.bytes_per_run + working * problem.dtype.itemsize * (cells > 1)
    if not hardware.on_cpu():
        return Layout(1, max(1, min(GPU_CALL_RUNS, GPU_CALL_BYTES // size)))
    width = max(1, min(ADAPTIVE_WIDTH if adaptive else CPU_WIDTH, CPU_TILE_BYTES // size))
    runs = min(CPU_CALL_RUNS // cells, CPU_CALL_BYTES // size)
    # Zones and ages bring matrix products and scatters, which a native routine cannot hold.
    return Layout(max(1, runs // width), width, fenced=not (adaptive or problem.dynamics.dims))


def solve(
    problem: Problem,
    stepper: Stepper,
    layout: Layout,
    varied: dict[str, np.ndarray],
    count: int,
    substeps: int = 1,
) -> Solution:
    """March `count` runs. The solution holds NumPy arrays with the run first."""
    with _lookup:
        kernel = _kernel(problem.dynamics, problem.request, problem.spec.tolerance, stepper, layout)
    fixed = jax.device_put(problem.fixed)
    varied = problem.by_full_key(varied)
    whole: Any = None
    for first in range(0, count, layout.runs):
        size = min(layout.runs, count - first)
        # Spare lanes repeat the last run, so they never take longer than a real one.
        rows = first + np.minimum(np.arange(layout.runs), size - 1).reshape(-1, layout.width)
        columns = {key: column[rows].astype(problem.dtype) for key, column in varied.items()}
        part = kernel(fixed, columns, np.int32(-(-size // layout.width)), np.int32(substeps))
        part = tree_map(lambda x: np.asarray(x).reshape(-1, *x.shape[2:]), part)
        if whole is None:
            whole = tree_map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), part)
        for target, source in zip(tree_leaves(whole), tree_leaves(part), strict=True):
            target[first : first + size] = source[:size]
    return whole


# Threads that start together must find the same jitted function, or each would compile its own.
_lookup = threading.Lock()


@lru_cache(maxsize=128)
def _kernel(
    dynamics: Dynamics, request: Request, tolerance: float, stepper: Stepper, layout: Layout
) -> Callable[..., Solution]:
    def one_run(shared: tuple[Any, Array], varied: dict[str, Array]) -> Solution:
        fixed, substeps = shared
        system = Equations(dynamics, fixed | varied).system()
        return march(system, stepper, request, tolerance, substeps, RUNS)

    def batch(fixed: Any, columns: dict[str, Array], used: Array, substeps: Array) -> Solution:
        shape = layout.tiles, layout.width
        return over_tiles(one_run, (fixed, substeps), columns, shape, used, layout.fenced)

    return jax.jit(batch, compiler_options=hardware.compiler_options())
