"""The keys of a scenario that act during a run: schedules, triggers and pulses."""

import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from .files import Column, Dating
from .section import Day, Listed, Section, dotted

MAX_CHANGES = 400
MAX_PULSES = 100

Moment = Annotated[
    Annotated[float, Tag("<day>")] | Annotated[Day, Tag("<date>")],
    Discriminator(lambda value: "<date>" if isinstance(value, datetime.date | str) else "<day>"),
]


class ScheduleSpec(Section):
    days: list[Moment] = Field([], max_length=MAX_CHANGES)
    values: list[float] = []
    factors: list[float] = []
    shape: Literal["steps", "linear", "exponential"] = "steps"
    expression: str | None = None
    file: str | None = None
    column: Column | None = None
    date: Dating | None = None
    multiplies: bool | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        listed = self.days or self.values or self.factors
        if self.file is None and (self.column or self.date or self.multiplies):
            raise ValueError("`column`, `date` and `multiplies` go with `file`")
        if self.expression is not None and not (listed or self.file):
            if self.shape != "steps":
                raise ValueError("an `expression` has no `shape`")
        elif self.file is not None:
            if listed:
                raise ValueError("a `file` holds the days and the numbers, so list none beside it")
        elif not self.days or bool(self.values) == bool(self.factors):
            raise ValueError(
                "give `days` with either `values` or `factors`; or a `file` or an `expression`"
            )
        elif len(self.days) != len(levels := self.values or self.factors):
            raise ValueError(f"there are {len(self.days)} days but {len(levels)} numbers for them")
        elif self.shape == "exponential" and min(levels) <= 0:
            raise ValueError("an exponential shape needs numbers above 0")
        return self


def _schedule_table(value: Any) -> Any:
    return {"expression": value} if isinstance(value, str) else value


Schedule = Annotated[ScheduleSpec, BeforeValidator(_schedule_table, str | ScheduleSpec)]
Schedules = Annotated[dict[str, Schedule], dotted(Schedule, *ScheduleSpec.model_fields)]
Settings = Annotated[dict[str, float], dotted(float)]


class TriggerSpec(Section):
    watch: str
    on: float
    off: float | None = None
    values: Settings = {}
    factors: Settings = {}
    minimum_days: float = 0
    delay: float = 0
    shrink: float = 1

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.values or self.factors):
            raise ValueError("give `values` or `factors` for the parameters that it changes")
        for name in self.values:
            if name in self.factors:
                raise ValueError(f"{name} is in both `values` and `factors`")
        return self


class PulseSpec(Section):
    day: Moment
    source: str | None = Field(None, alias="from")
    target: str | None = Field(None, alias="to")
    share: float | None = None
    count: float | None = None
    zone: Listed = []
    age: Listed = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.source == self.target:
            raise ValueError("a pulse needs `from`, `to` or both, and they must differ")
        if (self.share is None) == (self.count is None):
            raise ValueError("give either `share` or `count`")
        if self.share is not None and not self.source:
            raise ValueError("a `share` is one of `from`; for arrivals from outside give a `count`")
        return self
