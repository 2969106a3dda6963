"""Zones: their names, residents and places, from a table or from GeoJSON."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..common.errors import InputError, unknown
from ..io.geojson import Features, as_text, centre, polygons
from ..io.inputs import Inputs
from ..io.notation.spelling import all_spelt_as
from ..schema.population import Outlines, ZonesSpec
from .headcounts import columns_of, named_amounts, sums_among

if TYPE_CHECKING:
    from ..io.table import Table

# The headings of a zone's centre, and whether it lies on the globe.
PLACES = [("longitude", "latitude", True), ("x", "y", False)]
PLACES += [(longitude, "lat", True) for longitude in ("lon", "long", "lng")]


class Zones(NamedTuple):
    names: list[str]
    population: np.ndarray
    # The numbers under any column or property of the file.
    column: Callable[[str], np.ndarray]
    # Longitude and latitude if `geographic`, and otherwise x and y. NaN for a zone without a place.
    centres: np.ndarray | None = None
    geographic: bool = False
    # GeoJSON geometries, as text.
    outlines: list[str] | None = None
    has_column: Callable[[str], bool] = lambda name: False
    headings: Sequence[str] = ()


def read_zones(spec: ZonesSpec, inputs: Inputs) -> Zones:
    if spec.table is None:
        listed = spec.population or {}
        return Zones(list(listed), np.array(list(listed.values()), float), _no_columns)
    with inputs.open(spec.table) as source:
        if {".geojson", ".json"} & source.suffixes:
            features = Features(source.text(), spec.name_column or "zone")
            zones = _from_geojson(features, spec.population_column or "population")._replace(
                has_column=features.has
            )
        else:
            table = source.table()
            zones = _from_table(table, spec)._replace(has_column=table.has, headings=table.header)

    inputs.scenario_warnings += [
        f"{spec.table}: {note}" for note in sums_among(zones.names, zones.population)
    ]

    def column(name: str) -> np.ndarray:
        with inputs.open(spec.table or ""):
            return zones.column(name)

    return zones._replace(column=column)


def _no_columns(name: str) -> np.ndarray:
    raise InputError(f"{name!r} would be a column of zones.table, which is not given")


def _from_table(table: "Table", spec: ZonesSpec) -> Zones:
    columns = columns_of(table, spec.name_column, spec.population_column, "zone")
    names, population = named_amounts(table, columns, "zone")
    for *pair, geographic in PLACES:
        if all(map(table.has, pair)):
            # A zone without a place is refused only where its place is needed.
            centres = np.stack([table.numbers(name, gaps=True) for name in pair], 1)
            centres[np.isnan(centres).any(1)] = np.nan
            if geographic:
                table.require(~(np.abs(centres[:, 1]) > 90), pair[1], "is not a latitude")
            return Zones(names, population, table.numbers, centres, geographic)
    return Zones(names, population, table.numbers)


def _from_geojson(features: Features, column: str) -> Zones:
    names, geometries = features.names, features.geometries
    population = features.numbers(column)
    if population.min() < 0:
        raise InputError(f"zone {names[population.argmin()]!r}: the population is negative")
    if not any(geometries):
        return Zones(names, population, features.numbers)
    centres = np.array([centre(*pair) for pair in zip(names, geometries, strict=True)])
    outlines = list(map(as_text, geometries)) if any(map(polygons, geometries)) else None
    return Zones(names, population, features.numbers, centres, _on_globe(centres), outlines)


def _on_globe(centres: np.ndarray) -> bool:
    return bool(not np.any(np.abs(centres) > (180, 90)))


def with_outlines(zones: Zones, spec: Outlines, text: str) -> Zones:
    """A zone without a feature has an empty outline, and needs a centre of its own."""
    features = Features(text, spec.name_column)
    wanted = all_spelt_as(
        (spec.pattern.replace("{}", name) for name in zones.names), features.names
    )
    shapes = dict(zip(features.names, features.geometries, strict=True))
    missing = [name for name in wanted if name not in shapes]
    if len(missing) == len(wanted) or (missing and zones.centres is None):
        hint = 'If the names are built alike, set a `pattern` such as "{} область".'
        raise InputError(f"{unknown('feature', missing[0], features.names)} {hint}")
    found = np.array([centre(name, shapes[name]) for name in wanted if name in shapes])
    if zones.centres is None:
        zones = zones._replace(centres=found, geographic=_on_globe(found))
    return zones._replace(outlines=[as_text(shapes.get(name)) for name in wanted])
