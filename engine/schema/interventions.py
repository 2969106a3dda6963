"""The keys of a scenario that change parameters during a run: schedules and triggers."""

from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from .section import Day, Section

MAX_CHANGES = 400

Moment = Annotated[
    Annotated[float, Tag("<day>")] | Annotated[Day, Tag("<date>")],
    Discriminator(lambda value: "<date>" if isinstance(value, date | str) else "<day>"),
]


class ScheduleSpec(Section):
    days: list[Moment] = Field([], max_length=MAX_CHANGES)
    values: list[float] = []
    factors: list[float] = []
    shape: Literal["steps", "linear", "exponential"] = "steps"
    expression: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.expression is not None:
            if self.days or self.values or self.factors or self.shape != "steps":
                raise ValueError("an `expression` takes no other key")
        elif not self.days or bool(self.values) == bool(self.factors):
            raise ValueError("give `days` with either `values` or `factors`, or an `expression`")
        elif len(self.days) != len(levels := self.values or self.factors):
            raise ValueError(f"there are {len(self.days)} days but {len(levels)} numbers for them")
        elif self.shape == "exponential" and min(levels) <= 0:
            raise ValueError("an exponential shape needs numbers above 0")
        return self


def _schedule_table(value: Any) -> Any:
    return {"expression": value} if isinstance(value, str) else value


Schedule = Annotated[ScheduleSpec, BeforeValidator(_schedule_table)]


class TriggerSpec(Section):
    watch: str
    on: float
    off: float | None = None
    values: dict[str, float] = {}
    factors: dict[str, float] = {}
    minimum_days: float = 0
    delay: float = 0
    shrink: float = 1

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.values or self.factors):
            raise ValueError("give `values` or `factors` for the parameters that it changes")
        for name in self.values.keys() & self.factors.keys():
            raise ValueError(f"{name} is in both `values` and `factors`")
        return self
