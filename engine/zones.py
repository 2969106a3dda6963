"""Zones: their names, residents and places, from a table or from GeoJSON."""

import json
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .errors import InputError, located, unknown
from .framing import is_total
from .inputs import Inputs
from .schema_strata import ZonesSpec

if TYPE_CHECKING:
    from .tables import Table


class Zones(NamedTuple):
    names: list[str]
    population: np.ndarray
    # The numbers under any column or property of the file.
    column: Callable[[str], np.ndarray]
    # Longitude and latitude if `geographic`, and otherwise x and y.
    centres: np.ndarray | None = None
    geographic: bool = False
    # GeoJSON geometries, as text.
    outlines: list[str] | None = None


def read_zones(spec: ZonesSpec, inputs: Inputs) -> Zones:
    if spec.table is None:
        listed = spec.population or {}
        return Zones(list(listed), np.array(list(listed.values()), float), _no_columns)
    with inputs.open(spec.table) as source:
        if {".geojson", ".json"} & source.suffixes:
            zones = _from_geojson(source.text(), spec.name_column)
        else:
            zones = _from_table(source.table(), spec.name_column)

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


def _from_geojson(text: str, name_column: str | None) -> Zones:
    try:
        features = json.loads(text)["features"]
        properties = [dict(feature["properties"]) for feature in features]
        geometries = [feature["geometry"] for feature in features]
    except json.JSONDecodeError as error:
        raise InputError(f"not valid JSON: {error}") from None
    except (KeyError, TypeError, RecursionError):
        raise InputError("not a GeoJSON FeatureCollection with properties and geometries") from None
    if not features:
        raise InputError("there are no features")

    def cells(name: str) -> list[Any]:
        for number, row in enumerate(properties, 1):
            if row.get(name) is None:
                with located(f"feature {number}"):
                    raise unknown("property", name, [key for key in row if key != name])
        return [row[name] for row in properties]

    names = [str(name).strip() for name in cells(name_column or "zone")]
    first_seen: dict[str, int] = {}
    for number, name in enumerate(names, 1):
        if first_seen.setdefault(name, number) != number:
            raise InputError(
                f"feature {number} repeats the zone {name!r} of feature {first_seen[name]}"
            )

    def column(name: str) -> np.ndarray:
        for zone, value in zip(names, cells(name), strict=True):
            if type(value) not in (int, float) or not abs(value) < 1e300:
                raise InputError(f"zone {zone!r}: {name} = {value!r:.60} is not a number")
        return np.array(cells(name), float)

    population = column("population")
    if population.min() < 0:
        raise InputError(f"zone {names[population.argmin()]!r}: the population is negative")
    if not any(geometries):
        return Zones(names, population, column)
    centres = np.array([_centre(*pair) for pair in zip(names, geometries, strict=True)])
    geographic = bool(np.all(np.abs(centres) <= (180, 90)))
    areas = all(geometry["type"] != "Point" for geometry in geometries)
    outlines = [json.dumps(geometry, separators=(",", ":")) for geometry in geometries]
    return Zones(names, population, column, centres, geographic, outlines if areas else None)


def rings(geometry: dict[str, Any]) -> list[np.ndarray]:
    """The rings of a polygon or multipolygon: outer ones anticlockwise, and holes clockwise."""
    polygons = {"Polygon": [geometry["coordinates"]], "MultiPolygon": geometry["coordinates"]}
    turned = []
    for polygon in polygons[geometry["type"]]:
        for index, points in enumerate(polygon):
            ring = np.array(points, float)[:, :2]
            anticlockwise = _crossings(ring - ring[0]).sum() > 0
            turned.append(ring if anticlockwise == (index == 0) else ring[::-1])
    return turned


def _crossings(ring: np.ndarray) -> np.ndarray:
    following = np.roll(ring, -1, 0)
    return ring[:, 0] * following[:, 1] - ring[:, 1] * following[:, 0]


def _centre(name: str, geometry: Any) -> np.ndarray:
    try:
        if geometry["type"] == "Point":
            return np.array(geometry["coordinates"][:2], float).reshape(2)
        outline = rings(geometry)
        origin = outline[0][0]
    except (KeyError, TypeError, ValueError, IndexError):
        raise InputError(f"zone {name!r}: the geometry is not a polygon or a point") from None
    outline = [ring - origin for ring in outline]
    area = sum(_crossings(ring).sum() for ring in outline)
    if not area > 0:
        raise InputError(f"zone {name!r}: the outline has no area")
    return origin + sum(_crossings(ring) @ (ring + np.roll(ring, -1, 0)) for ring in outline) / (
        3 * area
    )
