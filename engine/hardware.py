"""Where work runs: devices, threads and per-thread JAX settings."""

import os
import queue
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
import psutil

from ..kernels.fence import CPU_OPTIONS
from .errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")
# Seconds between reports of progress while nothing ends.
HEARTBEAT = 0.5
# Just under the size at which glibc stops adapting to what a program frees.
LARGEST_KEPT_BYTES = 31 << 20


def cores() -> int:
    """The cores that this process may use, which under SLURM are fewer than the node has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def free_memory() -> int:
    """The bytes that this process may still take, within any limit of SLURM or a container."""
    limits = [psutil.virtual_memory().available]
    for name, times in (("SLURM_MEM_PER_NODE", 1), ("SLURM_MEM_PER_CPU", cores())):
        if (megabytes := os.environ.get(name, "")).isdecimal() and int(megabytes):
            limits.append(times * int(megabytes) << 20)
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_gpu() -> None:
    """JAX falls back to the CPU with a warning at most, which would waste a GPU job's hours."""
    if jax.default_backend() != "gpu":
        raise InputError(
            'a GPU was asked for, but JAX finds none that it can use. Install the "cuda" extra '
            "and check the driver, or use --device cpu."
        )


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def workers() -> list[Any]:
    """A device for each thread: a thread per core on a CPU, and one per GPU."""
    devices = jax.local_devices()
    count = max(cores(), len(devices)) if on_cpu() else len(devices)
    return [devices[index % len(devices)] for index in range(count)]


def device_name() -> str:
    return jax.local_devices()[0].device_kind


@contextmanager
def computing(precision: str, device: Any = None) -> Iterator[None]:
    """Settings for this thread alone, so a host program's JAX stays as it was."""
    # JAX compiles anew for each default, so "none" would not share code with the first worker.
    device = device or jax.local_devices()[0]
    with jax.enable_x64(precision == "float64"), jax.default_device(device):
        yield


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

    def on_a_device(item: Item) -> Result:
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
        return [future.result() for future in futures]
    finally:
        # On an error or an interrupt, items under way finish and no other begins.
        pool.shutdown(cancel_futures=True)


@cache
def _keep_freed_memory() -> None:
    """Free one large array, untouched. glibc then keeps freed memory up to twice that size.

    Otherwise it hands each call's buffers back to the system, and faulting them in again takes as
    long as computing the series that go into them.
    """
    np.empty(LARGEST_KEPT_BYTES, np.uint8)


def fences() -> bool:
    """Whether native routines may be used. They rely on the compiler options."""
    return bool(compiler_options())


@cache
def compiler_options() -> dict[str, Any]:
    """The CPU tuning options, if this release of XLA still knows them."""
    if not on_cpu():
        return {}
    try:
        jax.jit(lambda: 0, compiler_options=CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return CPU_OPTIONS
