"""Zones: their names, residents and places, from a table or from GeoJSON."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..common.errors import InputError, unknown
from ..io.geojson import Features, as_text, centre, polygons
from ..io.header import is_total
from ..io.inputs import Inputs
from ..io.spelling import all_spelt_as
from ..schema.population import Outlines, ZonesSpec

if TYPE_CHECKING:
    from ..io.table import Table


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


def read_zones(spec: ZonesSpec, inputs: Inputs) -> Zones:
    if spec.table is None:
        listed = spec.population or {}
        return Zones(list(listed), np.array(list(listed.values()), float), _no_columns)
    with inputs.open(spec.table) as source:
        if {".geojson", ".json"} & source.suffixes:
            features = Features(source.text(), spec.name_column or "zone")
            zones = _from_geojson(features)._replace(has_column=features.has)
        else:
            table = source.table()
            zones = _from_table(table, spec.name_column)._replace(has_column=table.has)

    inputs.cautions += [
        f"{spec.table}: {note}" for note in sums_among(zones.names, zones.population)
    ]

    def column(name: str) -> np.ndarray:
        with inputs.open(spec.table or ""):
            return zones.column(name)

    return zones._replace(column=column)


def named_amounts(
    table: "Table", name_column: str | int, kind: str
) -> tuple[list[str], np.ndarray]:
    """The distinct names in a column, and the population beside each."""
    names, population = table.text(name_column), table.numbers("population")
    table.require(names != "", name_column, f"is empty, but each {kind} needs a name")
    table.require_distinct(names, kind)
    table.require(population >= 0, "population", "is negative")
    totals = np.array([is_total(name) for name in names])
    # A country's own row above or below its regions. Small made-up numbers may add up by chance.
    if len(names) > 4 and population.max() % 100:
        totals[[0, -1]] |= 2 * population[[0, -1]] == population.sum()
    table.require(~totals, name_column, "looks like a totals row; remove it")
    return names.tolist(), population


def sums_among(names: list[str], population: np.ndarray) -> list[str]:
    """Warnings for a row that holds all the others. Published totals may be rounded apart."""
    whole = np.abs(2 * population - population.sum()) <= 1e-3 * population
    return [
        f"{names[index]!r} has as many people as all the others together. If it is their total, "
        "remove it: it is counted as one more."
        for index in (
            np.flatnonzero(whole & (population > 0)) if (population > 0).sum() > 2 else ()
        )
    ]


def _no_columns(name: str) -> np.ndarray:
    raise InputError(f"{name!r} would be a column of zones.table, which is not given")


def _from_table(table: "Table", name_column: str | None) -> Zones:
    default = "zone" if table.has("zone") or table.position("population") == 0 else 0
    names, population = named_amounts(table, name_column or default, "zone")
    for pair, geographic in ((("longitude", "latitude"), True), (("x", "y"), False)):
        if all(map(table.has, pair)):
            centres = np.stack([table.numbers(name) for name in pair], 1)
            if geographic:
                table.require(np.abs(centres[:, 1]) <= 90, "latitude", "is not a latitude")
            return Zones(names, population, table.numbers, centres, geographic)
    return Zones(names, population, table.numbers)


def _from_geojson(features: Features) -> Zones:
    names, geometries = features.names, features.geometries
    population = features.numbers("population")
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
