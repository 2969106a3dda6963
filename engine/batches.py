"""Feeding any number of runs to a kernel that is compiled for one shape."""

import threading
from collections.abc import Callable, Hashable
from functools import lru_cache, partial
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
CPU_CALL_RUNS = 16384
GPU_CALL_RUNS = 1 << 16
CPU_TILE_BYTES = 32 << 20
CPU_WIDTH = 64
# With this many cells, only a narrower tile stays in the cache.
MANY_CELLS, MANY_CELLS_WIDTH = 48, 16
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
    working = 16 * cells * len(problem.dynamics.scheme.compartments) + 4 * links
    size = problem.bytes_per_run + working * problem.dtype.itemsize * (cells > 1)
    if not hardware.on_cpu():
        return Layout(1, max(1, min(GPU_CALL_RUNS, GPU_CALL_BYTES // size)))
    width = ADAPTIVE_WIDTH if adaptive else CPU_WIDTH if cells < MANY_CELLS else MANY_CELLS_WIDTH
    width = max(1, min(width, CPU_TILE_BYTES // size))
    runs = min(CPU_CALL_RUNS, 2 * CPU_CALL_RUNS // cells, CPU_CALL_BYTES // problem.bytes_per_run)
    # Zones and ages bring matrix products and scatters, which a native routine cannot hold.
    return Layout(
        max(1, runs // width),
        width,
        fenced=hardware.fences() and not (adaptive or problem.dynamics.dims),
    )


def solve(
    problem: Problem,
    stepper: Stepper,
    layout: Layout,
    varied: dict[str, np.ndarray],
    count: int,
    substeps: int = 1,
) -> Solution:
    """March `count` runs. The solution holds NumPy arrays with the run first."""
    kernel = tiled(
        _march, layout, problem.dynamics, problem.request, problem.spec.tolerance, stepper
    )
    shared = problem.fixed, np.int32(substeps)
    return in_batches(kernel, layout, shared, problem.by_full_key(varied), count)


def _march(
    dynamics: Dynamics,
    request: Request,
    tolerance: float,
    stepper: Stepper,
    shared: tuple[Any, Array],
    varied: dict[str, Array],
) -> Solution:
    fixed, substeps = shared
    system = Equations(dynamics, fixed | varied).system()
    return march(system, stepper, request, tolerance, substeps, RUNS)


def in_batches(
    kernel: Callable[..., Any],
    layout: Layout,
    shared: Any,
    varied: dict[str, np.ndarray],
    count: int,
) -> Any:
    """The results of a `tiled` kernel for `count` runs, as NumPy arrays with the run first."""
    # For a lone call, as a fit makes many of, `device_put` costs more than the call's own copy.
    shared = jax.device_put(shared) if count > layout.runs else shared
    dtype = jax.numpy.result_type(float)
    whole: Any = None
    for first in range(0, count, layout.runs):
        size = min(layout.runs, count - first)
        rows: Any = slice(first, first + size)
        if size < layout.runs:
            # Spare lanes repeat the last run, so they never take longer than a real one.
            rows = first + np.minimum(np.arange(layout.runs), size - 1)
        columns = {
            key: np.asarray(column[rows], column.dtype if key[0] == "@" else dtype).reshape(
                layout.tiles, layout.width, *column.shape[1:]
            )
            for key, column in varied.items()
        }
        part = kernel(shared, columns, np.int32(-(-size // layout.width)))
        part = tree_map(lambda x: np.asarray(x).reshape(-1, *x.shape[2:]), part)
        if whole is None:
            whole = tree_map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), part)
        for target, source in zip(tree_leaves(whole), tree_leaves(part), strict=True):
            target[first : first + size] = source[:size]
    return whole


# Threads that start together must find the same jitted function, or each would compile its own.
_lookup = threading.Lock()


def tiled(
    one_run: Callable[..., Any], layout: Layout, *static: Hashable, alone: bool = False
) -> Callable[..., Any]:
    """`one_run(*static, shared, varied)`, compiled for a batch. Equal requests share the code.

    A kernel that lays out its own runs is called `alone`, with a layout of one.
    """
    with _lookup:
        return _tiled(one_run, layout, alone, *static)


@lru_cache(maxsize=128)
def _tiled(
    one_run: Callable[..., Any], layout: Layout, alone: bool, *static: Hashable
) -> Callable[..., Any]:
    def batch(shared: Any, columns: dict[str, Array], used: Array) -> Any:
        if alone:
            results = one_run(*static, shared, {key: x[0, 0] for key, x in columns.items()})
            return tree_map(lambda x: x[None, None], results)
        shape = layout.tiles, layout.width
        return over_tiles(partial(one_run, *static), shared, columns, shape, used, layout.fenced)

    return jax.jit(batch, compiler_options=hardware.compiler_options())
