"""The keys of a scenario's [optimise] table."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from .interventions import Moment
from .section import Amount, Section, dotted


class Control(Section):
    min: float
    max: float
    every: int | None = Field(None, ge=1)
    by: str | None = None
    first: Moment | None = Field(None, alias="from")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min >= self.max:
            raise ValueError("`min` must be below `max`")
        return self


class Optimise(Section):
    cost: Amount | None = None
    final_cost: Amount | None = None
    limits: dict[str, float] = {}
    controls: Annotated[dict[str, Control], dotted(Control, "min", "max")] = Field(min_length=1)
    level: float = Field(default=0.9, ge=0.5, le=1)
    starts: int = Field(default=4, ge=1, le=256)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.cost or self.final_cost):
            raise ValueError("give a `cost`, a `final_cost` or both")
        return self

    @property
    def expressions(self) -> dict[str, str]:
        """All that it computes, by key."""
        costs = {"cost": self.cost, "final_cost": self.final_cost}
        found = {f"optimise.{key}": text for key, text in costs.items() if text}
        return found | {f"optimise.limits.{text}": text for text in self.limits}
