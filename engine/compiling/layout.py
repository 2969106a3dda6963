"""The shape of a batch: tiles that suit a CPU's cache, or one wide batch that suits a GPU."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from ...kernels.compartmental.mixing import Sparse
from ...kernels.primitives.linalg import lapack_batch
from ...kernels.primitives.loops import GPU_BURST
from ..common import hardware
from ..common.formatting import size_text
from ..problem.compartmental import Problem
from ..schema.solvers import EXPLICIT
from . import gpu_trust

Result = TypeVar("Result")
Count = TypeVar("Count")

# Small enough to stay in a CPU's cache until it is copied out.
CPU_CALL_BYTES = 4 << 20
CPU_CALL_RUNS = 16384
CPU_TILE_BYTES = 32 << 20
CPU_WIDTH = 64
# With this many cells, only a narrower tile stays in the cache.
MANY_CELLS, MANY_CELLS_WIDTH = 48, 16
# Every run of a tile waits for the one with the most steps.
ADAPTIVE_WIDTH = 8
# A thread for each is about what the largest GPUs hold at once.
GPU_CALL_RUNS = 1 << 18
# Fewer numbers than these take a GPU no less time, so a narrower batch is not worth compiling.
GPU_LEAST_ELEMENTS = 64
# A fused run keeps all its cells to itself: in a CPU's cache, or in one thread of a GPU.
MOST_CPU_CELLS, MOST_GPU_CELLS = 2048, 32
FEW_COMPARTMENTS, MANY_COMPARTMENTS = 5, 24
# With more compartments × cells than these, two vectors of each overflow a CPU's cache.
LARGE_STATE = 1000


class BatchShape(NamedTuple):
    """A call takes `tiles` tiles of `width` runs each."""

    tiles: int
    width: int
    # On a GPU, a batch takes the narrowest power of two that holds it, from this up to `width`.
    # On a CPU this is 0: there is one shape, whose spare tiles are skipped.
    least: int = 0
    # The scenario's choice, and what stands against fusing before the kernel is even traced.
    backend: str = "auto"
    obstacle: str = "this kernel is written for XLA"
    # Fused on a CPU, each value fills so many vector registers, whose instructions overlap.
    # With 0 there is one lane.
    vectors: int = 0
    # Whether a fused kernel takes one run after another, with its cells in a vector's lanes.
    is_lone: bool = False

    @property
    def runs(self) -> int:
        return self.tiles * self.width

    @property
    def burst(self) -> int:
        """The turns that a loop of unknown length makes between two looks at its condition."""
        return GPU_BURST if self.least and self.obstacle else 1

    def compiled_in(self, count: Count) -> Count | None:
        """A GPU compiles for each count of turns, so that its host need not wait on the loop."""
        return count if self.least else None

    def holding(self, count: int) -> "BatchShape":
        if not self.least:
            return self
        return self._replace(width=min(self.width, max(self.least, 1 << (count - 1).bit_length())))

    def halved(self) -> "BatchShape":
        if self.tiles > 1:
            return self._replace(tiles=self.tiles // 2)
        return self._replace(width=self.width // 2)

    def filled(self, column: np.ndarray, first: int, size: int) -> np.ndarray:
        """`size` rows from `first` on, by tile and lane."""
        rows: Any = slice(first, first + size)
        if size < self.runs:
            # Spare lanes repeat the last run, so they never take longer than a real one.
            rows = first + np.minimum(np.arange(self.runs), size - 1)
        return column[rows].reshape(self.tiles, self.width, *column.shape[1:])


def gpu_layout(bytes_per_run: int, elements: int) -> BatchShape:
    """From a rough size of one run, which `MemoryBudget` corrects by the compiled program's."""
    runs = max(1, min(GPU_CALL_RUNS, hardware.batch_memory() // bytes_per_run))
    width, least = (1 << x.bit_length() - 1 for x in (runs, GPU_LEAST_ELEMENTS // elements or 1))
    return BatchShape(1, width, least=least)


def fusable(layout: BatchShape, problem: Problem, vectors: int) -> BatchShape:
    """`layout` for a kernel that may be fused. A large state leaves no registers for more lanes."""
    cells, size = problem.strata.residents.size, len(problem.dynamics.scheme.compartments)
    if problem.spec.backend == "xla":
        obstacle = 'backend = "xla"'
    elif cells > (MOST_GPU_CELLS if layout.least else MOST_CPU_CELLS):
        obstacle = f"its {cells:,} cells are too many for one lane"
    else:
        obstacle = gpu_trust.distrust() if layout.least else ""
    if size > MANY_COMPARTMENTS or cells * size > LARGE_STATE:
        vectors = 1
    elif cells * size > FEW_COMPARTMENTS:
        vectors = 2
    return layout._replace(backend=problem.spec.backend, obstacle=obstacle, vectors=vectors)


def layout_for(problem: Problem, adaptive: bool = False) -> BatchShape:
    layout = _tiles_for(problem, adaptive)
    if adaptive:
        return layout._replace(obstacle="diffrax integrates it")
    return fusable(layout, problem, 2 if problem.spec.triggers else 4)


def for_one_run(layout: BatchShape, problem: Problem) -> BatchShape:
    """One lane if nothing varies over many cells, since a run would else pay for a whole vector."""
    is_single = not problem.varied and not problem.steering.controls
    if is_single and problem.strata.residents.size >= MANY_CELLS:
        return layout._replace(vectors=0)
    return layout


def _tiles_for(problem: Problem, adaptive: bool) -> BatchShape:
    cells = problem.strata.residents.size
    trips = problem.strata.commuting and problem.strata.commuting.trips
    links = trips.shares.size if isinstance(trips, Sparse) else 0
    working = 16 * cells * len(problem.dynamics.scheme.compartments) + 4 * links
    # One solve keeps every day of its outputs, even if only their peaks are wanted.
    working += adaptive * (problem.request.days + 1) * (2 + cells * len(problem.request.names))
    size = problem.bytes_per_run + working * problem.dtype.itemsize
    if not hardware.on_cpu():
        return gpu_layout(size, cells)
    width = ADAPTIVE_WIDTH if adaptive else CPU_WIDTH if cells < MANY_CELLS else MANY_CELLS_WIDTH
    if adaptive and problem.spec.solver not in EXPLICIT:
        width = min(width, lapack_batch(cells * len(problem.dynamics.scheme.compartments)))
    width = max(1, min(width, CPU_TILE_BYTES // size))
    runs = min(CPU_CALL_RUNS, 2 * CPU_CALL_RUNS // cells, CPU_CALL_BYTES // problem.bytes_per_run)
    return BatchShape(max(1, runs // width), width)


class _TooLargeError(Exception):
    """Carries the bytes that a compiled program needs."""


class MemoryBudget:
    """The largest batch that the device holds, as far as is known. It only ever shrinks."""

    def __init__(self, largest: BatchShape) -> None:
        self.largest = largest
        self._needs: dict[Any, int] = {}

    def check(self, shape: BatchShape, program: Any, arguments: tuple[Any, ...]) -> None:
        """Within an attempt: end it before it runs, if the program is too large for a GPU."""
        if not shape.least or shape.runs == 1:
            return
        key = program, shape, tuple(map(np.shape, jax.tree.leaves(arguments)))
        if key not in self._needs:
            self._needs[key] = hardware.bytes_needed(program, arguments)
        if self._needs[key] > hardware.batch_memory():
            raise _TooLargeError(self._needs[key])

    def fitting(self, attempt: Callable[[BatchShape], Result], count: int) -> Result:
        """`attempt` with a layout for up to `count` runs, and with smaller ones until it fits."""
        while True:
            shape, halvings = self.largest.holding(count), 1
            try:
                return attempt(shape)
            except _TooLargeError as error:
                halvings = ((error.args[0] - 1) // hardware.batch_memory()).bit_length()
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                if shape.runs == 1:
                    room = f" ({size_text(hardware.batch_memory())} a batch)" * bool(shape.least)
                    raise MemoryError(
                        f"even one run does not fit in the memory of the {hardware.device_name()}"
                        f"{room}. Ask for fewer series or cells, or use a larger device."
                    ) from None
            for _ in range(halvings):
                shape = shape.halved() if shape.runs > 1 else shape
            self.largest = min(self.largest, shape, key=lambda layout: layout.runs)
