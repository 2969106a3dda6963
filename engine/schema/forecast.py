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


class Hub(Section):
    """A hubverse hub. With `lag` alone, it only says how other people's forecasts are dated."""

    # From the last day of data to the hub's reference date.
    lag: int = Field(ge=0, le=60)
    folder: str | None = None
    model_id: str | None = Field(None, pattern=r"^[A-Za-z0-9_+]+-[A-Za-z0-9_+]+$")
    # By series, or by one of our targets: the hub's name for it.
    targets: dict[str, str] = {}
    # The hub's name for a fit without zones.
    location: str | None = None
    # The hub's horizon for the first period after the data, where its dates do not tell.
    first_horizon: int | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.folder and not (self.model_id and self.targets):
            raise ValueError("a submission to the hub in `folder` needs `model_id` and `targets`")
        if not self.folder and (self.model_id or self.first_horizon is not None):
            raise ValueError("`model_id` and `first_horizon` go with the hub's `folder`")
        return self

    @property
    def tasks_file(self) -> str:
        return f"{self.folder}/hub-config/tasks.json"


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
    # How far a nowcast reaches into the past.
    days_back: int = Field(default=28, ge=0, le=112)
    hub: Hub | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.week_ends and self.period != "week":
            raise ValueError('`week_ends` goes with period = "week"')
        return self
