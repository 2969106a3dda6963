"""GeoJSON: its features, and the rings and centres of their geometries."""

import json
from typing import Any

import numpy as np

from ..common.errors import InputError, located, unknown


class Features:
    def __init__(self, text: str, name_property: str) -> None:
        try:
            features = json.loads(text)["features"]
            self._properties = [dict(feature["properties"]) for feature in features]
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
    return json.dumps(geometry, separators=(",", ":"))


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


def centre(name: str, geometry: Any) -> np.ndarray:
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
