"""Sweep designs: which values each run gets. A design is computed from run numbers, not held."""

import math
from abc import ABC, abstractmethod
from datetime import date
from typing import Any

import numpy as np

from ..common.errors import InputError, located
from ..io.inputs import Inputs
from ..io.notation.spelling import all_spelt_as
from ..scenario.scenario import Scenario
from ..schema.scenario import Range, ScenarioSpec
from .from_fit import Fitted
from .named_scenarios import DRAW, SCENARIO
from .sampling import Hypercube, Sobol

MAX_RUNS = 10**9


class Design(ABC):
    """Each *point* is repeated for each replicate, which varies fastest."""

    def __init__(
        self, keys: list[str], axes: dict[str, np.ndarray], points: int, replicates: int
    ) -> None:
        # Only keys that take listed values have an axis.
        self.keys, self.axes, self.points, self.replicates = keys, axes, points, replicates
        self.size = points * replicates
        if self.size > MAX_RUNS:
            raise InputError(f"the sweep has {self.size:,} runs; the limit is {MAX_RUNS:,}")

    @abstractmethod
    def _at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """By key: the position on its axis, or the value if it has none."""

    def columns(self, runs: np.ndarray) -> dict[str, np.ndarray]:
        # Dividing is several times faster in 32 bits, which hold any run's number.
        points = runs.astype(np.int32)
        return self._at(points // self.replicates if self.replicates > 1 else points)

    def resolved(self, key: str, column: np.ndarray) -> np.ndarray:
        return self.axes[key].take(column) if key in self.axes else column

    def values(self, runs: np.ndarray) -> dict[str, np.ndarray]:
        """The swept values and the replicate number of the given runs."""
        replicates = (
            runs % self.replicates if self.replicates > 1 else np.zeros(len(runs), runs.dtype)
        )
        return self.swept(runs) | {"replicate": replicates}

    def swept(self, runs: np.ndarray) -> dict[str, np.ndarray]:
        """`runs` must rise."""
        columns = self.columns(runs)
        return {key: self.resolved(key, columns[key]) for key in self.keys}


class Grid(Design):
    """Every combination of the axes. The last key varies fastest."""

    def __init__(self, scenario: Scenario) -> None:
        axes = _axes(scenario.spec.sweep.values)
        super().__init__(
            list(axes), axes, math.prod(map(len, axes.values())), scenario.spec.replicates
        )

    def swept(self, runs: np.ndarray) -> dict[str, np.ndarray]:
        if len(runs) < 2 or runs[-1] - runs[0] + 1 != len(runs):
            return super().swept(runs)
        # Over unbroken runs each key only repeats its axis, which is many times faster to copy.
        first, end, stride, values = int(runs[0]), int(runs[-1]) + 1, self.replicates, {}
        for key, axis in reversed(self.axes.items()):
            place, count = first // stride % len(axis), (end - 1) // stride - first // stride + 1
            turn = np.concatenate([axis[place : place + count], axis[: min(place, count)]])
            values[key] = np.tile(turn, -(-count // len(turn)))[:count]
            if stride > 1:
                borders = np.clip((first // stride + np.arange(count + 1)) * stride, first, end)
                values[key] = np.repeat(values[key], np.diff(borders))
            stride *= len(axis)
        return {key: values[key] for key in self.keys}

    def _at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        positions = {}
        # Several times faster than np.unravel_index, which would show in a fast sweep.
        for key, axis in reversed(self.axes.items()):
            if key == self.keys[0]:
                # The slowest key's position is what is left.
                positions[key] = points
            else:
                slower = points // len(axis)
                positions[key], points = points - slower * len(axis), slower
        return positions


class Sampled(Design):
    """Points that fill the ranges evenly. A list is a choice between its values.

    For sensitivity, each sample is a pair of points A and B, and then A with each key in turn
    taken from B (Saltelli et al. 2010).
    """

    def __init__(self, scenario: Scenario) -> None:
        spec, sweep = scenario.spec, scenario.spec.sweep
        self._ranges = {key: x for key, x in sweep.values.items() if isinstance(x, Range)}
        axes = _axes({key: x for key, x in sweep.values.items() if key not in self._ranges})
        samples, count = sweep.samples or 1, len(sweep.values)
        self._group = count + 2 if sweep.sensitivity else 1
        super().__init__(list(sweep.values), axes, samples * self._group, spec.replicates)
        sampler = Sobol if sweep.design == "sobol" else Hypercube
        self._sampler = sampler(2 * count if sweep.sensitivity else count, samples, spec.seed)

    def _at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        sample, role = np.divmod(points, self._group)
        units, columns = self._sampler.at(sample), {}
        for index, key in enumerate(self.keys):
            unit = units[index]
            if self._group > 1:
                unit = np.where(
                    (role == 1) | (role == index + 2), units[len(self.keys) + index], unit
                )
            if span := self._ranges.get(key):
                low, high = span.start, span.stop
                columns[key] = low * (high / low) ** unit if span.log else low + (high - low) * unit
            else:
                columns[key] = (unit * len(self.axes[key])).astype(int)
        return columns


class Listed(Design):
    """A point for each row of a table, whose columns are the keys."""

    def __init__(self, scenario: Scenario, inputs: Inputs) -> None:
        axes, self._positions = {}, {}
        with inputs.open(scenario.spec.sweep.table or "") as source:
            table, model = source.table(), scenario.model
            known = [*scenario.parameters, *ScenarioSpec.model_fields]
            known += [f"initial.{name}" for name in model.compartments]
            table.drop_remarks(known)
            table.header = all_spelt_as(table.header, known)
            scenario.check_swept(table.header)
            for key in table.header:
                # One number makes it a column of numbers, so that a slip of the pen is named.
                cells = table.numbers(key) if table.has_numbers(key) else table.text(key)
                table.require(table.text(key) != "", key, "is empty")
                axes[key], self._positions[key] = np.unique(cells, return_inverse=True)
        super().__init__(table.header, axes, len(table.rows), scenario.spec.replicates)

    def _at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return {key: positions[points] for key, positions in self._positions.items()}


class FromFit(Design):
    """A grid for each draw from a fit, so that every point of it meets the same draws."""

    def __init__(self, scenario: Scenario, fitted: Fitted) -> None:
        self._grid = grid = Grid(scenario)
        swept = set(map(scenario.full_key, grid.keys))
        self._values = {k: x for k, x in fitted.values.items() if scenario.full_key(k) not in swept}
        scenario.check_swept([*self._values, *grid.keys])
        keys = [*self._values, *grid.keys]
        super().__init__(keys, grid.axes, fitted.count * grid.points, grid.replicates)

    def draws_of(self, runs: np.ndarray) -> np.ndarray:
        return runs // self._grid.size

    def _at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        draws, rest = np.divmod(points, self._grid.points)
        return {key: x[draws] for key, x in self._values.items()} | self._grid._at(rest)


class AcrossScenarios(Design):
    """Another design, once for each named scenario. The scenario varies slowest."""

    def __init__(self, names: list[str], inner: Design) -> None:
        self.inner = inner
        taken = {SCENARIO, DRAW}.intersection(inner.keys)
        if taken:
            raise InputError(f"[scenarios] need the name {min(taken)!r}, so rename that parameter")
        axes = inner.axes | {SCENARIO: np.array(names, dtype=object)}
        super().__init__([*inner.keys, SCENARIO], axes, len(names) * inner.points, inner.replicates)

    def values(self, runs: np.ndarray) -> dict[str, np.ndarray]:
        values = super().values(runs)
        if isinstance(self.inner, FromFit):
            values[DRAW] = self.inner.draws_of(runs % self.inner.size)
        return values

    def _at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        scenarios, rest = np.divmod(points, self.inner.points)
        return self.inner._at(rest) | {SCENARIO: scenarios}


def design_of(scenario: Scenario, inputs: Inputs, fitted: Fitted | None = None) -> Design:
    design = _within_a_scenario(scenario, inputs, fitted)
    names = list(scenario.spec.scenarios)
    return AcrossScenarios(names, design) if names else design


def _within_a_scenario(scenario: Scenario, inputs: Inputs, fitted: Fitted | None) -> Design:
    if fitted:
        return FromFit(scenario, fitted)
    if scenario.spec.sweep.design == "table":
        return Listed(scenario, inputs)
    return (Grid if scenario.spec.sweep.design == "grid" else Sampled)(scenario)


def _axes(given: dict[str, Any]) -> dict[str, np.ndarray]:
    axes = {}
    for key, axis in given.items():
        with located(f"sweep.values.{key}"):
            axes[key] = _axis_values(axis)
    return axes


def _axis_values(axis: Range | list[Any]) -> np.ndarray:
    if isinstance(axis, Range):
        space = np.geomspace if axis.log else np.linspace
        values = _as_typed(space(axis.start, axis.stop, axis.count or 1), axis.log)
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


def _as_typed(values: np.ndarray, log: bool) -> np.ndarray:
    """0.3 in place of 0.30000000000000004, so that a value can be selected by typing it."""
    size = np.abs(values) if log else np.abs(values).max(keepdims=True) + 1e-300
    decimals = 11 - np.floor(np.log10(size))
    # Powers of ten are exact up to 10²², so each result is the nearest number to a decimal.
    scale = 10.0 ** np.minimum(np.abs(decimals), 22)
    with np.errstate(over="ignore"):
        short = np.where(
            decimals > 0, np.rint(values * scale) / scale, np.rint(values / scale) * scale
        )
    return np.where(
        np.abs(short - values) <= (64 if log else 4) * np.spacing(size), short + 0.0, values
    )
