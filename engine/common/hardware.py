"""Where work runs: devices, threads and per-thread JAX settings."""

import os
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import psutil

from ...kernels.primitives.jax_internals import (
    CPU_OPTIONS,
    IN_PLACE,
    QUICK_COMPILING,
    UNOPTIMISED,
    accepted,
)

Item = TypeVar("Item")
Result = TypeVar("Result")
# Seconds between reports of progress while nothing ends.
HEARTBEAT = 0.5
# Just under the size at which glibc stops adapting to what a program frees.
LARGEST_KEPT_BYTES = 31 << 20
# While one of a GPU's threads writes its block, the other has the next one computed.
THREADS_PER_GPU = 2
# The share of a GPU's memory that batches may take. The rest is lost between allocations.
GPU_MEMORY_SHARE = 0.8


class Gpus(NamedTuple):
    """GPUs that work is planned for, on a machine that need not have them."""

    number: int = 1
    # What JAX may use of each: by default, three quarters of a 16 GB card.
    memory: int = 12 * 10**9


_planned: Gpus | None = None


@contextmanager
def planning_for(gpus: Gpus | None) -> Iterator[None]:
    """Lay out blocks and batches as for `gpus`, in all threads."""
    global _planned
    before, _planned = _planned, gpus
    try:
        yield
    finally:
        _planned = before


def cores() -> int:
    """The cores that this process may use. SLURM does not always fence off a job's own."""
    found = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    own = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    return min(found or 1, int(own)) if own.isdecimal() and int(own) else found or 1


def cgroup_limits(
    listing: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> list[int]:
    """The limits on memory of this process's control group and of those above it, in bytes."""
    limits = []
    with suppress(OSError):
        for line in listing.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (Path(group), *Path(group).parents):
                with suppress(OSError, ValueError):
                    limits.append(
                        int((root / controllers / folder.relative_to("/") / name).read_text())
                    )
    return limits


def free_memory() -> int:
    """The bytes that this process may still take, within any limit of SLURM or a container."""
    limits = [psutil.virtual_memory().available, *cgroup_limits()]
    for name, times in (("SLURM_MEM_PER_NODE", 1), ("SLURM_MEM_PER_CPU", cores())):
        if (megabytes := os.environ.get(name, "")).isdecimal() and int(megabytes):
            limits.append(times * int(megabytes) << 20)
    return min(limits)


def on_cpu() -> bool:
    return not _planned and jax.default_backend() == "cpu"


def device_count() -> int:
    return _planned.number if _planned else jax.local_device_count()


def workers() -> list[Any]:
    """A device for each thread: a thread per core on a CPU, and two per GPU."""
    devices = jax.local_devices()
    count = max(cores(), len(devices)) if on_cpu() else THREADS_PER_GPU * device_count()
    return [devices[index % len(devices)] for index in range(count)]


def batch_memory() -> int:
    """The bytes of a GPU that one batch may take."""
    if _planned:
        limit = _planned.memory
    else:
        known = (device.memory_stats() or {} for device in jax.local_devices())
        limit = min(stats.get("bytes_limit", Gpus().memory) for stats in known)
    return int(GPU_MEMORY_SHARE * limit / THREADS_PER_GPU)


def bytes_needed(program: Any, arguments: tuple[Any, ...]) -> int:
    """By the compiler's own account. A later call of `program` does not compile again."""
    return bytes_of(program.lower(*arguments).compile())


def bytes_of(compiled: Any) -> int:
    need = compiled.memory_analysis()
    return need.argument_size_in_bytes + need.temp_size_in_bytes + need.output_size_in_bytes


def device_name() -> str:
    return jax.local_devices()[0].device_kind


@contextmanager
def computing(precision: str, device: Any = None) -> Iterator[None]:
    """Settings for this thread alone, so a host program's JAX stays as it was."""
    # JAX compiles anew for each default, so "none" would not share code with the first worker.
    device = device or jax.local_devices()[0]
    with jax.enable_x64(precision == "float64"), jax.default_device(device):
        yield


# Of a worker's thread: an event that is set once nobody waits for its result.
_worker = threading.local()


def check_abandoned() -> None:
    """For long work that stores nothing: end it if its caller was interrupted or has failed."""
    abandoned = getattr(_worker, "abandoned", None)
    if abandoned and abandoned.is_set():
        raise CancelledError


def in_threads(
    work: Callable[[Item], Result],
    items: Sequence[Item],
    precision: str = "float64",
    report: Callable[[list[int]], object] = lambda finished: None,
) -> list[Result]:
    """`work` on each item, on all the workers. `report` hears which items are finished."""
    devices: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in workers():
        devices.put(device)

    abandoned = threading.Event()

    def on_a_device(item: Item) -> Result:
        _worker.abandoned = abandoned
        device = devices.get()
        try:
            with computing(precision, device):
                return work(item)
        finally:
            devices.put(device)

    _keep_freed_memory()
    report(finished := [])
    pool = ThreadPoolExecutor(devices.qsize())
    try:
        futures = [pool.submit(on_a_device, item) for item in items]
        pending = {future: index for index, future in enumerate(futures)}
        while pending:
            for future in wait(pending, HEARTBEAT, FIRST_COMPLETED).done:
                future.result()
                finished.append(pending.pop(future))
            report(finished)
            check_abandoned()
        return [future.result() for future in futures]
    finally:
        # On an error or an interrupt, items under way finish and no other begins.
        abandoned.set()
        pool.shutdown(cancel_futures=True)


@cache
def _keep_freed_memory() -> None:
    """Free one large array, untouched. glibc then keeps freed memory up to twice that size.

    Otherwise it hands each call's buffers back to the system, and faulting them in again takes as
    long as computing the series that go into them.
    """
    np.empty(LARGEST_KEPT_BYTES, np.uint8)


def fences() -> bool:
    """Whether native routines may be used. They rely on all of the compiler's options."""
    return compiler_options() == CPU_OPTIONS


def compiler_options(
    plain: bool = False, in_place: bool = False, is_brief: bool = False
) -> dict[str, Any]:
    """The options for a CPU that this release of XLA knows.

    `plain` code compiles sooner. So does that for work which `is_brief` beside its compiling.
    """
    if not on_cpu():
        return {}
    wanted = dict(CPU_OPTIONS)
    if plain:
        wanted |= QUICK_COMPILING
    if is_brief:
        wanted |= UNOPTIMISED
    if in_place:
        wanted |= IN_PLACE
    return accepted(*wanted.items())
