"""The Zarr layout of a sweep. Each block of runs owns one chunk of every result."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import MemoryStore

from ...kernels.compartmental.system import Status
from ..common.locks import locked
from ..problem.compartmental import Problem
from ..simulators.base import Results
from ..store.attributes import as_attributes
from .plan import Plan

COORDINATE_CHUNK = 1 << 20


def coordinate_name(key: str) -> str:
    """A swept key as an array's name: CF lists split at spaces, and Zarr paths at slashes."""
    return re.sub(r"[\s/\\]", "_", key)


def create(location: Any, plan: Plan, block_size: int) -> None:
    """Write the coordinates, and empty results, for every run of `plan`."""
    design, problem = plan.design, plan.problem
    swept = [coordinate_name(key) for key in design.keys]
    attributes = plan.attrs | as_attributes(swept=swept, results=list(problem.variables))
    attributes["people"] = problem.people
    group = zarr.create_group(location, zarr_format=3, attributes=attributes)

    def array(name: str, dims: tuple[str, ...], dtype: Any, **options: Any) -> zarr.Array:
        shape = [design.size if dim == "run" else len(problem.coordinates[dim]) for dim in dims]
        options.setdefault("chunks", (block_size, *shape[1:]) if dims[0] == "run" else shape)
        if isinstance(location, MemoryStore):
            options["compressors"] = None
        # Zarr's variable-length UTF-8 is the one text type that its specification defines.
        dtype = str if np.dtype(dtype) == object else dtype
        # Saves a pass over each chunk to see whether it is all fill value.
        options["config"] = {"write_empty_chunks": True}
        return group.create_array(name, shape=shape, dtype=dtype, dimension_names=dims, **options)

    chunk = min(design.size, COORDINATE_CHUNK)
    columns: dict[str, zarr.Array] = {}
    for first in range(0, design.size, chunk):
        runs = np.arange(first, min(first + chunk, design.size))
        for key, values in ({"run": runs} | design.values(runs)).items():
            if key not in columns:
                columns[key] = array(coordinate_name(key), ("run",), values.dtype, chunks=(chunk,))
            columns[key][first : first + len(runs)] = values

    used = dict.fromkeys(dim for dims in problem.variables.values() for dim in dims)
    for dim in used:
        array(dim, (dim,), problem.coordinates[dim].dtype)[:] = problem.coordinates[dim]
    start = problem.spec.day_zero
    dated = ["date"] if start and "time" in used else []
    if dated:
        calendar = {"units": f"days since {start}", "calendar": "proleptic_gregorian"}
        array("date", ("time",), int, attributes=calendar)[:] = problem.coordinates["time"]

    about_cells = _cell_coordinates(problem, set(used)) if isinstance(problem, Problem) else {}
    for name, (dims, values, about) in about_cells.items():
        array(name, dims, values.dtype, attributes=about)[:] = values

    def labels(dims: tuple[str, ...]) -> dict[str, Any]:
        names = [*swept, "replicate", *(dated if "time" in dims else [])]
        names += [name for name, (own, *_) in about_cells.items() if set(own) <= set(dims)]
        return {"coordinates": " ".join(names)}

    for name, dims in problem.variables.items():
        # Solutions are all but incompressible, and trying costs more than computing them.
        options = {"fill_value": np.nan, "compressors": None, "attributes": labels(dims)}
        if name == "snapshot":
            states = [*problem.scenario.model.compartments, "immune"]
            meanings = {"flag_values": list(range(len(states))), "flag_meanings": " ".join(states)}
            options = {"fill_value": -1, "attributes": meanings | labels(dims)}
        array(name, ("run", *dims), problem.dtype_of(name), **options)
    flags = {
        "flag_values": [int(status) for status in Status],
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    }
    array("status", ("run",), np.int8, fill_value=0, attributes=flags | labels(()))


def _cell_coordinates(
    problem: Problem, used: set[str]
) -> dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, Any]]]:
    """The population and the place of each cell, so that a store can be mapped by itself."""
    strata, found = problem.strata, {}
    if dims := tuple(dim for dim in strata.labels if dim in used):
        residents = problem.dynamics.residents(problem.fixed, np).sum(problem.dynamics.summed)
        found["residents"] = dims, residents, {}
    if (zones := strata.zones) and zones.centres is not None and "zone" in used:
        units = ("degrees_east", "degrees_north")
        for name, values, unit in zip(("zone_x", "zone_y"), zones.centres.T, units, strict=True):
            found[name] = ("zone",), values, {"units": unit} if zones.geographic else {}
        if zones.outlines:
            found["zone_outline"] = ("zone",), np.array(zones.outlines, dtype=object), {}
    return found


class SweepStore:
    """An existing sweep, open for its blocks to be filled."""

    def __init__(self, location: Any, plan: Plan) -> None:
        def opened(name: str) -> zarr.Array:
            array = zarr.open_array(store=location, path=name, mode="r+", zarr_format=3)
            return array.with_config({"write_empty_chunks": True})

        self._results = {name: opened(name) for name in plan.problem.variables}
        self._status = opened("status")
        # The store's own block size holds, whichever machine created it.
        self.block_size: int = self._status.chunks[0]
        # Any file of the store will do for locks; one more would make xarray warn.
        self._locks = (
            (location / "status/zarr.json").open("r+b") if isinstance(location, Path) else None
        )

    def close(self) -> None:
        if self._locks:
            self._locks.close()

    def status(self, block: range) -> np.ndarray:
        return np.asarray(self._status[block.start : block.stop])

    def write(self, runs: np.ndarray, results: Results) -> None:
        """Write runs of one block. Status goes last: a run is never marked without its data."""
        unbroken = runs[-1] - runs[0] + 1 == len(runs)
        rows: Any = slice(int(runs[0]), int(runs[-1]) + 1) if unbroken else runs
        # Writing part of a block rewrites its files, which would undo another process's part.
        with locked(self._locks, int(runs[0]) // self.block_size):
            for name, array in self._results.items():
                array[rows] = results.values[name]
            self._status[rows] = results.status


def stored_status(path: Path) -> tuple[np.ndarray, int]:
    """The status of each run of a store, and its block size."""
    array = zarr.open_array(store=path, path="status", mode="r", zarr_format=3)
    return np.asarray(array[:]), array.chunks[0]


def tally(status: np.ndarray) -> dict[Status, int]:
    return {kind: count for kind in Status if (count := int(np.count_nonzero(status == kind)))}
