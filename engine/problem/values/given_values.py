"""From the parameters of a scenario, and the keys that vary, to `Numbers`."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...common.errors import InputError, located, require_known
from ...expressions import expression
from ...expressions.expression import Expression
from ...population.strata import Strata
from ...scenario.axes import OTHERS, Levels, agree
from ...scenario.indexing import Indexer, require_axes
from ...scenario.scenario import Scenario
from .numbers import Numbers, Slots


class Varied(NamedTuple):
    """A varied key, or consecutive ones that set cells of the same unrolled levels."""

    key: str
    levels: Levels


class GivenValues:
    """It fills `numbers`, and says under which keys each member finds its value there."""

    def __init__(
        self,
        scenario: Scenario,
        strata: Strata,
        indexer: Indexer,
        varied: Iterable[str],
        numbers: Numbers,
    ) -> None:
        self._scenario = scenario
        self._strata = strata
        self._axes = strata.axes
        self._indexer = indexer
        self._varied_keys = list(varied)
        self._numbers = numbers
        self.warnings: list[str] = []
        # By each varied key that sets some cells: the key of their array.
        self.slots: dict[str, str] = {}
        # By the key of a whole parameter or compartment.
        self.varied: dict[str, list[Varied]] = {}
        for key in self._varied_keys:
            if key.startswith(("parameters.", "initial.")):
                with located(key):
                    self._make_room_for(key)
        # By each parameter at unrolled levels: its keys, of which the later replace the earlier.
        self.sources: dict[str, tuple[str, ...]] = {}
        for name in scenario.parameters:
            with located(f"parameters.{name}"):
                self._add_parameter(name)

    def in_keys(self, tree: Expression, definitions: Mapping[str, Expression]) -> Expression:
        """An expression of parameters, written in the dotted keys of single numbers."""
        numbers = self._numbers

        def meaning(name: str) -> Expression:
            written = None
            for key in self.sources.get(name, (f"parameters.{name}",)):
                if key in numbers.by_cell or key in numbers.slots:
                    raise InputError(f"{name} changes with place or time, and here it must not")
                if key in numbers.keyed or key in self._varied_keys:
                    written = key
            return written or expression.substitute(definitions[name], meaning)

        return expression.substitute(self._indexer.value(tree, {}), meaning)

    def _make_room_for(self, key: str) -> None:
        """Check that a varied key exists. One that sets some cells gets their slots."""
        table, _, rest = key.partition(".")
        name, _, path = rest.partition(".")
        base = f"{table}.{name}"
        is_people = table == "initial"
        if is_people:
            require_known("compartment", [name], self._scenario.model.compartments)
            given = self._scenario.spec.initial.get(name)
            unrolled = self._axes.of_compartment(name)
        else:
            require_known("parameter", [name], self._scenario.parameters)
            given = self._scenario.parameters[name]
            unrolled = self._indexer.unrolled_axes(name)
        if not path:
            if isinstance(given, dict) or self._strata.is_column(given):
                raise InputError(
                    f"it is given by place or level, so vary one of those, as in {key}.NAME"
                )
            return
        levels, cells = self._axes.split(self._axes.levels_in(path))
        require_axes(name, levels, unrolled)
        earlier = self.varied.setdefault(base, [])
        is_continued = cells and earlier and earlier[-1].key in self._numbers.slots
        if not (is_continued and earlier[-1].levels == levels):
            # Without levels, a parameter's slots stand under its own key.
            array = base if not (unrolled or is_people) else f"{base}:{len(earlier)}"
            earlier.append(Varied(array if cells else key, levels))
        place = self._strata.place(cells)
        if any(agree(levels, x.levels) and self._sets(x.key, key, place) for x in earlier):
            self.warnings.append(
                f"{key} shares cells with an earlier key of {name}, and replaces it there."
            )
        if cells:
            self._add_slot(key, earlier[-1].key, cells, is_people)

    def _sets(self, earlier: str, key: str, place: Any) -> bool:
        """Whether an `earlier` key or array has set any cell of the `place`."""
        if earlier in self._numbers.slots:
            return bool(np.any(self._numbers.slots[earlier].weights[place] > 0))
        is_of_levels = earlier.count(".") > 1
        return is_of_levels and earlier != key

    def _add_slot(self, key: str, array: str, cells: Levels, is_people: bool) -> None:
        place = self._strata.place(cells)
        own = np.zeros(self._strata.residents.shape)
        own[place] = self._strata.weights(place) if is_people else 1
        before = self._numbers.slots.get(array, Slots(0, 0))
        places = np.where(own > 0, [*self.slots.values()].count(array), before.places)
        weights = np.where(own > 0, own, before.weights)
        self.slots[key] = array
        self._numbers.slots[array] = Slots(weights, places.astype(np.int32))

    def _add_parameter(self, name: str) -> None:
        key = f"parameters.{name}"
        value = self._scenario.parameters[name]
        is_table = isinstance(value, dict) or self._strata.is_column(value)
        if not (is_table or isinstance(value, str)):
            self._numbers.keyed[key] = value
        unrolled = self._indexer.unrolled_axes(name)
        tables = self._tables(name) if is_table else []
        for levels in self._axes.combinations(unrolled):
            member = self._axes.name_at(name, levels)
            table_key = f"parameters.{member}:table" if unrolled else key
            if is_table:
                self._add_table(table_key, tables, levels)
            if unrolled:
                varied = [x.key for x in self.varied.get(key, ()) if agree(x.levels, levels)]
                own_key = f"parameters.{member}"
                self.sources[member] = (table_key if is_table else key, *varied, own_key)

    def _tables(self, name: str) -> list[tuple[Any, list[tuple[Levels, Any]]]]:
        """The model's value, and then the scenario's: each as any number for all, and entries."""
        default = self._scenario.defaults.get(name)
        plain = default if isinstance(default, int | float) else math.nan
        tables: list[tuple[Any, list[tuple[Levels, Any]]]] = [(plain, [])]
        given = self._scenario.spec.parameters.get(name)
        if isinstance(default, dict) and not self._strata.is_column(given):
            tables.append(self._table(default))
        if isinstance(given, dict):
            tables.append(self._table(given))
        elif self._strata.is_column(self._scenario.parameters[name]):
            tables.append((None, self._strata.column(self._scenario.parameters[name])))
        return tables

    def _table(self, table: dict[str, Any]) -> tuple[Any, list[tuple[Levels, Any]]]:
        entries = self._strata.entries({path: x for path, x in table.items() if path != OTHERS})
        for levels, number in entries:
            require_number(self._axes.path_of(levels), number)
        if OTHERS in table:
            require_number(OTHERS, table[OTHERS])
        return table.get(OTHERS), entries

    def _add_table(self, key: str, tables: list[Any], levels: Levels) -> None:
        """At these unrolled levels. It stays one number if no entry names some cells."""
        value: Any = math.nan
        for others, entries in tables:
            value = value if others is None else others
            own = [(named, number) for named, number in entries if agree(named, levels)]
            if any(self._axes.split(named)[1] for named, _ in own):
                value = self._strata.filled(own, value, people=False)
            elif own:
                value = own[0][1]
        if np.ndim(value):
            self._numbers.by_cell[key] = value
        elif levels and math.isnan(value):
            raise InputError(f"it has no value for {self._axes.path_of(levels)}")
        elif levels or not self._strata.labels:
            self._numbers.keyed[key] = value
        else:
            self._numbers.by_cell[key] = self._strata.filled([], value, people=False)


def require_number(path: str, number: Any) -> None:
    if type(number) not in (int, float) or not abs(number) < 1e300:
        raise InputError(f"{path}: should be a number, not {number!r:.60}")
