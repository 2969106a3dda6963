"""The keys of a scenario's [forecast] table."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from .section import Section

# Each draw of a fit is given fresh noise until there are this many paths.
PATHS = 4000
# The trend's share with `blend = true`.
USUAL_BLEND = 0.3


def _as_share(value: Any) -> Any:
    return USUAL_BLEND * value if isinstance(value, bool) else value


class Forecast(Section):
    period: Literal["day", "week"] | None = None
    week_ends: (
        Literal["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"] | None
    ) = None
    samples: int = Field(default=0, ge=0, le=PATHS)
    # The trend's share in the blend.
    blend: Annotated[float, Field(ge=0, le=1), BeforeValidator(_as_share, bool | float)] = 0
    truth: str | None = None
    against: str | None = None
    baseline: str = "flat"
    unscored: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.week_ends and self.period != "week":
            raise ValueError('`week_ends` goes with period = "week"')
        return self
