"""The block runner: threads take blocks, compute what is missing, and write it."""

import queue
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from zarr.storage import MemoryStore

from ..kernels.system import Status
from . import destination, hardware, store
from .errors import InputError
from .plan import Plan
from .provenance import provenance
from .results import open_location
from .scenario import Scenario, as_scenario
from .wording import size_text


def run(
    scenario: Scenario | str | Path,
    out: str | Path | None = None,
    *,
    shard: tuple[int, int] | None = None,
    runs: Iterable[int] | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], object] | None = None,
) -> xr.Dataset:
    """Run a scenario's sweep, and return the results.

    With `out` they stream into that Zarr store, only missing runs are computed, and the dataset
    is lazy. `shard=(i, n)` takes the i-th of n shares of the blocks, counting from 0, and `runs`
    only those run numbers. `progress(done, total)` hears of the runs that this call computes.
    """
    plan = Plan(as_scenario(scenario))
    size = plan.design.size
    index, shards = shard or (0, 1)
    if not 0 <= index < shards:
        raise InputError(f"shard {index}/{shards}: I/N needs I from 0 to N - 1")
    chosen = None if runs is None else _chosen_runs(runs, size)

    location = _prepare(plan, out, overwrite, shared=shards > 1)
    sweep = store.SweepStore(location, plan)
    firsts = range(0, size, sweep.block_size)[index::shards]
    blocks = [range(first, min(first + sweep.block_size, size)) for first in firsts]

    def missing(block: range) -> np.ndarray:
        # A store in memory is always new.
        done = sweep.status(block) if out is not None else np.zeros(len(block))
        absent = block.start + np.flatnonzero(done == Status.NOT_RUN)
        return absent if chosen is None else np.intersect1d(absent, chosen, assume_unique=True)

    devices: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in hardware.workers():
        devices.put(device)

    def fill(block: range) -> None:
        device = devices.get()
        try:
            with hardware.computing(plan.problem.dtype.name, device):
                if len(pending := missing(block)):
                    sweep.write(pending, plan.compute(pending))
        finally:
            devices.put(device)

    work = {block: count for block in blocks if (count := len(missing(block)))}
    report = progress or (lambda done, total: None)
    done, total = 0, sum(work.values())
    report(done, total)
    pool = ThreadPoolExecutor(devices.qsize())
    try:
        futures = {pool.submit(fill, block): count for block, count in work.items()}
        for future in as_completed(futures):
            future.result()
            done += futures[future]
            report(done, total)
    finally:
        # On an error or an interrupt, blocks under way finish and no other begins.
        pool.shutdown(cancel_futures=True)
    results = open_location(location)
    return results.load() if out is None else results


def _chosen_runs(runs: Iterable[int], size: int) -> np.ndarray:
    chosen = set()
    for number in runs:
        if not 0 <= number < size:
            raise InputError(f"there is no run {number}: this sweep has runs 0 to {size - 1}")
        chosen.add(number)
    return np.array(sorted(chosen), int)


def _prepare(plan: Plan, out: str | Path | None, overwrite: bool, shared: bool) -> Any:
    """The location of a store for `plan`, created if need be."""
    attributes = provenance("sweep", plan.scenario, plan.inputs, plan.notes)
    if out is None:
        memory = MemoryStore()
        store.create(memory, plan, attributes)
        return memory
    if shared and overwrite:
        raise InputError("--overwrite with --shard would erase the other shards' work")
    path, fingerprint = Path(out), attributes["fingerprint"]
    if not destination.can_reuse(path, fingerprint, overwrite):
        needed, free = plan.design.size * plan.problem.bytes_per_run, destination.free_bytes(path)
        if needed > free:
            raise InputError(
                f"the results need {size_text(needed)}, and the disk of {path} has "
                f"{size_text(free)} free. Ask in [output] for fewer series, or for peaks."
            )
        destination.publish(
            path, lambda new: store.create(new, plan, attributes), fingerprint, overwrite
        )
    return path
