"""Feeding any number of runs to a kernel that is compiled for a few shapes."""

import threading
from collections.abc import Callable, Hashable, Mapping
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import tree_leaves, tree_map

from ...kernels.compartmental.steppers import Adaptive, Stepper
from ...kernels.compartmental.system import Request, Solution
from ...kernels.compartmental.time_loop import integrate
from ...kernels.primitives.loops import RUNS
from ...kernels.primitives.tiling import over_tiles
from ..common import hardware
from ..problem.compartmental import Problem
from ..problem.dynamics import Dynamics
from ..problem.equations import Equations
from .fusing import Route, one_row
from .layout import BatchShape, MemoryBudget
from .programs import Program


class Kernel:
    """`one_run(shared, columns)`, compiled for batches. `columns` is any tree of one run's rows.

    A kernel that lays out its own runs is not mapped over them, but given a `whole_tile`, which it
    updates in place. A `plain` one is compiled without the tuning that suits the time loop.
    """

    def __init__(
        self, one_run: Callable[[Any, Any], Any], layout: BatchShape, whole_tile: bool, plain: bool
    ) -> None:
        self._one_run = one_run
        self._layout = layout
        self._whole_tile = whole_tile
        self._options = hardware.compiler_options(plain, in_place=whole_tile)
        self._memory = MemoryBudget(layout)
        self._routes: dict[Hashable, Route] = {}
        self._programs: dict[BatchShape, Program] = {}
        self._lock = threading.Lock()

    def program(self, shape: BatchShape) -> Program:
        """It takes the shared numbers, columns by tile and lane, and the count of tiles in use."""
        static = self._one_run, self._layout, self._whole_tile, shape
        with self._lock:
            if shape not in self._programs:
                self._programs[shape] = Program(partial(self._batch, shape), static, self._options)
            return self._programs[shape]

    def _batch(self, shape: BatchShape, shared: Any, columns: Any, used: Array) -> Any:
        route = self.route(shared, columns, axes=2)
        rows = tree_map(lambda x: x[0], columns)
        if self._whole_tile:
            results = self._one_run(shared, rows)
        elif route.obstacle:
            return over_tiles(self._one_run, shared, columns, shape[:2], used)
        else:
            results = route.within_jit(tree_leaves((shared, rows)), shape.width)
        return tree_map(lambda x: x[None], results)

    def route(self, shared: Any, columns: Any, axes: int = 1) -> Route:
        """The back end for such arguments. `columns` have so many `axes` over the runs."""
        leaves, tree = jax.tree.flatten((shared, own := one_row(columns, axes)))
        canonical = jax.dtypes.canonicalize_dtype
        key = tree, canonical(float), *((x.shape, canonical(x.dtype)) for x in leaves)
        with self._lock:
            if key not in self._routes:
                self._routes[key] = Route(self._one_run, self._layout, shared, own)
            return self._routes[key]

    def on_tiles(self, shape: BatchShape, shared: Any, columns: Any) -> Callable[[Any], Any]:
        """A function like `program` for columns like these, which fill all their tiles."""
        route = self.route(shared, columns, axes=2)
        if route.obstacle or shape.least:
            shared, used = jax.device_put((shared, np.int32(shape.tiles)))
            program = self.program(shape).for_arguments(shared, columns, used)
            return lambda columns: program(shared, columns, used)

        def fused(columns: Any) -> Any:
            rows = tree_map(lambda x: np.asarray(x).reshape(shape.runs, *x.shape[2:]), columns)
            found = route.on_cpu(shared, rows, shape.runs)
            return tree_map(lambda x: x.reshape(*shape[:2], *x.shape[1:]), found)

        return fused

    def __call__(self, shared: Any, columns: Any, count: int) -> Any:
        """The results of `count` runs, as NumPy arrays with the run first."""
        if not ((route := self.route(shared, columns)).obstacle or self._layout.least):
            return route.on_cpu(shared, columns, count)
        # For a lone call, as a fit makes many of, `device_put` costs more than the call's own copy.
        shared = jax.device_put(shared) if count > self._memory.largest.runs else shared
        whole: Any = None
        first = 0

        def attempt(shape: BatchShape) -> tuple[int, Any]:
            size = min(shape.runs, count - first)
            tiles = tree_map(partial(shape.filled, first=first, size=size), columns)
            arguments = shared, tiles, np.int32(-(-size // shape.width))
            self._memory.check(shape, self.program(shape), arguments)
            part = self.program(shape)(*arguments)
            return size, tree_map(lambda x: np.asarray(x).reshape(-1, *x.shape[2:]), part)

        while first < count:
            size, part = self._memory.fitting(attempt, count - first)
            if whole is None:
                whole = tree_map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), part)
            for target, source in zip(tree_leaves(whole), tree_leaves(part), strict=True):
                target[first : first + size] = source[:size]
            first += size
        return whole


# Threads that start together must find the same jitted function, or each would compile its own.
_lookup = threading.Lock()


def tiled(
    one_run: Callable[..., Any],
    layout: BatchShape,
    *static: Hashable,
    whole_tile: bool = False,
    plain: bool = False,
) -> Kernel:
    """`one_run(*static, shared, columns)` as a kernel. Equal requests share the code."""
    with _lookup:
        return _tiled(one_run, layout, whole_tile, plain, *static)


@lru_cache(maxsize=128)
def _tiled(
    one_run: Callable[..., Any],
    layout: BatchShape,
    whole_tile: bool,
    plain: bool,
    *static: Hashable,
) -> Kernel:
    return Kernel(partial(one_run, *static), layout, whole_tile, plain)


def as_floats(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """In the precision that this thread computes in."""
    return {key: np.asarray(x, jax.numpy.result_type(float)) for key, x in columns.items()}


class Call(NamedTuple):
    """A kernel with its arguments."""

    kernel: Kernel
    shared: Any
    columns: Any

    def __call__(self, count: int) -> Any:
        return self.kernel(self.shared, self.columns, count)

    @property
    def backend(self) -> str:
        return str(self.kernel.route(self.shared, self.columns))


def integration(
    problem: Problem,
    stepper: Stepper,
    layout: BatchShape,
    varied: dict[str, np.ndarray],
    substeps: int = 1,
) -> Call:
    """The call that integrates runs with these values, and gives a Solution of NumPy arrays."""
    static = problem.dynamics, problem.request, problem.spec.tolerance, stepper
    kernel = tiled(
        _integrated,
        layout,
        *static,
        layout.burst,
        layout.compiled_in(substeps),
        plain=isinstance(stepper, Adaptive),
    )
    return Call(kernel, (problem.fixed, np.int32(substeps)), as_floats(problem.by_full_key(varied)))


def _integrated(
    dynamics: Dynamics,
    request: Request,
    tolerance: float,
    stepper: Stepper,
    burst: int,
    substeps: int | None,
    shared: tuple[Any, Array],
    varied: dict[str, Array],
) -> Solution:
    system = Equations(dynamics, shared[0] | varied).system()
    return integrate(system, stepper, request, tolerance, substeps or shared[1], RUNS, burst)
