"""The Zarr layout of a sweep. Each block of runs owns one chunk of every result."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr

from ...kernels.compartmental.system import Status
from ..problem.compartmental import Problem
from ..store.attributes import as_attributes
from ..store.chunks import EVERY_CHUNK, PACKED, PLAIN, SHUFFLED, ChunkLayout
from ..store.damage import STATUS
from ..store.folder import Folder
from ..store.names import array_names, require_distinct_folders
from .named_scenarios import DRAW
from .sweep import Sweep

COORDINATE_CHUNK = 1 << 19


class Piece(NamedTuple):
    """One chunk of a coordinate."""

    name: str
    dims: tuple[str, ...]
    values: np.ndarray
    attributes: dict[str, Any] = {}
    first: int = 0


def coordinates(sweep: Sweep) -> Iterator[Piece]:
    design, problem = sweep.design, sweep.problem
    names = array_names(["run", "replicate", DRAW, *design.keys])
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


def create(location: Path | dict[str, Any], sweep: Sweep, block_size: int) -> None:
    """Write the coordinates, and empty results, for every run of `sweep`."""
    design, problem = sweep.design, sweep.problem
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
    for name, dims, values, about, first in coordinates(sweep):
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
            _write_chunk(location, name, first // COORDINATE_CHUNK, values)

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
        swept=swept, results=list(problem.variables), arrays=list(arrays), writers=[], sealed=True
    )
    group.update_attributes(sweep.attrs | lists | {"people": problem.people})


def _write_chunk(
    location: Path | dict[str, Any], name: str, number: int, values: np.ndarray
) -> None:
    layout = ChunkLayout.read(location, name)
    if isinstance(location, dict):
        layout.write(location, layout.key(name, number), values)
        return
    with closing(Folder(location)) as folder:
        layout.write(folder, layout.key(name, number), values)


def _cell_coordinates(
    problem: Problem, used: set[str]
) -> dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, Any]]]:
    """The population and the place of each cell, so that a store can be mapped by itself."""
    strata, found = problem.strata, {}
    if dims := tuple(dim for dim in strata.labels if dim in used):
        unused = tuple(axis for axis, dim in enumerate(strata.labels) if dim not in used)
        residents = problem.dynamics.residents(problem.fixed, np).sum(unused)
        found["residents"] = dims, residents, {}
    if (zones := strata.zones) and zones.centres is not None and "zone" in used:
        units = ("degrees_east", "degrees_north")
        for name, values, unit in zip(("zone_x", "zone_y"), zones.centres.T, units, strict=True):
            found[name] = ("zone",), values, {"units": unit} if zones.geographic else {}
        if zones.outlines:
            found["zone_outline"] = ("zone",), np.array(zones.outlines, dtype=object), {}
    return found
