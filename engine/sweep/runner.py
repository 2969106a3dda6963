"""The block runner: threads take blocks, compute what is missing, and write it."""

from collections.abc import Callable, Iterable
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...kernels.compartmental.system import Status
from ..common import hardware
from ..common.errors import InputError
from ..common.formatting import size_text
from ..common.printing import raise_warnings
from ..common.progress import reporting
from ..scenario.scenario import Scenario, as_scenario
from ..store import publish
from ..store.attributes import About
from . import writer
from .blocks import blocks_of, checked_shard
from .filling import SweepStore
from .from_fit import Edition
from .plan import Plan
from .resuming import require_same_sweep

if TYPE_CHECKING:
    import xarray as xr


def run(
    scenario: Scenario | str | Path,
    out: str | Path | None = None,
    *,
    shard: tuple[int, int] | None = None,
    runs: Iterable[int] | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], object] | bool | None = None,
) -> "xr.Dataset":
    """Run a scenario's sweep. Any `EpibatchWarning` also goes into the attributes.

    Args:
        scenario: A scenario, or the path of its file.
        out: A Zarr store for the results to stream into. Only the runs that it lacks are computed.
            Without it, the results stay in memory.
        shard: `(i, n)` takes the i-th of n shares of the work, counting from 0.
        runs: Only these run numbers.
        overwrite: Whether to replace an earlier store at `out`.
        progress: `True` shows a bar. A function is called with the runs done so far, and all that
            this call will compute.

    Returns:
        The results over the dimension `run`, with each run's `status`. With `out` they are lazy.

    Examples:
        >>> sweep, output = {"values": {"beta": [0.1, 0.3]}}, {"peak": ["I"]}
        >>> results = run(Scenario(model="sir", days=300, sweep=sweep, output=output))
        >>> results["peak_I"].values.round(2)
        array([0.15, 0.53])
    """
    from ..store.read import open_location, open_results

    path = None if out is None else Path(out)
    with reporting(progress) as report:
        filled = fill_store(as_scenario(scenario), path, shard, runs, overwrite, report)
    raise_warnings(filled.warnings)
    if not path:
        return open_location(filled.location).load()
    results = open_results(path)
    publish.require_scenario(path, filled.plan.attrs["fingerprint"])
    return results


class Filled(NamedTuple):
    plan: Plan
    location: Path | dict[str, Any]
    # Those of the scenario, and any that the store has gained as it was resumed.
    warnings: list[str]


def fill_store(
    scenario: Scenario,
    path: Path | None,
    shard: tuple[int, int] | None,
    runs: Iterable[int] | None,
    overwrite: bool,
    progress: Callable[[int, int], object] | None,
) -> Filled:
    """The command stops here, and so needs no xarray."""
    index, shards = checked_shard(shard, overwrite)
    plan = checked_plan(scenario, path, overwrite)
    chosen = None if runs is None else _chosen_runs(runs, plan.design.size)
    location = prepare_store(plan, path, overwrite, shards)
    with closing(SweepStore(location, plan)) as sweep:

        def missing(block: range) -> np.ndarray:
            absent = np.arange(block.start, block.stop)
            if (done := sweep.status(block)).any():
                absent = absent[done == Status.NOT_RUN]
            return absent if chosen is None else np.intersect1d(absent, chosen, assume_unique=True)

        def fill(block: range) -> None:
            if len(pending := missing(block)):
                sweep.write(pending, plan.compute(pending))

        blocks = blocks_of(plan.design.size, sweep.block_size, index, shards)
        work = {block: count for block in blocks if (count := len(missing(block)))}
        sizes = list(work.values())

        def report(finished: list[int]) -> None:
            if progress:
                progress(sum(sizes[index] for index in finished), sum(sizes))

        if work:
            sweep.sign()
        hardware.in_threads(fill, list(work), plan.problem.dtype.name, report)
        sweep.require_in_place()
        warnings = dict.fromkeys([*About(plan).warnings, *About(sweep).warnings])
    return Filled(plan, location, list(warnings))


def _chosen_runs(runs: Iterable[int], size: int) -> np.ndarray:
    chosen = set()
    for number in runs:
        if not 0 <= number < size:
            raise InputError(f"there is no run {number}: this sweep has runs 0 to {size - 1}")
        chosen.add(number)
    return np.array(sorted(chosen), int)


def checked_plan(scenario: Scenario, out: Path | None, overwrite: bool) -> Plan:
    """Room is checked first, since going through the runs of a huge sweep takes a while."""
    stored = {} if out is None or overwrite else publish.stored_attributes(out) or {}
    plan = Plan(scenario, Edition.of(stored))
    if out and publish.can_reuse(out, plan.attrs["fingerprint"], overwrite):
        # Another task may have made the store since the first look.
        stored = stored or publish.stored_attributes(out) or {}
        require_same_sweep(out, stored, plan)
        publish.clear_workshops(out)
    else:
        # In memory the results exist twice for a moment.
        free = hardware.free_memory() // 2 if out is None else publish.free_bytes(out)
        if plan.bytes > free:
            where = "there is memory for" if out is None else f"the disk of {out} has room for"
            raise InputError(
                f"the results need {size_text(plan.bytes)}, and {where} {size_text(free)}. "
                f"Ask in [output] for fewer series, or for peaks{'' if out else '; or give `out`'}."
            )
    plan.check_runs()
    return plan


def prepare_store(
    plan: Plan, out: Path | None, overwrite: bool, shards: int, memory: int | None = None
) -> Any:
    """The location of a store for `plan`, created if need be."""
    fingerprint, block_size = plan.attrs["fingerprint"], plan.block_size(shards, memory)
    if out is None:
        writer.create(location := {}, plan, block_size)
        return location
    if not publish.can_reuse(out, fingerprint, overwrite):
        publish.publish(
            out, lambda new: writer.create(new, plan, block_size), fingerprint, overwrite
        )
    return out
