"""GeoJSON: its features, and the rings and centres of their geometries."""

import json
from typing import Any

import numpy as np

from ..common.errors import InputError, located, unknown


class Features:
    def __init__(self, text: str, name_property: str) -> None:
        try:
            features = json.loads(text)["features"]
            self._properties = [dict(feature["properties"] or {}) for feature in features]
            self.geometries = [feature["geometry"] for feature in features]
        except json.JSONDecodeError as error:
            raise InputError(f"not valid JSON: {error}") from None
        except (KeyError, TypeError, ValueError, RecursionError):
            raise InputError(
                "not a GeoJSON FeatureCollection with properties and geometries"
            ) from None
        if not features:
            raise InputError("there are no features")
        self.names = [str(name).strip() for name in self._cells(name_property)]
        first_seen: dict[str, int] = {}
        for number, name in enumerate(self.names, 1):
            if first_seen.setdefault(name, number) != number:
                raise InputError(
                    f"feature {number} repeats the zone {name!r} of feature {first_seen[name]}"
                )

    def has(self, name: str) -> bool:
        return any(name in row for row in self._properties)

    def numbers(self, name: str) -> np.ndarray:
        for zone, value in zip(self.names, self._cells(name), strict=True):
            if type(value) not in (int, float) or not abs(value) < 1e300:
                raise InputError(f"zone {zone!r}: {name} = {value!r:.60} is not a number")
        return np.array(self._cells(name), float)

    def _cells(self, name: str) -> list[Any]:
        for number, row in enumerate(self._properties, 1):
            if row.get(name) is None:
                with located(f"feature {number}"):
                    raise unknown("property", name, [key for key in row if key != name])
        return [row[name] for row in self._properties]


def as_text(geometry: Any) -> str:
    """Empty if it has no area."""
    return json.dumps(geometry, separators=(",", ":")) if polygons(geometry) else ""


def _parts(geometry: Any) -> list[Any]:
    if geometry is None:
        return []
    if geometry["type"] == "GeometryCollection":
        return [part for member in geometry["geometries"] for part in _parts(member)]
    return [geometry] if geometry["coordinates"] else []


def polygons(geometry: Any) -> list[Any]:
    """Those of a polygon, a multipolygon or a collection."""
    found = []
    for part in _parts(geometry):
        held = part["coordinates"]
        found += {"Polygon": [held], "MultiPolygon": held}.get(part["type"], [])
    return found


def joined(points: np.ndarray) -> np.ndarray:
    """Longitudes that lie on both sides of 180°, counted on past it so that they lie together."""
    x = points[:, 0]
    on_globe = not np.any(np.abs(points) > (180, 90))
    around = np.where(x < 0, x + 360, x)
    is_cut = on_globe and np.nanmax(x) - np.nanmin(x) > 180 > np.nanmax(around) - np.nanmin(around)
    return np.stack([around, points[:, 1]], 1) if is_cut else points


def rings(geometry: Any) -> list[np.ndarray]:
    """Outer ones anticlockwise, and holes clockwise. A shape that was cut at 180° is joined."""
    found = [
        (index == 0, np.array(points, float)[:, :2])
        for polygon in polygons(geometry)
        for index, points in enumerate(polygon)
    ]
    whole = np.concatenate([ring for _, ring in found])
    # A ring around a pole runs from −180° to 180° itself.
    if all(np.ptp(ring[:, 0]) < 360 for _, ring in found):
        whole = joined(whole)
    pieces = np.split(whole, np.cumsum([len(ring) for _, ring in found])[:-1])
    return [
        ring if (_crossings(ring - ring[0]).sum() > 0) == is_outer else ring[::-1]
        for (is_outer, _), ring in zip(found, pieces, strict=True)
    ]


def _crossings(ring: np.ndarray) -> np.ndarray:
    following = np.roll(ring, -1, 0)
    return ring[:, 0] * following[:, 1] - ring[:, 1] * following[:, 0]


def centre(name: str, geometry: Any) -> np.ndarray:
    """Of its area, or failing that of its points. NaN for a feature without a place."""
    try:
        if not (parts := _parts(geometry)):
            return np.full(2, np.nan)
        if polygons(geometry):
            found = _centroid(name, rings(geometry))
        else:
            points = np.array([x for part in parts for x in _points(part["coordinates"])], float)
            found = joined(points).mean(0)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, IndexError, RecursionError):
        raise InputError(f"zone {name!r}: the geometry is not a polygon or a point") from None
    was_joined = found[0] > 180 and all(
        x <= 180 for part in parts for x, _ in _points(part["coordinates"])
    )
    return found - (360 * was_joined, 0)


def _points(coordinates: Any) -> list[Any]:
    if isinstance(coordinates[0], list):
        return [point for inner in coordinates for point in _points(inner)]
    return [coordinates[:2]]


def _centroid(name: str, outline: list[np.ndarray]) -> np.ndarray:
    origin = outline[0][0]
    outline = [ring - origin for ring in outline]
    if not (area := sum(_crossings(ring).sum() for ring in outline)) > 0:
        raise InputError(f"zone {name!r}: the outline has no area")
    return origin + sum(_crossings(x) @ (x + np.roll(x, -1, 0)) for x in outline) / (3 * area)
