"""Sweep designs: which values each run gets. A design is computed from run numbers, not held."""

import math
from datetime import date
from typing import Any

import numpy as np

from .errors import InputError, located
from .schema import Range, Sweep

MAX_RUNS = 10**9


class Grid:
    """Every combination of the axes. The last key varies fastest, after the replicate."""

    def __init__(self, sweep: Sweep, replicates: int) -> None:
        self.axes: dict[str, np.ndarray] = {}
        for key, axis in sweep.values.items():
            with located(f"sweep.values.{key}"):
                self.axes[key] = _axis_values(axis)
        self.replicates = replicates
        self.size = replicates * math.prod(map(len, self.axes.values()))
        if self.size > MAX_RUNS:
            raise InputError(f"the sweep has {self.size:,} runs; the limit is {MAX_RUNS:,}")

    def positions(self, runs: np.ndarray) -> dict[str, np.ndarray]:
        """Where along each axis the given runs lie."""
        sizes = {key: len(axis) for key, axis in self.axes.items()} | {"replicate": self.replicates}
        positions = {}
        # Several times faster than np.unravel_index, which would show in a fast sweep.
        for key, size in reversed(sizes.items()):
            slower = runs // size
            positions[key], runs = runs - slower * size, slower
        return {key: positions[key] for key in sizes}

    def values(self, runs: np.ndarray) -> dict[str, np.ndarray]:
        """The swept values and the replicate number of the given runs."""
        positions = self.positions(runs)
        return positions | {key: axis[positions[key]] for key, axis in self.axes.items()}


def _axis_values(axis: Range | list[Any]) -> np.ndarray:
    if isinstance(axis, Range):
        space = np.geomspace if axis.log else np.linspace
        values = space(axis.start, axis.stop, axis.count)
    elif all(isinstance(value, str | date) for value in axis):
        values = np.array(list(map(str, axis)), dtype=object)
    elif all(type(value) in (int, float) for value in axis):
        values = np.array(axis)
        if values.dtype == object or not np.isfinite(values).all():
            raise InputError("every value must be a finite number")
    else:
        raise InputError("give a list of numbers, of texts or of dates, or { from, to, count }")
    distinct, counts = np.unique(values, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"{distinct[counts.argmax()]} is listed twice; use `replicates` to repeat")
    return values
