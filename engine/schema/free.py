"""The keys of an entry of [fit.free]: its bounds, its prior and its knots."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from ..distributions.priors import PRIORS, Beta, Gamma, Prior
from .interventions import Computed
from .section import Amount, Section, named_in


def own_factor_of(parameter: str, axis: str) -> str:
    """The name of each place's factor on a parameter with `zone_drift`. Its knots add a number."""
    return f"{parameter}_by_{axis}"


def _above(least: float) -> AfterValidator:
    """For a number. An expression is checked once it has a value."""

    def checked(number: float | str) -> float | str:
        if not isinstance(number, str) and number <= least:
            raise ValueError(f"should be greater than {least}, not {number!r}")
        return number

    return AfterValidator(checked)


class PriorSpec(Section):
    """Normal, gamma or beta with `mean` and `sd`; log-normal with `median` and the `factor` of one
    sd; or exponential with `rate`."""

    distribution: Annotated[str, named_in(PRIORS, "distribution")] | None = None
    mean: Computed | None = None
    sd: Annotated[Computed, _above(0)] | None = None
    median: Annotated[Computed, _above(0)] | None = None
    factor: Annotated[Computed, _above(1)] | None = None
    rate: Annotated[Computed, _above(0)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.texts and not self.family.spread:
            raise ValueError("this distribution takes only numbers")
        if not self.texts:
            self.build(self.arguments)
        return self

    @property
    def arguments(self) -> dict[str, Any]:
        return {key: x for key, x in self.document().items() if key != "distribution"}

    @property
    def texts(self) -> dict[str, str]:
        """The arguments that are expressions."""
        return {key: x for key, x in self.arguments.items() if isinstance(x, str)}

    @property
    def family(self) -> type[Prior]:
        """The named distribution, or else the first that takes just these arguments."""
        families = [PRIORS[self.distribution]] if self.distribution else PRIORS.values()
        choices = []
        for family in families:
            names = [field.name for field in fields(family)]
            if self.arguments.keys() == set(names):
                return family
            choices.append(" and ".join(f"`{name}`" for name in names))
        raise ValueError(f"give {', or '.join(dict.fromkeys(choices))}")

    def build(self, numbers: Mapping[str, float]) -> Prior:
        """With a number for each argument."""
        prior = self.family(**numbers)
        if isinstance(prior, Gamma | Beta) and not prior.lowest < prior.mean < prior.highest:
            raise ValueError(f"`mean` must lie between {prior.lowest:g} and {prior.highest:g}")
        if isinstance(prior, Beta) and min(prior.shapes) <= 0:
            widest = (prior.mean * (1 - prior.mean)) ** 0.5
            raise ValueError(f"a beta distribution of this mean has an `sd` below {widest:.4g}")
        return prior


class Free(Section):
    min: float
    max: float
    log: bool = False
    prior: PriorSpec | None = None
    every: int | None = Field(None, ge=1)
    drift: float | None = Field(None, gt=0)
    by: str | None = None
    zone_drift: float | None = Field(None, gt=0)
    towards: Amount | None = None
    persistence: float | None = Field(None, ge=0, lt=1)
    momentum: float | None = Field(None, ge=0, lt=1)
    learn: bool | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min >= self.max:
            raise ValueError("`min` must be below `max`")
        prior = self.prior.family if self.prior else None
        if self.min <= 0 and (self.log or self.every or (prior and prior.is_on_logs)):
            raise ValueError("`log`, `every` and a log-normal prior need `min` above 0")
        if prior and self.min < prior.lowest:
            raise ValueError(f"this prior needs `min` of {prior.lowest:g} or more")
        if prior and self.max > prior.highest:
            raise ValueError(f"this prior needs `max` of {prior.highest:g} or less")
        if self.zone_drift and not (self.by and self.every):
            raise ValueError("`zone_drift` gives each zone a curve, so it needs `by` and `every`")
        if self.drift and not self.every:
            raise ValueError("`drift` is the usual change between knots, so it needs `every`")
        for key in ("towards", "momentum", "learn"):
            if getattr(self, key) is not None and not self.every:
                raise ValueError(f"`{key}` is part of the knots' random walk, so it needs `every`")
        if (self.towards is None) != (self.persistence is None):
            raise ValueError("give `towards` and `persistence` together: where to, and how slowly")
        if self.towards and self.by:
            raise ValueError("with `by` each place has its own level, so it takes no `towards`")
        return self
