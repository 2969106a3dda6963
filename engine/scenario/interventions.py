"""Schedules, triggers and pulses, as expressions and keyed numbers.

Between two changes, a parameter is a fixed expression in `t` and in a few numbers that hold for
that *piece* of time. So the time loop only swaps those numbers, and knows no kinds of schedule.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..common.errors import InputError, located, unknown
from ..expressions import expression
from ..expressions.expression import Call, Expression, product, total
from .scenario import Scenario

Values = Mapping[str, Any]
# By name, a schedule's numbers: before its first day, and from each of its days on.
Pieces = dict[str, Any]
# With more days than these, a piece is looked up, and not chosen by a comparison with each.
MOST_CHOSEN_AMONG = 8


class ScheduleTerms(NamedTuple):
    """A schedule with days."""

    key: str
    size: int
    shape: str
    # "values" or "factors"
    kind: str

    def keys(self, kind: str) -> list[str]:
        return [f"{self.key}.{kind}.{index}" for index in range(self.size)]

    def numbers(self, values: Values, kind: str) -> list[Any]:
        return [values[key] for key in self.keys(kind)]


class TableTerms(NamedTuple):
    """A schedule whose numbers lie in one array, a row for `every` so many days from its first."""

    key: str
    every: int
    shape: str
    kind: str
    # The day of its first row, if that is compiled in.
    first: int = 0
    # If a row has a number for each level of an unrolled axis: their brackets.
    levels: tuple[str, ...] = ()


class TriggerTerms(NamedTuple):
    """A trigger."""

    name: str
    watch: Expression
    # The keys of its `values` and `factors`.
    settings: tuple[str, ...]


class Timeline(NamedTuple):
    schedules: tuple[ScheduleTerms, ...] = ()
    measures: tuple[TriggerTerms, ...] = ()
    # Each parameter that changes, in terms of unchanging ones, `t` and the numbers of a piece.
    formulas: tuple[tuple[str, Expression], ...] = ()
    tables: tuple[TableTerms, ...] = ()
    # The key of each pulse.
    pulses: tuple[str, ...] = ()
    # Schedules that repeat. Their formulas find their own way through the days.
    repeating: tuple[ScheduleTerms, ...] = ()
    # Each operation that jumps with `t`, under the name that stands for it; inner ones first.
    jumps: tuple[tuple[str, Call], ...] = ()

    @property
    def period(self) -> int:
        """Tables change only on multiples of so many days. 0 if there are none."""
        return math.gcd(*(days for table in self.tables for days in (table.every, table.first)))

    def applied(self, tree: Expression) -> Expression:
        if not self.formulas:
            return tree
        formulas = dict(self.formulas)
        return expression.substitute(tree, lambda name: formulas.get(name, name))

    @property
    def change_count(self) -> int:
        return sum(schedule.size for schedule in self.schedules) + len(self.pulses)

    def change_days(self, values: Values) -> list[Any]:
        """Those of the pulses come last."""
        days = [day for schedule in self.schedules for day in schedule.numbers(values, "days")]
        return days + [values[f"{key}.day"] for key in self.pulses]

    def pieces(self, values: Values, xp: Any) -> list[Pieces]:
        """By schedule with days. They are computed once for a run."""
        by_schedule = []
        for schedule in self.schedules:
            pieces = (_steps if schedule.shape == "steps" else _knots)(schedule, values, xp)
            if _is_looked_up(schedule, xp):
                pieces = {
                    name: xp.stack(xp.broadcast_arrays(*column)) for name, column in pieces.items()
                }
            by_schedule.append(pieces)
        return by_schedule

    def piece(
        self,
        values: Any,
        pieces: list[Pieces],
        t: Any,
        passed: Any,
        in_force: Sequence[Any],
        xp: Any,
    ) -> dict[str, Any]:
        """The numbers from `t` on, given which changes have `passed` and which measures hold."""
        numbers = {}
        first = 0
        for schedule, columns in zip(self.schedules, pieces, strict=True):
            own = passed[first : first + schedule.size]
            first += schedule.size
            current = _current(schedule, columns, own, xp)
            numbers |= {f"{schedule.key}:{name}": number for name, number in current.items()}
        for table in self.tables:
            found = _row(table, values.tables[table.key], values[f"{table.key}.first"], t, xp)
            numbers |= {f"{table.key}:{name}": number for name, number in found.items()}
            numbers |= _by_level(table, found, is_level=values.tables[table.key].ndim == 1)
        for schedule in self.repeating:
            keys = [*schedule.keys("days"), *schedule.keys(schedule.kind), f"{schedule.key}.repeat"]
            numbers |= {key: values[key] for key in keys}
        for measure, holds in zip(self.measures, in_force, strict=True):
            for key in measure.settings:
                setting = values[key]
                numbers[f"{key}:keep"] = xp.where(holds, xp.zeros_like(setting), 1)
                numbers[f"{key}:level"] = xp.where(holds, setting, 0)
        return numbers


def _is_looked_up(schedule: ScheduleTerms, xp: Any) -> bool:
    """NumPy's numbers may have axes for runs, so only a kernel keeps its pieces in arrays."""
    return schedule.size > MOST_CHOSEN_AMONG and xp is not np


def _current(schedule: ScheduleTerms, pieces: Pieces, passed: Any, xp: Any) -> dict[str, Any]:
    if _is_looked_up(schedule, xp):
        index = xp.asarray(passed).sum(0, dtype=np.int32)
        return {name: xp.take(column, index, 0, mode="clip") for name, column in pieces.items()}
    current = {}
    for name, (number, *later) in pieces.items():
        for has_passed, new in zip(passed, later, strict=True):
            if new is not number:
                number = xp.where(has_passed, new, number)
        current[name] = number
    return current


def _steps(schedule: ScheduleTerms, values: Values, xp: Any) -> Pieces:
    levels = schedule.numbers(values, schedule.kind)
    zero = xp.zeros((), xp.result_type(levels[0]))
    return {"keep": [zero + 1, *[zero] * schedule.size], "level": [zero, *levels]}


def _knots(schedule: ScheduleTerms, values: Values, xp: Any) -> Pieces:
    days = schedule.numbers(values, "days")
    levels = schedule.numbers(values, schedule.kind)
    if schedule.shape == "exponential":
        levels = [xp.log(level) for level in levels]
    slopes = [
        (levels[index + 1] - levels[index]) / (days[index + 1] - days[index])
        for index in range(schedule.size - 1)
    ]
    flat = xp.zeros_like(levels[0])
    return {
        "level": [levels[0], *levels],
        "since": [days[0], *days],
        "slope": [flat, *slopes, flat],
    }


def _row(table: TableTerms, rows: Any, first: Any, t: Any, xp: Any) -> dict[str, Any]:
    """Before the first row and after the last, a line is level."""
    place = xp.floor((t - first) / table.every)
    index = place.astype(xp.int32)
    level = xp.take(rows, index, 0, mode="clip")
    keep = xp.where(index < 0, xp.ones_like(place), 0)
    if table.shape == "steps":
        return {"keep": keep, "level": level * (1 - keep)}
    slope = (xp.take(rows, index + 1, 0, mode="clip") - level) / table.every
    return {"keep": keep, "level": level, "since": first + place * table.every, "slope": slope}


def _by_level(table: TableTerms, row: dict[str, Any], is_level: bool) -> dict[str, Any]:
    """The last axis of a `row` as a name for each level. A row that `is_level` has no such axis."""
    numbers = {}
    for index, bracket in enumerate(table.levels):
        for name in ("level", "slope"):
            numbers[f"{table.key}:{name}{bracket}"] = row[name] if is_level else row[name][index]
    return numbers


def timeline_of(
    scenario: Scenario, defined: Mapping[str, Expression], controls: Mapping[str, TableTerms]
) -> Timeline:
    """`defined` are the parameters that are expressions. `controls` are those whose own values
    come from a table of knots, from its first day on."""
    spec, terms = scenario.spec, {}
    for key, one in spec.schedules.items():
        kind = "factors" if one.factors or one.multiplies else "values"
        if one.days:
            terms[key] = ScheduleTerms(f"schedules.{key}", len(one.days), one.shape, kind)
        elif one.file:
            terms[key] = TableTerms(f"schedules.{key}", 1, one.shape, kind)
    repeating = {key: terms.pop(key) for key, x in spec.schedules.items() if x.repeat is not None}
    formulas: dict[str, Expression] = {}

    def formula(name: str, within: tuple[str, ...]) -> Expression:
        if name in within:
            raise InputError(f"{name} is defined by itself: {' → '.join((*within, name))}")
        if name in formulas:
            return formulas[name]
        tree: Expression = name
        if name in controls:
            keep, line = f"{controls[name].key}:keep", _scheduled(controls[name], name)
            tree = between(keep, name, line) if controls[name].first else line

        def meaning(other: str) -> Expression:
            if other not in ("t", *scenario.parameters):
                raise unknown("parameter", other, ["t", *scenario.parameters])
            return (
                tree
                if other == name
                else other
                if other == "t"
                else formula(other, (*within, name))
            )

        # A definition is written out only if something in it changes.
        if (
            name in defined
            and (written := expression.substitute(defined[name], meaning)) != defined[name]
        ):
            tree = written
        for key in keys_of(name, spec.schedules):
            with located(f"schedules.{key}"):
                # An expression beside days or a file takes their result for the parameter.
                old = tree
                if key in terms:
                    tree = _scheduled(terms[key], tree)
                if key in repeating:
                    tree = _repeated(repeating[key], tree)
                if (text := spec.schedules[key].expression) is not None:
                    tree = expression.substitute(expression.parse(text), meaning)
                tree = _in_place(key, tree, old)
                expression.check_size(tree)
        for title, trigger in spec.triggers.items():
            for kind in ("values", "factors"):
                for key in keys_of(name, getattr(trigger, kind)):
                    tree = _in_place(
                        key, _switched(tree, f"triggers.{title}.{kind}.{key}", kind), tree
                    )
        with located(f"parameters.{name}"):
            expression.check_size(tree)
        return formulas.setdefault(name, tree)

    measures = []
    for name, trigger in spec.triggers.items():
        with located(f"triggers.{name}.watch"):
            watch = scenario.model.resolve(trigger.watch, also=scenario.parameters)
        keys = [
            f"triggers.{name}.{kind}.{p}"
            for kind in ("values", "factors")
            for p in getattr(trigger, kind)
        ]
        measures.append(TriggerTerms(name, watch, tuple(keys)))
    return Timeline(
        tuple(one for one in terms.values() if isinstance(one, ScheduleTerms)),
        tuple(measures),
        tuple((name, x) for name in scenario.parameters if (x := formula(name, ())) != name),
        (*(one for one in terms.values() if isinstance(one, TableTerms)), *controls.values()),
        tuple(f"pulses.{number}" for number in range(len(spec.pulses))),
        tuple(repeating.values()),
    )


def keys_of(name: str, keys: Iterable[str]) -> list[str]:
    """That of the whole parameter, and then those of its places."""
    return sorted((key for key in keys if key.partition(".")[0] == name), key=name.__ne__)


def is_a_day(key: str) -> bool:
    """Whether this full key is that of the day of a schedule's change, or of a pulse."""
    return ".days." in key or key.endswith(".day")


def mask_of(path: str) -> str:
    """The name of the array that is 1 in a zone or an age group, and 0 elsewhere."""
    return f"{path}:where"


def places_of(scenario: Scenario) -> dict[str, str]:
    """The zone or age group that each schedule or measure is narrowed to, by its key."""
    spec, found = scenario.spec, {}
    measures = {f"triggers.{name}": x.values | x.factors for name, x in spec.triggers.items()}
    for table, keys in {"schedules": spec.schedules, **measures}.items():
        found |= {f"{table}.{key}": key.partition(".")[2] for key in keys if "." in key}
    return found


def _in_place(key: str, new: Expression, old: Expression) -> Expression:
    return between(mask_of(path), new, old) if (path := key.partition(".")[2]) else new


def between(flag: Expression, when_1: Expression, when_0: Expression) -> Expression:
    return total([product(flag, when_1), product(Call("-", (1.0, flag)), when_0)])


def _switched(tree: Expression, key: str, kind: str) -> Expression:
    """`keep` is 1 and `level` 0 until a change; then `keep` is 0 and `level` the new number."""
    keep, level = f"{key}:keep", f"{key}:level"
    if kind == "factors":
        return product(tree, total([keep, level]))
    return total([product(keep, tree), level])


def _scheduled(schedule: ScheduleTerms | TableTerms, own: Expression) -> Expression:
    key = schedule.key
    if schedule.shape == "steps":
        return _switched(own, key, schedule.kind)
    line = total([f"{key}:level", product(f"{key}:slope", Call("-", ("t", f"{key}:since")))])
    line = Call("exp", (line,)) if schedule.shape == "exponential" else line
    return product(own, line) if schedule.kind == "factors" else line


def _repeated(schedule: ScheduleTerms, own: Expression) -> Expression:
    """From its first day on, the pattern begins anew after each `repeat` days."""
    repeat = f"{schedule.key}.repeat"
    days: list[Expression] = [*schedule.keys("days")]
    levels: list[Expression] = [*schedule.keys(schedule.kind)]
    cycles = Call("floor", (Call("/", (Call("-", ("t", days[0])), repeat)),))
    phase = Call("-", ("t", product(repeat, cycles)))
    pieces = levels
    if schedule.shape != "steps":
        # After the last day, the line leads back to the first number.
        ends = zip([*days[1:], total([days[0], repeat])], [*levels[1:], levels[0]], strict=True)
        pieces = [
            _line(phase, start, end, schedule.shape)
            for start, end in zip(zip(days, levels, strict=True), ends, strict=True)
        ]

    def among(first: int, last: int) -> Expression:
        if last - first == 1:
            return pieces[first]
        middle = (first + last) // 2
        is_earlier = Call("<", (phase, days[middle]))
        return Call("where", (is_earlier, among(first, middle), among(middle, last)))

    before = 1.0 if schedule.kind == "factors" else own
    if schedule.shape != "steps":
        before = levels[0]
    pattern = Call("where", (Call("<", ("t", days[0])), before, among(0, schedule.size)))
    return product(own, pattern) if schedule.kind == "factors" else pattern


def _line(
    time: Expression,
    start: tuple[Expression, Expression],
    end: tuple[Expression, Expression],
    shape: str,
) -> Expression:
    """From one day and number to another."""
    share = Call("/", (Call("-", (time, start[0])), Call("-", (end[0], start[0]))))
    if shape == "linear":
        return total([start[1], product(share, Call("-", (end[1], start[1])))])
    growth = Call("log", (Call("/", (end[1], start[1])),))
    return product(start[1], Call("exp", (product(share, growth),)))
