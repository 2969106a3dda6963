"""How finely a series tells people apart: by which axes, and in which groups of their levels."""

import itertools
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

import numpy as np

from ..scenario.axes import Axes

# By label: the levels that it covers, as "65+" may cover three age groups.
Groups = dict[str, list[str]]
# Among several series' locations, that of one which tells nobody apart.
EVERYWHERE = "total"


class Resolution(NamedTuple):
    # By each axis that it tells apart, in the order of the axes.
    labels: dict[str, list[str]] = {}
    # By each of those whose labels are not just its levels.
    coarse: dict[str, Groups] = {}

    @classmethod
    def of(cls, axes: Axes, names: Iterable[str], coarse: Mapping[str, Groups]) -> Self:
        labels = axes.labels(names) | {name: list(groups) for name, groups in coarse.items()}
        return cls(labels, dict(coarse))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.labels.values()))

    @property
    def locations(self) -> list[str]:
        """A label for each of its cells, as keys write it: "north", or "north.young"."""
        return joined(self.labels)

    def dims(self, series: str) -> dict[str, list[str]]:
        """Its dimensions in a store, with their labels. Groups of its own have the series' name."""
        return {
            f"{axis}_{series}" if axis in self.coarse else axis: labels
            for axis, labels in self.labels.items()
        }

    def membership(self, axis: str, axes: Axes) -> np.ndarray:
        """By label and level: 1 where the one covers the other."""
        levels = axes[axis].levels
        return np.array([np.isin(levels, own) for own in self.coarse[axis].values()], float)


def joined(labels: Mapping[str, Iterable[str]]) -> list[str]:
    """Of every combination. Without any axis there are none."""
    return [".".join(cell) for cell in itertools.product(*labels.values())] if labels else []


def locations_of(resolutions: Iterable[Resolution]) -> list[str]:
    """All that any of them has. There are none if all of them are totals."""
    by_series = [resolution.locations for resolution in resolutions]
    if not any(by_series):
        return []
    return list(dict.fromkeys(label for own in by_series for label in own or [EVERYWHERE]))


def places_among(resolution: Resolution, locations: list[str]) -> np.ndarray:
    """For each of its cells, its place among the `locations` of several series."""
    places = {label: place for place, label in enumerate(locations or [EVERYWHERE])}
    return np.array([places[label] for label in resolution.locations or [EVERYWHERE]])
