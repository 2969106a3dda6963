"""Timing rivals fairly, and printing the outcome."""

import math
import multiprocessing
import platform
import re
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from epibatch.engine.common import hardware
from threadpoolctl import threadpool_limits

from .tables import print_table

CORES = hardware.cores()
ROUNDS = 7
TOLERANCE = 1e-4
# The settings that an adaptive peer may choose from.
TOLERANCES = [10 ** (-power / 2) for power in range(6, 20)]


class Rival(NamedTuple):
    name: str
    work: Callable[[], object]
    # How many runs, or other units, one call of `work` does.
    amount: float
    error: float | None = None
    compile_seconds: float | None = None


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def compile_seconds(work: Callable[[], object]) -> float:
    """What the first call costs beyond the second."""
    return max(0.0, seconds(work) - seconds(work))


def rates(rivals: Sequence[Rival], rounds: int = ROUNDS) -> np.ndarray:
    """Median rates. The rivals take turns, so a slow spell of the machine hits them all."""
    times = [[seconds(rival.work) for rival in rivals] for _ in range(rounds)]
    return np.array([rival.amount for rival in rivals]) / np.median(times, axis=0)


def loosest(settings: Iterable[Any], error_at: Callable[[Any], float]) -> tuple[Any, float]:
    """The first of `settings`, from cheap to dear, that meets the tolerance; and its error."""
    for setting in settings:
        if (error := error_at(setting)) <= TOLERANCE:
            return setting, error
    raise RuntimeError("no setting of this peer meets the tolerance")


def process_pool() -> ProcessPoolExecutor:
    """A process per core, for peers that use one core each."""
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(CORES, context, initializer=_one_thread)


def spread(pool: Any, solve: Any, batches: list[np.ndarray], rtol: float) -> list[np.ndarray]:
    return list(pool.map(solve, batches, [rtol] * len(batches)))


def _one_thread() -> None:
    threadpool_limits(1)


def ratio_text(ratio: float) -> str:
    """Never rounded up."""
    decimals = 2 if ratio < 2 else 1 if ratio < 100 else 0
    return f"{math.floor(ratio * 10**decimals) / 10**decimals:,.{decimals}f}×"


def race(
    title: str, rivals: Sequence[Rival], unit: str = "runs/s", rounds: int = ROUNDS
) -> np.ndarray:
    """Print each rival's rate, and the first one's lead over it."""
    measured = rates(rivals, rounds)
    rows = [
        (
            rival.name,
            f"{float(f'{rate:.3g}'):,.10g}",
            ratio_text(measured[0] / rate) if index else "",
            "" if rival.error is None else f"{rival.error:.1e}",
            "" if rival.compile_seconds is None else f"{rival.compile_seconds:.1f} s",
        )
        for index, (rival, rate) in enumerate(zip(rivals, measured, strict=True))
    ]
    print_table(title, ("", unit, "epibatch's lead", "worst error", "compiling"), rows)
    return measured


def describe_machine() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("jax", "diffrax", "numba", "scipy")
    )
    return (
        f"{found[1] if found else platform.processor()}, {CORES} cores; "
        f"JAX device: {hardware.device_name()}; Python {platform.python_version()}, {libraries}."
    )


def cpu_seconds(*works: Callable[[], object], rounds: int = 3) -> np.ndarray:
    """The least CPU time of each, over all its threads. They take turns."""

    def once(work: Callable[[], object]) -> float:
        began = time.process_time()
        work()
        return time.process_time() - began

    return np.min([[once(work) for work in works] for _ in range(rounds)], 0)


def lag_text(ratio: float) -> str:
    """How many times as long we take. It is never rounded down."""
    return f"{math.ceil(ratio * 100) / 100:.2f}×"
