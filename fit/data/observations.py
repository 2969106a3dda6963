"""The data of a fit, as a flat list of observations."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ...engine.distributions.arrays import array_namespace
from ...engine.distributions.base import Measurements

NO_DAY = -1


class Observations(NamedTuple):
    """Each field has an entry for each observation. What the model expects of one is

        offset + (output(day) − output(since)) × the share that is reported so far

    where the output is that of its `series` in its `cell`. For a level, `since` is NO_DAY.
    """

    series: np.ndarray
    # Among the cells of its own series; and among the locations of all of them.
    cell: np.ndarray
    location: np.ndarray
    day: np.ndarray
    since: np.ndarray
    # The first report of a cumulative series, and otherwise 0.
    offset: np.ndarray
    observed: np.ndarray
    # Those of whom it is a share, and the factor on its standard deviation. Most have 1 for both.
    trials: np.ndarray
    spread: np.ndarray
    # The days from its last row to the table's version; and that row's learnt `Completeness`.
    age: np.ndarray
    completeness: np.ndarray
    doubt: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Observations"]) -> Self:
        return cls._make(np.concatenate(columns) for columns in zip(*parts, strict=True))

    def take(self, which: np.ndarray) -> Self:
        return self._make(column[which] for column in self)

    @property
    def size(self) -> int:
        return len(self.day)

    @property
    def measurements(self) -> Measurements:
        return Measurements(trials=self.trials, reported=self.observed)

    @property
    def interval(self) -> np.ndarray:
        """The days that each covers; 1 for a level."""
        return np.where(self.since == NO_DAY, 1, self.day - self.since)

    @property
    def group(self) -> np.ndarray:
        """A number for each series in each cell. A group's observations are consecutive."""
        begins_a_series = np.diff(self.series, prepend=0) != 0
        begins_a_cell = np.diff(self.cell, prepend=self.cell[:1]) != 0
        return np.cumsum(begins_a_series | begins_a_cell)

    def changes_in(self, curves: Sequence[Any]) -> Any:
        """output(day) − output(since), by run and observation.

        `curves` has an array for each series, by run, day and any cells of its own.
        """
        xp = array_namespace(curves[0])
        runs, days = curves[0].shape[:2]
        widths = np.array([curve.size // (runs * days) for curve in curves], np.int32)
        firsts = xp.asarray(1 + days * (np.cumsum(widths) - widths))[self.series]
        # The 0 in front stands for the output on NO_DAY.
        columns = [xp.zeros((runs, 1)), *(curve.reshape(runs, -1) for curve in curves)]
        outputs = xp.concatenate(columns, 1)

        def output_on(day: Any) -> Any:
            place = firsts + day * xp.asarray(widths)[self.series] + self.cell
            return outputs[:, place * (day != NO_DAY)]

        return output_on(self.day) - output_on(self.since)
