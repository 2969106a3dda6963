"""The keys of a scenario's [fit] table."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from ..common.errors import require_known
from ..distributions.noise import NOISES, Noise
from ..distributions.priors import PRIORS, Prior
from .files import CasesSpec, Column
from .section import Section, dotted


def _named_in(table: Mapping[str, Any], kind: str) -> BeforeValidator:
    """For the name of an entry of `table`, which is looked at when a scenario is read."""

    def checked(name: Any) -> Any:
        if isinstance(name, str):
            require_known(kind, [name], table)
        return name

    return BeforeValidator(checked, Annotated[str, Field(json_schema_extra={"enum": [*table]})])


# A number is kept as the expression that it is.
Amount = Annotated[
    str, BeforeValidator(lambda x: repr(x) if type(x) in (int, float) else x, str | float)
]
LossName = Annotated[str, _named_in(NOISES, "loss")]
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
# The other days' factors are fitted as ratios to this one's.
REFERENCE_DAY = "wednesday"
NUTS_DRAWS = 4000


class PriorSpec(Section):
    """Normal with `mean` and `sd`, log-normal with `median` and the `factor` of one sd, or
    exponential with `rate`."""

    distribution: Annotated[str, _named_in(PRIORS, "distribution")] | None = None
    mean: float | None = None
    sd: float | None = Field(None, gt=0)
    median: float | None = Field(None, gt=0)
    factor: float | None = Field(None, gt=1)
    rate: float | None = Field(None, gt=0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.build()
        return self

    def build(self) -> Prior:
        """The named distribution, or else the first that takes just these arguments."""
        arguments = self.document()
        named = arguments.pop("distribution", None)
        families = [PRIORS[named]] if named else PRIORS.values()
        choices = []
        for family in families:
            names = [field.name for field in fields(family)]
            if arguments.keys() == set(names):
                return family(**arguments)
            choices.append(" and ".join(f"`{name}`" for name in names))
        raise ValueError(f"give {', or '.join(dict.fromkeys(choices))}")


class Free(Section):
    min: float
    max: float
    log: bool = False
    prior: PriorSpec | None = None
    every: int | None = Field(None, ge=1)
    drift: float | None = Field(None, gt=0)
    by: Literal["zone", "age"] | None = None
    towards: Amount | None = None
    persistence: float | None = Field(None, ge=0, lt=1)
    momentum: float | None = Field(None, ge=0, lt=1)
    learn: bool | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min >= self.max:
            raise ValueError("`min` must be below `max`")
        prior = self.prior.build() if self.prior else None
        if self.min <= 0 and (self.log or self.every or (prior and prior.is_on_logs)):
            raise ValueError("`log`, `every` and a log-normal prior need `min` above 0")
        if prior and self.min < prior.lowest:
            raise ValueError(f"this prior needs `min` of {prior.lowest:g} or more")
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


class Observed(Section):
    column: Column | None = None
    output: str | None = None
    kind: Literal["level", "cumulative", "increments", "new"] = "level"
    weight: float = Field(default=1, gt=0)
    gaps: Literal["accumulate", "missing"] | None = None
    dated: Literal["start", "end"] | None = None
    negative: Literal["subtract", "missing"] | None = None
    delay: Delay | None = None
    weekday: bool | None = None
    loss: LossName | None = None
    dispersion: Amount | None = None
    sd: Amount | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.gaps and self.kind != "new":
            raise ValueError(
                '`gaps` is for kind = "new": in a level or a total, a gap loses nothing'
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
        return NOISES[self.loss]


class Fit(CasesSpec):
    data: str
    loss: LossName = "squares"
    age: Column | None = None
    numbered: Literal["days", "weeks"] | None = None
    run_in: int | None = Field(default=None, ge=0, le=100_000)
    window: int | None = Field(default=None, ge=2, le=100_000)
    pool: int | None = Field(default=None, ge=2, le=366)
    separately: bool | None = None
    chains: int | None = Field(default=None, ge=1, le=1024)
    particles: int | None = Field(default=None, ge=10, le=1_000_000)
    starts: int = Field(default=32, ge=1, le=4096)
    optimiser: Literal["auto", "gauss_newton", "lbfgs", "adam"] = "auto"
    max_steps: int | None = Field(default=None, ge=1, le=10**7)
    restarts: int | None = Field(default=None, ge=0, le=1000)
    start_from: (
        Annotated[
            Annotated[str, Tag("<text>")]
            | Annotated[Annotated[dict[str, float], dotted(float)], Tag("<table>")],
            Discriminator(lambda value: "<table>" if isinstance(value, dict) else "<text>"),
        ]
        | None
    ) = None
    intervals: Literal["laplace", "profile", "bootstrap", "nuts", "pmcmc", "evidence", "abc"] = (
        "laplace"
    )
    level: float = Field(default=0.9, ge=0.5, le=0.999)
    draws: int = Field(default=400, ge=20, le=100_000)
    observe: dict[
        str,
        Annotated[
            Annotated[Column, Tag("<text>")] | Annotated[Observed, Tag("<table>")],
            Discriminator(lambda value: "<text>" if isinstance(value, str | int) else "<table>"),
        ],
    ] = Field(min_length=1)
    free: Annotated[dict[str, Free], dotted(Free, "min", "max")] = {}

    @model_validator(mode="before")
    @classmethod
    def _more_draws_for_nuts(cls, table: Any) -> Any:
        is_nuts = isinstance(table, dict) and table.get("intervals") == "nuts"
        return {"draws": NUTS_DRAWS} | table if is_nuts else table

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, one in self.series.items():
            if one.weight != 1 and one.loss != "squares":
                raise ValueError(
                    f"the {one.loss} loss weighs the series itself, so it takes no `weight`"
                )
            for key in ("dispersion", "sd"):
                if getattr(one, key) and one.noise.scale_key != key:
                    losses = [f'"{loss}"' for loss, x in NOISES.items() if x.scale_key == key]
                    raise ValueError(f"{name}: `{key}` goes with loss = {' or '.join(losses)}")
        if len({one.dated == "start" for one in self.series.values()}) > 1:
            raise ValueError('the series share their dates, so give dated = "start" to all or none')
        if self.pool and not any(one.is_count for one in self.series.values()):
            raise ValueError(
                '`pool` adds up reports of kind = "new" or "increments"; here are none'
            )
        if self.count_rows and [one.kind for one in self.series.values()] != ["new"]:
            raise ValueError('`count_rows` makes one series, so observe one, with kind = "new"')
        if self.separately and not self.zone:
            raise ValueError("`separately` fits each zone by itself, so it needs `zone`")
        for key, free in self.free.items():
            if free.learn and self.intervals != "evidence":
                raise ValueError(f'free.{key}: `learn` goes with intervals = "evidence"')
        return self

    @property
    def series(self) -> dict[str, Observed]:
        """`observe`, with each column and loss spelt out."""
        tables = {
            name: Observed(column=one) if isinstance(one, str) else one
            for name, one in self.observe.items()
        }
        return {
            name: one.model_copy(
                update={"column": one.column or name, "loss": one.loss or self.loss}
            )
            for name, one in tables.items()
        }

    @property
    def expressions(self) -> dict[str, str]:
        """All that the observations compute, by key."""
        found = {}
        for name, one in self.series.items():
            own = {"output": one.output, "dispersion": one.dispersion, "sd": one.sd}
            own |= {"delay.mean": one.delay.mean, "delay.sd": one.delay.sd} if one.delay else {}
            own |= {f"weekday.{key}": key for key in self.weekday_keys(name)}
            found |= {f"fit.observe.{name}.{key}": text for key, text in own.items() if text}
        return found

    def chain_count(self, of_particles: bool = False) -> int:
        """More filters at once cost little more, and teach a random walk its steps sooner."""
        return self.chains or (8 if of_particles else 4)

    def weekday_keys(self, name: str) -> list[str]:
        """The parameters that a series' weekday pattern brings."""
        days = WEEKDAYS if self.series[name].weekday else ()
        return [f"weekday_{name}_{day}" for day in days if day != REFERENCE_DAY]
