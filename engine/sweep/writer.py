"""The Zarr layout of a sweep. Each block of runs owns one chunk of every result."""

from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import zarr

from ...kernels.compartmental.system import Status
from ..common.locks import locked
from ..problem.compartmental import Problem
from ..simulators.base import Results
from ..store.attributes import About, as_attributes
from ..store.chunks import EVERY_CHUNK, PACKED, PLAIN, SHUFFLED, Layout, Location, content_of
from ..store.damage import STATUS, CheckedStore, Inspection
from ..store.names import array_names, require_distinct_folders
from ..store.provenance import writer
from ..store.publish import checked_attributes, clear_workshops
from .plan import Plan

COORDINATE_CHUNK = 1 << 19


class Piece(NamedTuple):
    """One chunk of a coordinate."""

    name: str
    dims: tuple[str, ...]
    values: np.ndarray
    attributes: dict[str, Any] = {}
    first: int = 0


def _coordinates(plan: Plan) -> Iterator[Piece]:
    design, problem = plan.design, plan.problem
    names = array_names(["run", "replicate", *design.keys])
    for first in range(0, design.size, COORDINATE_CHUNK):
        runs = np.arange(first, min(first + COORDINATE_CHUNK, design.size))
        for key, values in ({"run": runs} | design.values(runs)).items():
            yield Piece(names[key], ("run",), values, first=first)
    used = dict.fromkeys(dim for dims in problem.variables.values() for dim in dims)
    for dim in used:
        yield Piece(dim, (dim,), problem.coordinates[dim])
    if (start := problem.spec.day_zero) and "time" in used:
        calendar = {"units": f"days since {start}", "calendar": "proleptic_gregorian"}
        yield Piece("date", ("time",), problem.coordinates["time"], calendar)
    about_cells = _cell_coordinates(problem, set(used)) if isinstance(problem, Problem) else {}
    yield from (Piece(name, *rest) for name, rest in about_cells.items())


def create(location: Location, plan: Plan, block_size: int) -> None:
    """Write the coordinates, and empty results, for every run of `plan`."""
    design, problem = plan.design, plan.problem
    swept = list(array_names(design.keys).values())
    if isinstance(location, Path):
        dims = [dim for dims in problem.variables.values() for dim in dims]
        names = [*problem.variables, *swept, *dims, "run", "replicate", STATUS]
        require_distinct_folders(location, names)
    group, arrays = zarr.create_group(location, zarr_format=3), {}

    def array(
        name: str, dims: tuple[str, ...], dtype: Any, codecs: Any = PACKED, **options: Any
    ) -> None:
        shape = [design.size if dim == "run" else len(problem.coordinates[dim]) for dim in dims]
        options.setdefault("chunks", (block_size, *shape[1:]))
        options["compressors"] = None if isinstance(location, dict) else codecs
        # Zarr's variable-length UTF-8 is the one text type that its specification defines.
        dtype = str if np.dtype(dtype) == object else dtype
        arrays[name] = group.create_array(
            name, shape=shape, dtype=dtype, dimension_names=dims, config=EVERY_CHUNK, **options
        )

    labelled: dict[str, tuple[str, ...]] = {}
    for name, dims, values, about, first in _coordinates(plan):
        if not first:
            is_long = dims == ("run",) and values.dtype != object
            array(
                name,
                dims,
                values.dtype,
                SHUFFLED if is_long else PACKED,
                chunks=values.shape,
                attributes=about,
            )
            labelled |= {} if dims == (name,) else {name: dims}
        if values.dtype == object or values.shape != arrays[name].chunks:
            arrays[name][first : first + len(values)] = values
        else:
            layout = Layout.read(location, name)
            layout.write(location, layout.key(name, first // COORDINATE_CHUNK), values)

    def labels(dims: tuple[str, ...]) -> dict[str, Any]:
        return {
            "coordinates": " ".join(x for x, own in labelled.items() if {*own} <= {"run", *dims})
        }

    for name, dims in problem.variables.items():
        # Solutions are all but incompressible, and trying costs more than computing them.
        options = {"fill_value": np.nan, "codecs": PLAIN, "attributes": labels(dims)}
        if name == "snapshot":
            states = [*problem.scenario.model.compartments, "immune"]
            meanings = {"flag_values": list(range(len(states))), "flag_meanings": " ".join(states)}
            options = {"fill_value": -1, "attributes": meanings | labels(dims)}
        array(name, ("run", *dims), problem.dtype_of(name), **options)
    flags = {
        "flag_values": [int(status) for status in Status],
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    }
    array(STATUS, ("run",), np.int8, fill_value=0, attributes=flags | labels(()))
    lists = as_attributes(
        swept=swept, results=list(problem.variables), arrays=list(arrays), writers=[]
    )
    group.update_attributes(plan.attrs | lists | {"people": problem.people})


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

    def __init__(self, location: Location, plan: Plan) -> None:
        self._plan, self._location, self._locks, self._inspection = plan, location, None, None
        if isinstance(location, Path):
            self._inspection = Inspection(location, checked_attributes(location))
            self._mend_coordinates(self._inspection.lost_coordinates())
        self._layouts = {
            name: Layout.read(location, name) for name in (*plan.problem.variables, STATUS)
        }
        # The store's own block size holds, whichever machine created it.
        (self.block_size,), (self._blocks,) = (
            self._layouts[STATUS].chunk,
            self._layouts[STATUS].grid,
        )
        if isinstance(location, Path):
            self._locks = _open_locks(location)
            _clear_drafts(location, self._locks, self._blocks)

    def _mend_coordinates(self, lost: list[str]) -> None:
        for name, _, values, _, first in _coordinates(self._plan) if lost else ():
            if any(key.startswith(f"{name}/") for key in lost):
                array = zarr.open_array(store=self._location, path=name, mode="r+", zarr_format=3)
                array.with_config(EVERY_CHUNK)[first : first + len(values)] = values

    def close(self) -> None:
        if self._locks:
            self._locks.close()

    def sign(self) -> None:
        """Note this release, device and method among those that have written to the store."""
        own = writer(*("; ".join(part) for part in zip(*self._plan.methods, strict=True)))
        with locked(self._locks, self._blocks):
            group = zarr.open_group(
                self._location, mode="r+", zarr_format=3, use_consolidated=False
            )
            if own not in (writers := About(group).writers):
                group.update_attributes(as_attributes(writers=[*writers, own]))

    def _chunk(self, name: str, block: int) -> np.ndarray:
        layout = self._layouts[name]
        try:
            content = content_of(self._location, key := layout.key(name, block))
        except FileNotFoundError:
            return layout.empty()
        if self._inspection and (fault := layout.fault(content)):
            raise self._inspection.error({key: fault})
        return layout.decoded(content)

    def status(self, block: range) -> np.ndarray:
        return self._chunk(STATUS, block.start // self.block_size)[: len(block)]

    def write(self, runs: np.ndarray, results: Results) -> None:
        """Write runs of one block. Status goes last: a run is never marked without its data."""
        block = int(runs[0]) // self.block_size
        # Writing part of a block rewrites its files, which would undo another process's part.
        with locked(self._locks, block):
            for name, layout in self._layouts.items():
                values = results.status if name == STATUS else results.values[name]
                if len(runs) < self.block_size:
                    whole = self._chunk(name, block).copy()
                    whole[runs % self.block_size], values = values, whole
                layout.write(self._location, layout.key(name, block), values)


def _open_locks(path: Path) -> IO[bytes]:
    """A lock for each block, and after them one for the attributes.

    Any file of the store will do; one more would make xarray warn.
    """
    return (path / STATUS / "zarr.json").open("r+b")


def _clear_drafts(path: Path, locks: IO[bytes], blocks: int) -> None:
    """Zarr writes each file under another name first, and a kill leaves that draft behind."""
    for draft in list(path.rglob("*.partial")):
        _, *inner = draft.relative_to(path).parts
        # Once its block's lock is free, a draft that was being written is gone.
        with locked(locks, int(inner[1].partition(".")[0]) if len(inner) > 1 else blocks):
            draft.unlink(missing_ok=True)


def verify(path: Path) -> dict[str, str]:
    """Read every file, and give the faults. A sweep's damaged blocks are marked as not run."""
    inspection = Inspection(path, checked_attributes(path))
    faults = inspection.faults(thorough=True)
    clear_workshops(path)
    if not inspection.is_sweep or inspection.unreadable:
        if faults:
            raise inspection.error(faults)
        return faults
    with _open_locks(path) as locks:
        _clear_drafts(path, locks, inspection.layouts[STATUS].grid[0])
        for key in faults:
            if (block := inspection.block_of(key)) is None:
                (path / key).unlink(missing_ok=True)
                continue
            with locked(locks, block):
                for name in (STATUS, *inspection.results):
                    (path / inspection.layouts[name].key(name, block)).unlink(missing_ok=True)
    return faults


def stored_status(path: Path) -> tuple[np.ndarray, int]:
    """The status of each run of a store, and its block size."""
    inspection = Inspection(path, checked_attributes(path))
    inspection.lost_coordinates()
    array = zarr.open_array(CheckedStore.of(inspection), path=STATUS, mode="r", zarr_format=3)
    return np.asarray(array[:]), array.chunks[0]


def tally(status: np.ndarray) -> dict[Status, int]:
    return {kind: count for kind in Status if (count := int(np.count_nonzero(status == kind)))}
