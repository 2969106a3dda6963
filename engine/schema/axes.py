"""The keys of an axis, which stands in a model file or in a scenario."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from .section import Listed, Section

MAX_AXES = 12
MAX_LEVELS = 1000

# Doses are often numbered.
Level = Annotated[
    str, Field(min_length=1), BeforeValidator(lambda x: str(x) if type(x) is int else x, str | int)
]
Share = Annotated[float, Field(ge=0, le=1)]


class AxisSpec(Section):
    levels: list[Level] | None = Field(None, min_length=1, max_length=MAX_LEVELS)
    shares: dict[str, Share] | None = Field(None, min_length=1, max_length=MAX_LEVELS)
    of: Annotated[Listed, Field(min_length=1)] | None = None
    transmitted: bool = False
    contacts: Any = None
    normalise: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.levels is None) == (self.shares is None):
            raise ValueError("give either `levels` or `shares`")
        if self.levels and len(set(self.levels)) < len(self.levels):
            repeated = max(self.levels, key=self.levels.count)
            raise ValueError(f"the level {repeated!r} is listed twice")
        if "*" in (self.levels or self.shares or ()):
            raise ValueError('"*" stands for all other levels, so it cannot name one')
        if self.shares and abs(sum(self.shares.values()) - 1) > 1e-6:
            raise ValueError(f"the shares add up to {sum(self.shares.values()):.10g}, not to 1")
        if self.transmitted and self.shares:
            raise ValueError(
                "a `transmitted` level comes from the infector, so give `levels`, and name one "
                "in each starting value"
            )
        if self.contacts is not None and (self.of or self.transmitted):
            raise ValueError(
                "`contacts` say whom everybody meets, before any infection, so such an axis "
                "takes neither `of` nor `transmitted`"
            )
        if self.normalise and self.contacts is None:
            raise ValueError("`normalise` goes with `contacts`")
        return self


AxisSpecs = Annotated[dict[str, AxisSpec], Field(max_length=MAX_AXES)]
