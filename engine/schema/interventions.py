"""The keys of a scenario that act during a run: schedules, triggers and pulses."""

import datetime
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, WithJsonSchema, model_validator

from .files import Column, Dating
from .section import Day, Listed, Section, dotted

MAX_CHANGES = 400
MAX_PULSES = 100
# Each is compared with the time in every stride.
MAX_REPEATED_CHANGES = 64
TRIGGER_NUMBERS = ("on", "off", "shrink", "delay", "minimum_days")

Moment = Annotated[
    Annotated[float, Tag("<day>")] | Annotated[Day, Tag("<date>")],
    Discriminator(lambda value: "<date>" if isinstance(value, datetime.date | str) else "<day>"),
]


def _kind_of_number(value: Any) -> str:
    """Text is an expression only if it names something: 1/3/2021 is a mistyped date."""
    has_a_name = isinstance(value, str) and re.search(r"(?<![\w.])[^\W\d]", value)
    return "<text>" if has_a_name and not re.match(r"\d{4}-?W\d", value) else "<plain>"


# A number or a date; or an expression of parameters, which follows a sweep or a fit.
Computed = Annotated[
    Annotated[float, Tag("<plain>")] | Annotated[str, Tag("<text>")],
    Discriminator(lambda value: "<text>" if isinstance(value, str) else "<plain>"),
]
ComputedMoment = Annotated[
    Annotated[Moment, Tag("<plain>")] | Annotated[str, Tag("<text>")],
    Discriminator(_kind_of_number),
    # Text that is a date is also text, so a schema of alternatives would match it twice.
    WithJsonSchema({"type": ["number", "string"]}),
]


class ScheduleSpec(Section):
    days: list[ComputedMoment] = Field([], max_length=MAX_CHANGES)
    values: list[Computed] = []
    factors: list[Computed] = []
    repeat: Computed | None = None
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
        elif self.shape == "exponential" and any(not isinstance(x, str) and x <= 0 for x in levels):
            raise ValueError("an exponential shape needs numbers above 0")
        if self.repeat is not None and not 0 < len(self.days) <= MAX_REPEATED_CHANGES:
            raise ValueError(f"`repeat` goes with a list of at most {MAX_REPEATED_CHANGES} `days`")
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
    day: ComputedMoment
    source: str | None = Field(None, alias="from")
    target: str | None = Field(None, alias="to")
    share: Computed | None = None
    count: Computed | None = None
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
