"""The keys of an entry of [fit.observe]: its table, and how it is reported."""

from itertools import accumulate
from typing import Annotated, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from ..distributions.censoring import Censored
from ..distributions.noise import NOISES, Noise, StudentT
from .files import CasesSpec, Column, Dating, Where
from .section import Amount, Day, Section, named_in, table_or_plain

LossName = Annotated[str, named_in(NOISES, "loss")]
FROM_VERSIONS = "from_versions"
TrianglePattern = Annotated[str, Field(pattern=r"^[^{}]*\{\}[dw][^{}]*$")]


class Delay(Section):
    """From an event to its report, in days: gamma with `mean` and `sd`, or `shares` from day 0."""

    mean: Amount | None = None
    sd: Amount | None = None
    shares: list[Annotated[float, Field(ge=0)]] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.document().keys() not in ({"mean", "sd"}, {"shares"}):
            raise ValueError("give `mean` and `sd`, or `shares`")
        if self.shares is not None and abs(sum(self.shares) - 1) > 0.01:
            raise ValueError(
                f"the shares add up to {sum(self.shares):g}, not 1. "
                "If not all are reported, put that share into `output`."
            )
        return self


class Truncation(Section):
    """How late a row's count is completed, in days: gamma with `mean` and `sd`, or `shares`."""

    mean: Amount | None = None
    sd: Amount | None = None
    # A share below 0 is a revision downwards.
    shares: list[float] | None = Field(None, min_length=1, max_length=1000)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.document().keys() not in ({"mean", "sd"}, {"shares"}):
            raise ValueError("give `mean` and `sd`, or `shares`")
        if self.shares and abs(sum(self.shares) - 1) > 0.01:
            raise ValueError(f"the shares add up to {sum(self.shares):g}, not 1")
        if self.shares and min(accumulate(self.shares)) <= 0:
            raise ValueError("something of a row must be known on each day, from the first on")
        return self


class FromColumn(Section):
    column: Column


class TableSpec(CasesSpec):
    """One table of a fit's data, and how to read it."""

    data: str | None = None
    age: Column | None = None
    # By any other axis: the column that names its levels.
    axes: dict[str, Column] | None = None
    # The name, among the zones, of a row for all of them together.
    all_zones: Column | None = None
    numbered: Literal["days", "weeks"] | None = None
    # The headings of a reporting triangle, such as "value_{}w".
    triangle: TrianglePattern | None = None

    @property
    def has_versions(self) -> bool:
        return bool(self.as_of or self.triangle)

    @property
    def columns(self) -> dict[str, str]:
        """By each axis that it tells apart."""
        columns = {"zone": self.zone, "age": self.age, **(self.axes or {})}
        return {axis: column for axis, column in columns.items() if column}


class Observed(Section):
    # These are the keys of a table, for a series that is not read as [fit] says.
    data: str | None = None
    date: Dating | None = None
    first: Day | None = Field(None, alias="from")
    last: Day | None = Field(None, alias="to")
    where: Where | None = None
    exclude: list[Day] | None = None
    zone: Column | None = None
    age: Column | None = None
    axes: dict[str, Column] | None = None
    all_zones: Column | None = None
    exclude_zones: list[str] | None = None
    sum_rows: bool | None = None
    allow_falls: bool | None = None
    as_of: Column | None = None
    count_rows: bool | None = None
    numbered: Literal["days", "weeks"] | None = None
    triangle: TrianglePattern | None = None

    column: Column | None = None
    output: str | None = None
    kind: Literal["level", "cumulative", "increments", "new"] = "level"
    weight: float = Field(default=1, gt=0)
    gaps: Literal["accumulate", "missing"] | None = None
    dated: Literal["start", "end"] | None = None
    negative: Literal["subtract", "missing"] | None = None
    delay: Delay | None = None
    truncation: (
        Annotated[
            Annotated[Literal["from_versions"], Tag("<plain>")]
            | Annotated[Truncation, Tag("<table>")],
            Discriminator(table_or_plain),
        ]
        | None
    ) = None
    weekday: bool | None = None
    loss: LossName | None = None
    dispersion: Amount | None = None
    sd: (
        Annotated[
            Annotated[Amount, Tag("<plain>")] | Annotated[FromColumn, Tag("<table>")],
            Discriminator(table_or_plain),
        ]
        | None
    ) = None
    out_of: Column | None = None
    detection_limit: float | None = None
    degrees_of_freedom: float | None = Field(None, gt=0, le=1e6)

    @model_validator(mode="after")
    def _check(self) -> Self:
        is_measured = self.out_of or self.detection_limit is not None or self.sd_column
        if is_measured and self.kind != "level":
            raise ValueError(
                "`out_of`, `detection_limit` and a column of `sd` describe one day's measurement, "
                'so they go with kind = "level"'
            )
        if self.gaps and self.kind != "new":
            raise ValueError(
                '`gaps` is for kind = "new": in a level or a total, a gap loses nothing'
            )
        if self.truncation and not self.is_count:
            raise ValueError(
                '`truncation` says how a period\'s count fills up, so it is for kind = "new" or '
                '"increments"'
            )
        if self.negative and not self.is_count:
            raise ValueError('`negative` is for kind = "new" or "increments"')
        return self

    @property
    def is_count(self) -> bool:
        """Whether each report is compared with what happened since the one before."""
        return self.kind in ("new", "increments")

    @property
    def noise(self) -> Noise:
        """For an entry of `Fit.series`, which has its loss spelt out."""
        assert self.loss
        noise = NOISES[self.loss]
        if self.degrees_of_freedom:
            noise = StudentT(self.degrees_of_freedom)
        return noise if self.detection_limit is None else Censored(noise, self.detection_limit)

    @property
    def sd_column(self) -> str | None:
        return self.sd.column if isinstance(self.sd, FromColumn) else None

    @property
    def stated_scale(self) -> str | None:
        """Its `sd` or `dispersion`. With a column of `sd`, that is a factor on each row's."""
        if isinstance(self.sd, FromColumn):
            return "1"
        return self.sd or self.dispersion

    @property
    def fits_its_scale(self) -> bool:
        return bool(self.noise.scale_key) and not self.stated_scale

    def check_loss(self, name: str) -> None:
        """For an entry of `Fit.series`: refuse the keys that its loss does not take."""
        assert self.loss
        noise = NOISES[self.loss]
        takers = {
            "dispersion": lambda x: x.scale_key == "dispersion",
            "sd": lambda x: x.scale_key == "sd",
            "out_of": lambda x: x.has_trials,
            "degrees_of_freedom": lambda x: isinstance(x, StudentT),
            "detection_limit": lambda x: x.can_be_censored,
        }
        for key, takes in takers.items():
            if getattr(self, key) is not None and not takes(noise):
                losses = [f'"{loss}"' for loss, other in NOISES.items() if takes(other)]
                raise ValueError(f"{name}: `{key}` goes with loss = {' or '.join(losses)}")
        if noise.has_trials and not self.out_of:
            raise ValueError(
                f"{name}: the {self.loss} loss needs `out_of`, the column of the tested"
            )
        if self.detection_limit is not None and self.loss == "squares":
            raise ValueError(
                f'{name}: `detection_limit` needs a likelihood, such as loss = "normal"'
            )
        if self.detection_limit is not None and noise.is_positive and self.detection_limit <= 0:
            raise ValueError(
                f"{name}: with the {self.loss} loss, `detection_limit` must be above 0"
            )
