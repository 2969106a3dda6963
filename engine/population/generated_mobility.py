"""Mobility from the zones' sizes and distances, for places where none was measured."""

import numpy as np
from scipy.spatial import KDTree

from ..common.errors import InputError
from ..schema.population import Mobility
from .mobility import Trips
from .zones import Zones

STAY_HOME = 0.7
EXPONENT = 2
MAX_LINKS = 10**7


def generate_mobility(spec: Mobility, zones: Zones) -> Trips:
    if zones.centres is None:
        raise InputError(
            f"the {spec.generator} model needs the zones' places: outlines, or the columns "
            "latitude and longitude, or x and y"
        )
    lacks_centre = np.isnan(zones.centres[:, 0])
    if lacks_centre.any():
        zone = int(lacks_centre.argmax())
        raise InputError(f"the {spec.generator} model needs a place for zone {zones.names[zone]!r}")
    count = len(zones.names)
    links = min(spec.links or count, count - 1)
    if count * links > MAX_LINKS:
        raise InputError(
            f"{count * links:,} links are too many; keep the nearest, as with links = 20"
        )
    points = _on_a_sphere(zones.centres) if zones.geographic else zones.centres
    distances, nearest = (
        np.reshape(x, (count, -1)) for x in KDTree(points).query(points, links + 1)
    )
    shares_centre = (distances[:, 1:2] == 0).any(1)
    if shares_centre.any():
        zone = int(shares_centre.argmax())
        one, other = sorted(zones.names[index] for index in nearest[zone, :2])
        raise InputError(f"zones {one!r} and {other!r} have the same centre")
    distances, nearest = distances[:, 1:], nearest[:, 1:]
    if zones.geographic:
        distances = 2 * np.arcsin(np.minimum(distances / 2, 1))

    sizes = zones.population[nearest]
    if spec.generator == "gravity":
        weights = sizes / distances ** (EXPONENT if spec.exponent is None else spec.exponent)
    else:
        weights = _radiation(zones.population[:, None], sizes, distances)
    totals = weights.sum(1, keepdims=True)
    leaving = 1 - (STAY_HOME if spec.stay_home is None else spec.stay_home)
    shares = leaving * weights / np.where(totals > 0, totals, 1)
    origins, places = np.nonzero(shares)
    return Trips(origins, nearest[origins, places], shares[origins, places])


def _radiation(own: np.ndarray, sizes: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Simini et al. 2012. Each row lists destinations from near to far."""
    nearer = np.cumsum(sizes, 1) - sizes
    # Zones at the same distance do not stand in each other's way.
    tied = np.diff(distances, prepend=0, axis=1) <= 1e-12 * distances
    nearer = np.maximum.accumulate(np.where(tied, 0, nearer), 1)
    divisor = (own + nearer) * (own + nearer + sizes)
    return own * sizes / np.where(divisor > 0, divisor, 1)


def _on_a_sphere(centres: np.ndarray) -> np.ndarray:
    longitude, latitude = np.radians(centres).T
    ring = np.cos(latitude)
    return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], 1)
