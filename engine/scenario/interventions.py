"""Schedules and triggers, as expressions.

Between two changes, a parameter is a fixed expression in `t` and in a few numbers that hold for
that *piece* of time. So the time loop only swaps those numbers, and knows no kinds of schedule.
"""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any, NamedTuple

from ..common.errors import InputError, located, unknown
from . import expression
from .expression import Call, Expression, product, total
from .scenario import Scenario

Values = Mapping[str, Any]
TRIGGER_NUMBERS = ("on", "off", "shrink", "delay", "minimum_days")


class ScheduleTerms(NamedTuple):
    """A schedule with days."""

    key: str
    size: int
    shape: str
    # "values" or "factors"
    kind: str

    def numbers(self, values: Values, kind: str) -> list[Any]:
        return [values[f"{self.key}.{kind}.{index}"] for index in range(self.size)]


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

    def applied(self, tree: Expression) -> Expression:
        formulas = dict(self.formulas)
        return expression.substitute(tree, lambda name: formulas.get(name, name))

    def change_days(self, values: Values) -> list[Any]:
        return [day for schedule in self.schedules for day in schedule.numbers(values, "days")]

    def piece(
        self, values: Values, passed: Sequence[Any], in_force: Sequence[Any], xp: Any
    ) -> dict[str, Any]:
        """The numbers of a piece, given which changes have `passed` and which measures hold."""
        numbers, flags = {}, iter(passed)
        for schedule in self.schedules:
            own = [next(flags) for _ in range(schedule.size)]
            found = (_steps if schedule.shape == "steps" else _knots)(schedule, values, own, xp)
            numbers |= {f"{schedule.key}:{name}": number for name, number in found.items()}
        for measure, holds in zip(self.measures, in_force, strict=True):
            for key in measure.settings:
                setting = values[key]
                numbers[f"{key}:keep"] = xp.where(holds, xp.zeros_like(setting), 1)
                numbers[f"{key}:level"] = xp.where(holds, setting, 0)
        return numbers


def _steps(schedule: ScheduleTerms, values: Values, passed: list[Any], xp: Any) -> dict[str, Any]:
    levels = schedule.numbers(values, schedule.kind)
    level = xp.zeros_like(levels[0])
    for has_passed, new in zip(passed, levels, strict=True):
        level = xp.where(has_passed, new, level)
    return {"keep": xp.where(passed[0], xp.zeros((), level.dtype), 1), "level": level}


def _knots(schedule: ScheduleTerms, values: Values, passed: list[Any], xp: Any) -> dict[str, Any]:
    days, levels = schedule.numbers(values, "days"), schedule.numbers(values, schedule.kind)
    if schedule.shape == "exponential":
        levels = [xp.log(level) for level in levels]
    numbers = {"level": levels[0], "since": days[0], "slope": xp.zeros_like(levels[0])}
    for index, has_passed in enumerate(passed):
        new = {"level": levels[index], "since": days[index], "slope": 0}
        if index + 1 < schedule.size:
            new["slope"] = (levels[index + 1] - levels[index]) / (days[index + 1] - days[index])
        numbers = {name: xp.where(has_passed, new[name], old) for name, old in numbers.items()}
    return numbers


def timeline_of(scenario: Scenario) -> Timeline:
    spec = scenario.spec
    schedules = {
        name: ScheduleTerms(
            f"schedules.{name}",
            len(one.days),
            one.shape,
            "values" if one.values else "factors",
        )
        for name, one in spec.schedules.items()
        if one.days
    }

    def formula(name: str, within: tuple[str, ...]) -> Expression:
        if name in within:
            raise InputError(f"{name} is defined by itself: {' → '.join((*within, name))}")

        def meaning(other: str) -> Expression:
            if other not in ("t", *scenario.parameters):
                raise unknown("parameter", other, ["t", *scenario.parameters])
            return other if other in (name, "t") else formula(other, (*within, name))

        tree: Expression = name
        if name in schedules:
            tree = _scheduled(schedules[name], name)
        elif name in spec.schedules:
            with located(f"schedules.{name}"):
                tree = expression.substitute(
                    expression.parse(spec.schedules[name].expression or ""), meaning
                )
                expression.check_size(tree)
        for title, trigger in spec.triggers.items():
            for kind in ("values", "factors"):
                if name in getattr(trigger, kind):
                    tree = _switched(tree, f"triggers.{title}.{kind}.{name}", kind)
        return tree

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
    formulas = {name: formula(name, ()) for name in scenario.parameters}
    changing = tuple((name, tree) for name, tree in formulas.items() if tree != name)
    return Timeline(tuple(schedules.values()), tuple(measures), changing)


def _switched(tree: Expression, key: str, kind: str) -> Expression:
    """`keep` is 1 and `level` 0 until a change; then `keep` is 0 and `level` the new number."""
    keep, level = f"{key}:keep", f"{key}:level"
    if kind == "factors":
        return product(tree, total([keep, level]))
    return total([product(keep, tree), level])


def _scheduled(schedule: ScheduleTerms, name: str) -> Expression:
    key = schedule.key
    if schedule.shape == "steps":
        return _switched(name, key, schedule.kind)
    line = total([f"{key}:level", product(f"{key}:slope", Call("-", ("t", f"{key}:since")))])
    line = Call("exp", (line,)) if schedule.shape == "exponential" else line
    return product(name, line) if schedule.kind == "factors" else line


def timeline_numbers(scenario: Scenario) -> dict[str, float]:
    """Every number of the schedules and triggers, under its dotted key. Dates become days."""
    spec, numbers = scenario.spec, {}
    for name, schedule in spec.schedules.items():
        for kind in ("days", "values", "factors"):
            for index, number in enumerate(getattr(schedule, kind)):
                if isinstance(number, date):
                    if spec.day_zero is None:
                        raise InputError(f"schedules.{name}: a date needs the scenario's `start`")
                    number = (number - spec.day_zero).days
                numbers[f"schedules.{name}.{kind}.{index}"] = number
    for name, trigger in spec.triggers.items():
        own = {key: getattr(trigger, key) for key in TRIGGER_NUMBERS}
        for kind in ("values", "factors"):
            own |= {f"{kind}.{parameter}": x for parameter, x in getattr(trigger, kind).items()}
        numbers |= {f"triggers.{name}.{key}": x for key, x in own.items() if x is not None}
    return numbers
