"""What a plan may choose: its controls, with their knots and places in one vector."""

import math
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from ...engine.common.errors import InputError, located, unknown
from ...engine.population.strata import Strata
from ...engine.scenario.interventions import TableTerms
from ...engine.scenario.scenario import Scenario
from ...engine.schema.optimise import Control
from ..optimisers.coordinates import EVEN_WIDTH, Box

MAX_NUMBERS = 20_000
# Longer than any run: the days between the knots of a control that is one number.
FOREVER = 10**6


class Part(NamedTuple):
    """One control's numbers in the vector."""

    spec: Control
    numbers: slice
    # Knots; and then its levels, or all axes of the cells, if it has a value for each.
    shape: tuple[int, ...]
    # None for a key that is no whole parameter, such as the day of a pulse.
    table: TableTerms | None


class Controls:
    def __init__(self, scenario: Scenario, strata: Strata, days: int) -> None:
        assert scenario.spec.optimise
        self.parts: dict[str, Part] = {}
        self._days = days
        self.size = 0
        for key, spec in scenario.spec.optimise.controls.items():
            with located(f"optimise.controls.{key}"):
                name, table, shape = _laid_out(scenario, strata, key, spec, days)
            numbers = slice(self.size, self.size + math.prod(shape))
            self.parts[name] = Part(spec, numbers, shape, table)
            self.size = numbers.stop
        if self.size > MAX_NUMBERS:
            raise InputError(
                f"the controls have {self.size:,} numbers; the limit is {MAX_NUMBERS:,}"
            )
        sizes = [math.prod(part.shape) for part in self.parts.values()]
        lower = np.repeat([part.spec.min for part in self.parts.values()], sizes)
        upper = np.repeat([part.spec.max for part in self.parts.values()], sizes)
        # Even coordinates, since a measure of none is as likely as any other.
        self.box = Box.even(lower, upper)

    @property
    def tables(self) -> dict[str, TableTerms]:
        return {name: part.table for name, part in self.parts.items() if part.table}

    @property
    def first_day(self) -> int:
        """Before it a plan can change nothing."""
        return min(part.table.first if part.table else 0 for part in self.parts.values())

    def as_numbers(self, values: Any) -> dict[str, Any]:
        """By key, from `values` whose last axis is the vector."""
        by_key = {}
        for name, part in self.parts.items():
            own = values[..., part.numbers]
            if part.table:
                by_key[part.table.key] = own.reshape(values.shape[:-1] + part.shape)
            else:
                by_key[name] = own.reshape(values.shape[:-1])
        return by_key

    def starts(self, count: int, seed: int) -> np.ndarray:
        """Coordinates: level plans, of which all but the first two differ by place and control."""
        rng = np.random.default_rng(seed)
        shares = np.empty((count, self.size))
        for part in self.parts.values():
            places = math.prod(part.shape[1:])
            spread = (np.arange(count) + rng.random((places, count))) / count
            levels = np.r_[[[0.5] * places, [0.9] * places], rng.permuted(spread, axis=1).T][:count]
            shares[:, part.numbers] = np.tile(levels, part.shape[0])
        return EVEN_WIDTH * shares

    def by_day(self, name: str, values: np.ndarray) -> np.ndarray:
        """One control of one plan, by day and any place. NaN before its first day."""
        part = self.parts[name]
        knots = values[part.numbers].reshape(part.shape[0], -1)
        knot_days = np.arange(len(knots))
        if part.table:
            knot_days = part.table.first + part.table.every * knot_days
        days = np.arange(self._days + 1)
        by_place = np.stack([np.interp(days, knot_days, x, left=np.nan) for x in knots.T], 1)
        return by_place if part.spec.by else by_place[:, 0]


def _laid_out(
    scenario: Scenario, strata: Strata, key: str, spec: Control, days: int
) -> tuple[str, TableTerms | None, tuple[int, ...]]:
    table, _, name = scenario.full_key(key).partition(".")
    if table != "parameters" or "." in name:
        if spec.every or spec.by or spec.first:
            raise InputError("only a whole parameter takes `every`, `by` or `from`")
        return scenario.full_key(key), None, (1,)
    if name not in scenario.parameters:
        raise unknown("parameter", name, scenario.parameters)
    axes = strata.axes
    if spec.by:
        axes.require("by", spec.by)
    first = spec.first or 0
    if isinstance(first, date):
        if scenario.spec.day_zero is None:
            raise InputError("a date needs the scenario's `start`")
        first = (first - scenario.spec.day_zero).days
    if first % 1 or not 0 <= first < days:
        raise InputError(f"`from` is day {first:g}, but must be a whole day from 0 to {days - 1:,}")
    knots = 1 + -(-(days - int(first)) // spec.every) if spec.every else 1
    terms = TableTerms(f"controls.{name}", spec.every or FOREVER, "linear", "values", int(first))
    if spec.by is None:
        return name, terms, (knots,)
    if spec.by in axes.cells:
        return (
            name,
            terms,
            (knots, *(axes.size([dim] if dim == spec.by else []) for dim in axes.cells)),
        )
    levels = tuple(axes.name_at("", own) for own in axes.combinations([spec.by]))
    return name, terms._replace(levels=levels), (knots, len(levels))
