"""Numbers that stand for all places together, while something names only some of those places.

A count of 1,000 doses a day is shared out over the zones. A schedule, trigger, sweep or fit of
`doses.north` must leave the other zones their shares. A factor multiplies the share of the place
that it names, and a value gives that place a count of its *own*.
"""

from collections.abc import Iterable, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...common.errors import InputError
from ...expressions import expression
from ...expressions.expression import Call, Expression, product
from ...population.strata import Strata
from ...scenario.axes import OTHERS
from ...scenario.indexing import Indexer
from ...scenario.interventions import between, keys_of, mask_of, places_of
from ...scenario.scenario import Scenario
from ...scenario.value_axes import paths_in
from ...schema.section import flatten


class Own(NamedTuple):
    """Where a parameter has a value of its own place."""

    # 1 in those cells, while that value holds; and 0 elsewhere.
    flag: Expression = 0.0
    paths: frozenset[str] = frozenset()

    def __or__(self, other: "Own") -> "Own":
        if not (self.paths and other.paths):
            return self if self.paths else other
        both = product(self.flag, other.flag)
        either = Call("-", (Call("+", (self.flag, other.flag)), both))
        return Own(either, self.paths | other.paths)

    def until(self, keep: Expression, then: "Own") -> "Own":
        """This while `keep` is 1, and then another."""
        if not (self.paths or then.paths):
            return self
        return Own(between(keep, self.flag, then.flag), self.paths | then.paths)


class NamedPlaces:
    """By each name that expressions read, the axes along which it is `declared`, with a number for
    every place; and those along which only some places are `named`."""

    def __init__(
        self,
        scenario: Scenario,
        strata: Strata,
        definitions: Mapping[str, Expression],
        varied: Iterable[str],
        indexer: Indexer,
    ) -> None:
        self._scenario = scenario
        self._strata = strata
        self._definitions = definitions
        self._varied = list(varied)
        self.declared: dict[str, set[int]] = {}
        self.named: dict[str, set[int]] = {}
        # The places that a table or a varied key gives a value, by parameter.
        self._valued: dict[str, list[str]] = {}
        for name in scenario.parameters:
            self._add(name)
        for name, tree in definitions.items():
            for other in expression.names(tree):
                self.declared[name] |= self.declared[other]
                self.named[name] |= self.named[other]
            # A bracket in it leaves one number.
            varying = self._positions(indexer.value_axes.varying[name])
            self.declared[name] &= varying
            self.named[name] &= varying
        for name in filter(indexer.unrolled_axes, scenario.parameters):
            partly = self._positions(indexer.value_axes.partly_named[name])
            for levels in strata.axes.combinations(indexer.unrolled_axes(name)):
                member = strata.axes.name_at(name, levels)
                self.declared[member] = self._positions(indexer.value_axes.varying[name]) - partly
                self.named[member] = partly
        for path in places_of(scenario).values():
            self.named[mask_of(path)] = self._axes([path])

    def masks_in(self, flag: Expression) -> dict[str, np.ndarray]:
        """The arrays that the flag of an `Own` reads, beside those of the timeline."""
        masks = {_own_mask(name): paths for name, paths in self._valued.items()}
        return {x: self._strata.mask(masks[x]) for x in sorted(expression.names(flag) & {*masks})}

    def own_in(self, tree: Expression) -> Own:
        """Of an expression as it was declared, with no schedule written out."""
        names = sorted(expression.names(tree) & self._scenario.parameters.keys())
        return reduce(Own.__or__, map(self._own, names), Own())

    def axes_of_own(self, own: Own, pooled: Iterable[int]) -> tuple[int, ...]:
        """Those of the `pooled` axes along which a place shares out its own count."""
        kinds = {tuple(x for x in pooled if x not in self._axes([path])) for path in own.paths}
        if len(kinds) > 1:
            places = ", ".join(sorted(own.paths))
            raise InputError(
                f"its count has values for places of different kinds ({places:.200}). "
                "Give them all by zone, all by age, or all as `zone.age`."
            )
        return kinds.pop()

    def _add(self, name: str) -> None:
        value, prefix = self._scenario.parameters[name], f"parameters.{name}."
        paths = [key.removeprefix(prefix) for key in self._varied if key.startswith(prefix)]
        self.declared[name] = self._strata.axes_of(value)
        elsewhere = value
        default = self._scenario.defaults.get(name)
        if isinstance(value, dict) and OTHERS not in value:
            self.declared[name] = set()
            paths += flatten(value, set())
            elsewhere = default
            if isinstance(default, dict):
                paths += paths_in(default)
                self.declared[name] = self._strata.axes_of(default) if OTHERS in default else set()
        # With 0 everywhere else, there is nothing to share out.
        is_zero_elsewhere = elsewhere == 0 and f"parameters.{name}" not in self._varied
        if paths and (is_zero_elsewhere or self._strata.mask(paths).all()):
            self.declared[name] |= self._axes(paths)
            paths = []
        self.named[name] = self._axes(paths)
        if paths:
            self._valued[name] = paths

    def _own(self, name: str) -> Own:
        """It follows the steps by which `timeline_of` builds the parameter's formula."""
        spec = self._scenario.spec
        own = self.own_in(self._definitions.get(name, 0.0))
        if name in self._valued:
            own |= Own(_own_mask(name), frozenset(self._valued[name]))
        for key in keys_of(name, spec.schedules):
            schedule, after = spec.schedules[key], own
            if schedule.values or (schedule.file and not schedule.multiplies):
                keep = f"schedules.{key}:keep" if schedule.shape == "steps" else 0.0
                after = own.until(keep, _given_by(key))
            if schedule.expression is not None:
                read = expression.names(expression.parse(schedule.expression))
                after = after if name in read else _given_by(key)
                after |= self.own_in(expression.total(sorted(read - {name})))
            own = _in_place(key, after, own)
        for title, trigger in spec.triggers.items():
            for key in keys_of(name, trigger.values):
                after = own.until(f"triggers.{title}.values.{key}:keep", _given_by(key))
                own = _in_place(key, after, own)
        return own

    def _positions(self, axes: Iterable[str]) -> set[int]:
        positions = self._strata.axes.positions
        return {positions[axis] for axis in axes if axis in positions}

    def _axes(self, paths: Iterable[str]) -> set[int]:
        return self._strata.axes_of(dict.fromkeys(paths, 0))


def _own_mask(name: str) -> str:
    return f"{name}:own"


def _given_by(key: str) -> Own:
    """Of a value under a key such as `doses.north`. One for the whole parameter is shared out."""
    path = key.partition(".")[2]
    return Own(1.0, frozenset([path])) if path else Own()


def _in_place(key: str, new: Own, old: Own) -> Own:
    path = key.partition(".")[2]
    return new.until(mask_of(path), old) if path else new
