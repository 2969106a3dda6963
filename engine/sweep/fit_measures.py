"""The schedules and pulses of a fit, beside those of a what-if scenario that has its own."""

from datetime import date
from typing import Any, NamedTuple

from ..common.errors import InputError
from ..expressions import expression
from ..expressions.definitions import mentioned_in
from ..scenario.scenario import Scenario
from ..schema.interventions import PulseSpec, ScheduleSpec
from ..schema.section import validate
from ..store.attributes import StoreMetadata


class Measure(NamedTuple):
    """One change of a schedule, or one pulse."""

    # All that says what it does, but for its day and its size.
    kind: tuple[Any, ...]
    day: float | str
    size: float | str
    # The keys of those two numbers.
    day_key: str
    size_key: str


class FitMeasures:
    """A scenario's own schedule replaces the fit's of that key, and its pulses replace the fit's.

    `knots` and `continued` are changes to the scenario: the schedules that the fit's knots make,
    and the fit's own where the scenario only adds an expression. `moved` has, for a fitted key
    whose measure the scenario lists elsewhere, the key there; or None if it lists it nowhere.
    """

    def __init__(
        self, about: StoreMetadata, scenario: Scenario, free: list[str], day_zero: date
    ) -> None:
        self._free = free
        self._day_zero = day_zero
        self.knots = _knots(about, scenario)
        self.continued: dict[str, Any] = {}
        self.moved: dict[str, str | None] = {}
        self.warnings: list[str] = []
        fitted, spec = about.scenario, scenario.spec
        for name, own in spec.schedules.items():
            if name in fitted.get("schedules", {}):
                self._compare_schedules(name, fitted["schedules"][name], own)
        if spec.pulses:
            theirs = [validate(PulseSpec, pulse) for pulse in fitted.get("pulses", [])]
            advice = "To keep them, list them here too."
            self._match("pulses", self._of_pulses(theirs), self._of_pulses(spec.pulses), advice)

    def _compare_schedules(self, name: str, document: dict[str, Any], own: ScheduleSpec) -> None:
        key, parameter = f"schedules.{name}", name.partition(".")[0]
        theirs = validate(ScheduleSpec, document)
        if theirs.expression and _parsed(theirs.expression) != _parsed(own.expression):
            self.warnings.append(
                f'{key} replaces the fit\'s expression "{theirs.expression}", in the past too.'
            )
        is_only_an_expression = own.expression and not (own.days or own.file)
        if is_only_an_expression and parameter in expression.names(_parsed(own.expression)):
            if theirs.days or theirs.file:
                self.continued[key] = document | {"expression": own.expression}
            return
        advice = (
            f'To build on the fit\'s, write {name} = "{parameter} * factor", and schedule a new '
            "parameter `factor` that begins at 1."
        )
        if theirs.file and theirs.file != own.file:
            self.warnings.append(f"{key} drops the fit's file {theirs.file}. {advice}")
        self._match(key, self._of_schedule(key, theirs), self._of_schedule(key, own), advice)

    def _match(self, title: str, theirs: list[Measure], own: list[Measure], advice: str) -> None:
        """Give each of the fit's measures its counterpart, and warn of those that have none."""
        left, dropped = list(own), []
        for measure in theirs:
            alike = [other for other in left if self._is_same(measure, other)]
            alike.sort(key=lambda other: other.day_key != measure.day_key)
            if not alike:
                dropped.append(measure)
                keys = [key for key in (measure.day_key, measure.size_key) if key in self._free]
                self.moved |= dict.fromkeys(keys)
                continue
            left.remove(alike[0])
            self._carry_over(measure.day_key, measure.day, alike[0].day_key, alike[0].day)
            self._carry_over(measure.size_key, measure.size, alike[0].size_key, alike[0].size)
        if dropped:
            listed = ", ".join(map(self._described, dropped))
            self.warnings.append(
                f"This scenario's {title} replace the fit's, and drop {listed:.300}. So its past "
                f"is no longer the one that was fitted. {advice}"
            )

    def _is_same(self, measure: Measure, other: Measure) -> bool:
        """A fitted day is only a placeholder, so there the size tells."""
        has_its_size = measure.day_key in self._free and measure.size == other.size
        return measure.kind == other.kind and (measure.day == other.day or has_its_size)

    def _carry_over(self, key: str, value: Any, own_key: str, own_value: Any) -> None:
        if key in self._free and key != own_key:
            self.moved[key] = own_key
        if value == own_value:
            return
        if key in self._free:
            self.warnings.append(f"{own_key} has no effect: the fit's estimate replaces it.")
        else:
            self.warnings.append(
                f"{own_key} is {_shown(own_value)}, where the fit had {_shown(value)}."
            )

    def _described(self, measure: Measure) -> str:
        size = "as fitted" if measure.size_key in self._free else _shown(measure.size)
        day = "a fitted day" if measure.day_key in self._free else f"day {_shown(measure.day)}"
        return f"{measure.size_key} ({size}, on {day})"

    def _of_schedule(self, key: str, schedule: ScheduleSpec) -> list[Measure]:
        kind = "factors" if schedule.factors else "values"
        changes = zip(schedule.days, getattr(schedule, kind), strict=True)
        return [
            Measure(
                kind=(kind, schedule.shape, schedule.repeat),
                day=self._day_number(day),
                size=size,
                day_key=f"{key}.days.{index}",
                size_key=f"{key}.{kind}.{index}",
            )
            for index, (day, size) in enumerate(changes)
        ]

    def _of_pulses(self, pulses: list[PulseSpec]) -> list[Measure]:
        measures = []
        for index, pulse in enumerate(pulses):
            unit = "count" if pulse.share is None else "share"
            measures.append(
                Measure(
                    kind=(pulse.source, pulse.target, {*pulse.zone}, {*pulse.age}, unit),
                    day=self._day_number(pulse.day),
                    size=getattr(pulse, unit),
                    day_key=f"pulses.{index}.day",
                    size_key=f"pulses.{index}.{unit}",
                )
            )
        return measures

    def _day_number(self, day: float | date | str) -> float | str:
        return (day - self._day_zero).days if isinstance(day, date) else day


def _knots(about: StoreMetadata, scenario: Scenario) -> dict[str, Any]:
    changes = {}
    for name, table in about.schedules.items():
        own = scenario.spec.schedules.get(name)
        if own and (own.days or own.file):
            raise InputError(
                f"the fit gives {name} a schedule, so this scenario can only add an "
                f'expression, such as "{name} * factor", and schedule that factor.'
            )
        changes[f"schedules.{name}"] = table | (_composed(name, own, table) if own else {})
        # A curve for each zone is made of parameters, whose values the fit brings.
        brought = mentioned_in([*table.get("factors", ()), table.get("expression")]) - {name}
        changes |= {f"parameters.{parameter}": 1.0 for parameter in sorted(brought)}
    return changes


def _composed(name: str, own: ScheduleSpec, table: dict[str, Any]) -> dict[str, Any]:
    """The scenario's expression, which takes that of the fit's `table` for the parameter."""
    if "expression" not in table:
        return {"expression": own.expression}
    fitted = _parsed(table["expression"])
    tree = expression.substitute(_parsed(own.expression), lambda x: fitted if x == name else x)
    return {"expression": expression.text(tree)}


def _shown(number: float | str) -> str:
    return f'"{number}"' if isinstance(number, str) else f"{number:g}"


def _parsed(text: str | None) -> expression.Expression:
    return expression.parse(text or "0")
