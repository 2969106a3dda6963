"""The keys of a scenario's [fit] table."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from .files import CasesSpec
from .section import Section, flatten


class Prior(Section):
    """Normal with `mean` and `sd`, or log-normal with `median` and the `factor` of one sd."""

    mean: float | None = None
    sd: float | None = Field(None, gt=0)
    median: float | None = Field(None, gt=0)
    factor: float | None = Field(None, gt=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.document().keys() not in ({"mean", "sd"}, {"median", "factor"}):
            raise ValueError("give `mean` and `sd`, or `median` and `factor`")
        return self


class Free(Section):
    min: float
    max: float
    log: bool = False
    prior: Prior | None = None
    every: int | None = Field(None, ge=1)
    drift: float | None = Field(None, gt=0)
    by: Literal["zone", "age"] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min >= self.max:
            raise ValueError("`min` must be below `max`")
        if self.min <= 0 and (self.log or self.every or (self.prior and self.prior.median)):
            raise ValueError("`log`, `every` and a log-normal prior need `min` above 0")
        if self.drift and not self.every:
            raise ValueError("`drift` is the usual change between knots, so it needs `every`")
        return self


class Observed(Section):
    column: str | None = None
    output: str | None = None
    kind: Literal["level", "cumulative", "increments", "new"] = "level"
    weight: float = Field(default=1, gt=0)
    gaps: Literal["accumulate", "missing"] | None = None
    dated: Literal["start", "end"] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.gaps and self.kind != "new":
            raise ValueError(
                '`gaps` is for kind = "new": in a level or a total, a gap loses nothing'
            )
        return self


class Fit(CasesSpec):
    data: str
    loss: Literal["squares", "poisson", "negative_binomial"] = "squares"
    starts: int = Field(default=32, ge=1, le=4096)
    optimiser: Literal["auto", "gauss_newton", "lbfgs", "adam"] = "auto"
    intervals: Literal["laplace", "profile", "bootstrap"] = "laplace"
    level: float = Field(default=0.9, ge=0.5, le=0.999)
    draws: int = Field(default=400, ge=20, le=100_000)
    observe: dict[
        str,
        Annotated[
            Annotated[str, Tag("<text>")] | Annotated[Observed, Tag("<table>")],
            Discriminator(lambda value: "<text>" if isinstance(value, str) else "<table>"),
        ],
    ] = Field(min_length=1)
    free: Annotated[
        dict[str, Free], BeforeValidator(lambda table: flatten(table, {"min", "max"}))
    ] = Field(min_length=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.loss != "squares" and any(one.weight != 1 for one in self.series.values()):
            raise ValueError(
                f"the {self.loss} loss weighs the series itself, so it takes no `weight`"
            )
        if len({one.dated == "start" for one in self.series.values()}) > 1:
            raise ValueError('the series share their dates, so give dated = "start" to all or none')
        return self

    @property
    def series(self) -> dict[str, Observed]:
        """`observe`, with each column spelt out."""
        tables = {
            name: Observed(column=one) if isinstance(one, str) else one
            for name, one in self.observe.items()
        }
        return {n: x.model_copy(update={"column": x.column or n}) for n, x in tables.items()}
