"""Axes, which split compartments into levels: zones, ages, strains, doses or risk groups.

Along an axis with contacts of its own, people meet unevenly. Such an axis divides the population
into *cells*, and each compartment is an array over those. Any other axis is *unrolled*: each of its
levels is a compartment of its own, such as `I[new, full]`.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..common.errors import InputError, unknown
from ..expressions.syntax import Label
from ..schema.axes import AxisSpec

ZONE, AGE = "zone", "age"
# In a table of values: all that it does not name.
OTHERS = "*"
# What an array over the cells, or a table of values, may have.
MAX_CELLS = 5_000_000

# By axis: one of its levels.
Levels = dict[str, str]


@dataclass(frozen=True)
class Axis:
    name: str
    levels: tuple[str, ...]
    divides_cells: bool
    # The compartments that have it. None stands for all.
    of: tuple[str, ...] | None = None
    is_transmitted: bool = False
    # How people are divided on day 0. If None, all are in the first level.
    shares: tuple[float, ...] | None = None

    @classmethod
    def declared(cls, name: str, spec: AxisSpec) -> Self:
        shares = None
        if spec.shares:
            whole = sum(spec.shares.values())
            shares = tuple(share / whole for share in spec.shares.values())
        return cls(
            name=name,
            levels=tuple(spec.levels or spec.shares or ()),
            divides_cells=spec.contacts is not None,
            of=None if spec.of is None else tuple(spec.of),
            is_transmitted=spec.transmitted,
            shares=shares,
        )

    @cached_property
    def index(self) -> dict[str, int]:
        return {level: position for position, level in enumerate(self.levels)}

    @property
    def is_place(self) -> bool:
        """In a rate, a compartment counts the people of the same zone and age, but of any level."""
        return self.name in (ZONE, AGE)

    def share_of(self, level: str) -> float:
        if self.shares is None:
            return float(level == self.levels[0])
        return self.shares[self.index[level]]


class Axes(Mapping[str, Axis]):
    """By name, in the order of a result's dimensions: the zone first, and the age last."""

    def __init__(self, axes: Iterable[Axis] = ()) -> None:
        ordered = sorted(axes, key=lambda axis: (axis.name != ZONE) + (axis.name == AGE))
        self._axes = {axis.name: axis for axis in ordered}
        self.cells = tuple(axis.name for axis in ordered if axis.divides_cells)
        self.unrolled = tuple(axis.name for axis in ordered if not axis.divides_cells)
        # Counted from the end, so that they hold for arrays with runs and days in front.
        self.positions = {name: n - len(self.cells) for n, name in enumerate(self.cells)}

    def __getitem__(self, name: str) -> Axis:
        return self._axes[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._axes)

    def __len__(self) -> int:
        return len(self._axes)

    def ordered(self, names: Iterable[str]) -> tuple[str, ...]:
        chosen = set(names)
        return tuple(name for name in self if name in chosen)

    def labels(self, names: Iterable[str]) -> dict[str, list[str]]:
        return {name: list(self[name].levels) for name in self.ordered(names)}

    def size(self, names: Iterable[str]) -> int:
        return math.prod(len(self[name].levels) for name in set(names))

    def require(self, key: str, name: str) -> None:
        """Refuse the value of a key such as `by`, unless it names an axis."""
        if name in (ZONE, AGE) and name not in self:
            raise InputError(f'{key} = "{name}" needs [{name}s]')
        if name not in self:
            raise InputError(f"{key}: {unknown('axis', name, self)}")

    def of_compartment(self, compartment: str) -> tuple[str, ...]:
        """The unrolled axes that it has."""
        return tuple(x for x in self.unrolled if compartment in (self[x].of or [compartment]))

    def combinations(self, names: Iterable[str], fixed: Levels | None = None) -> Iterator[Levels]:
        """Of the levels of these axes, the last one fastest. Those that are `fixed` stay."""
        names = self.ordered(names)
        fixed = fixed or {}
        choices = [[fixed[name]] if name in fixed else self[name].levels for name in names]
        return (dict(zip(names, levels, strict=True)) for levels in itertools.product(*choices))

    def share_of(self, levels: Levels) -> float:
        """Of those who are divided over these axes on day 0."""
        return math.prod(self[name].share_of(level) for name, level in levels.items())

    def split(self, levels: Levels) -> tuple[Levels, Levels]:
        """Those of unrolled axes, and those of the cells."""
        return restricted(levels, self.unrolled), restricted(levels, self.cells)

    def name_at(self, name: str, levels: Levels) -> str:
        """As it could be typed: `I[new, full]`."""
        if not levels:
            return name
        entries = []
        for axis in self.ordered(levels):
            level = levels[axis]
            spelt = f"'{level}'" if set(level) & set(",[]=") else level
            entries.append(spelt if len(self._having(level)) == 1 else f"{axis} = {spelt}")
        return f"{name}[{', '.join(entries)}]"

    def path_of(self, levels: Levels) -> str:
        """As it ends a dotted key: `north.new`."""
        parts = []
        for axis in self.ordered(levels):
            if len(self._having(levels[axis])) > 1:
                parts.append(axis)
            parts.append(levels[axis])
        return ".".join(parts)

    def picked(self, labels: Iterable[Label]) -> Levels:
        """What a bracket names."""
        levels: Levels = {}
        for axis, level in labels:
            if axis is None:
                axis = self._axis_of(level)
            elif axis not in self:
                raise unknown("axis", axis, self)
            elif level not in self[axis].index:
                raise unknown(f"level of {axis}", level, self[axis].levels)
            if axis in levels:
                raise InputError(
                    f"a bracket takes one level of {axis}, not both {levels[axis]} and {level}"
                )
            levels[axis] = level
        return levels

    def levels_in(self, path: str) -> Levels:
        """What the end of a dotted key names: `north`, `north.new`, or `strain.new`."""
        if not self:
            raise InputError(
                f"{path!r} would be a zone, an age group or a level, but there are none"
            )
        readings = list(self._readings(path))
        if readings and len(self._having(path)) == 1:
            return readings[0]
        if len({frozenset(reading.items()) for reading in readings}) > 1:
            spellings = " or ".join(map(self.path_of, readings[:2]))
            raise InputError(f"{path!r} can be read in two ways: write {spellings}")
        if not readings:
            raise self._unknown(path)
        return readings[0]

    def knows(self, level: str) -> bool:
        return bool(self._having(level))

    def coverage(self, paths: Iterable[str]) -> np.ndarray:
        """How many of the `paths` name each combination of the axes that any of them names."""
        named = list(map(self.levels_in, paths))
        names = self.ordered(name for levels in named for name in levels)
        if self.size(names) > MAX_CELLS:
            raise InputError(f"that makes {self.size(names):,} values; the limit is {MAX_CELLS:,}")
        counts = np.zeros([len(self[name].levels) for name in names], int)
        for levels in named:
            counts[self.index_of(levels, names)] += 1
        return counts

    def require_apart(self, paths: Iterable[str]) -> None:
        """Refuse a table that gives somebody two values."""
        paths = list(paths)
        if self.coverage(paths).max() > 1:
            names = self.ordered(name for path in paths for name in self.levels_in(path))
            raise InputError(
                f"some cells get a value both by {' and by '.join(names)}; use `{'.'.join(names)}`"
            )

    def index_of(self, levels: Levels, names: Iterable[str]) -> tuple[int | slice, ...]:
        """Into an array over the axes with these `names`."""
        return tuple(self[x].index[levels[x]] if x in levels else slice(None) for x in names)

    def _having(self, level: str) -> list[str]:
        return [name for name, axis in self._axes.items() if level in axis.index]

    def _axis_of(self, level: str) -> str:
        names = self._having(level)
        if not names:
            raise self._unknown(level)
        if len(names) > 1:
            raise InputError(
                f"{level!r} is a level of both {names[0]} and {names[1]}: "
                f"write [{names[0]} = {level}]"
            )
        return names[0]

    def _unknown(self, level: str) -> InputError:
        kinds = dict.fromkeys(name if axis.is_place else "level" for name, axis in self.items())
        known = [level for axis in self.values() for level in axis.levels]
        return unknown(" or ".join(kinds) or "level", level, known)

    def _readings(self, path: str, taken: frozenset[str] = frozenset()) -> Iterator[Levels]:
        """A level may have dots in it, so every cut is tried. The whole path comes first."""
        dots = [position for position, letter in enumerate(path) if letter == "."]
        for cut in [len(path), *dots]:
            head, rest = path[:cut], path[cut + 1 :]
            for name, axis in self._axes.items():
                level = head if head in axis.index else head.removeprefix(f"{name}.")
                if name in taken or level not in axis.index:
                    continue
                if cut == len(path):
                    yield {name: level}
                    continue
                for others in self._readings(rest, taken | {name}):
                    yield {name: level} | others


def restricted(levels: Levels, names: Iterable[str]) -> Levels:
    return {name: levels[name] for name in names if name in levels}


def agree(levels: Levels, others: Levels) -> bool:
    """Whether they name the same level of each axis that both have."""
    return all(others.get(name, level) == level for name, level in levels.items())
