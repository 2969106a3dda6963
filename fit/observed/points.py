"""Data as a flat list of points that a model's outputs are compared with."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ..optimisers.coordinates import library

NO_DAY = -1


class Points(NamedTuple):
    """The model's side of a point is `offset` + output(`day`) − output(`since`)."""

    series: np.ndarray
    zone: np.ndarray
    day: np.ndarray
    since: np.ndarray
    offset: np.ndarray
    observed: np.ndarray

    def take(self, which: np.ndarray) -> Self:
        return self._make(column[which] for column in self)

    @classmethod
    def joined(cls, parts: Sequence["Points"]) -> Self:
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    @property
    def interval(self) -> np.ndarray:
        """The days that each covers; 1 for a level."""
        return np.where(self.since == NO_DAY, 1, self.day - self.since)

    @property
    def group(self) -> np.ndarray:
        """A number for each series in each zone. A group's points are consecutive."""
        return np.cumsum(
            (np.diff(self.series, prepend=0) != 0)
            | (np.diff(self.zone, prepend=self.zone[:1]) != 0)
        )

    def read_off(self, curves: Sequence[Any]) -> Any:
        """The points' changes in `curves`, each of which is by run, day and any zone."""
        xp, (runs, days) = library(curves[0]), curves[0].shape[:2]
        zones = curves[0].size // (runs * days)
        # The 0 in front stands for the output on no day.
        flat = xp.concatenate([xp.zeros((runs, 1)), *(x.reshape(runs, -1) for x in curves)], 1)

        def on(day: Any) -> Any:
            return flat[:, (1 + (self.series * days + day) * zones + self.zone) * (day != NO_DAY)]

        return on(self.day) - on(self.since)
