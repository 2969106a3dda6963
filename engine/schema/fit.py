"""The keys of a scenario's [fit] table."""

from collections.abc import Mapping
from dataclasses import fields
from itertools import accumulate
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator

from ..common.errors import require_known
from ..distributions.censoring import Censored
from ..distributions.noise import NOISES, Noise, StudentT
from ..distributions.priors import PRIORS, Beta, Gamma, Prior
from .files import CasesSpec, Column, Dating, Where
from .interventions import Computed
from .section import Day, Section, dotted, table_or_plain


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
FROM_VERSIONS = "from_versions"
TrianglePattern = Annotated[str, Field(pattern=r"^[^{}]*\{\}[dw][^{}]*$")]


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

    distribution: Annotated[str, _named_in(PRIORS, "distribution")] | None = None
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


class Fit(TableSpec):
    loss: LossName = "squares"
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
            one.check_loss(name)
            if not (one.data or self.data):
                raise ValueError(f"`data` is required: {name} has no table of its own")
            if one.truncation == FROM_VERSIONS and not self.table_of(name).has_versions:
                raise ValueError(
                    f'{name}: truncation = "from_versions" needs `as_of` or `triangle`'
                )
            if self.separately and list(self.table_of(name).columns) != ["zone"]:
                raise ValueError(
                    "`separately` fits each zone by itself, so it needs `zone`, and no other axis"
                )
        for table, names in self.tables:
            own = [self.series[name] for name in names]
            if len({one.dated == "start" for one in own}) > 1:
                raise ValueError(
                    'the series share their dates, so give dated = "start" to all or none'
                )
            if table.count_rows and [one.kind for one in own] != ["new"]:
                raise ValueError('`count_rows` makes one series, so observe one, with kind = "new"')
            if table.triangle and (table.as_of or table.count_rows or len(own) > 1):
                raise ValueError(
                    "a `triangle` holds the versions of one series, so observe one, and give "
                    "neither `as_of` nor `count_rows`"
                )
            if table.all_zones and not table.zone:
                raise ValueError("`all_zones` names a row among the zones, so it needs `zone`")
        if self.data and all(one.data for one in self.series.values()):
            raise ValueError("every series has a table of its own, so leave out `data`")
        if self.pool and not any(one.is_count for one in self.series.values()):
            raise ValueError(
                '`pool` adds up reports of kind = "new" or "increments"; here are none'
            )
        for key, free in self.free.items():
            if free.learn and self.intervals != "evidence":
                raise ValueError(f'free.{key}: `learn` goes with intervals = "evidence"')
        return self

    @property
    def series(self) -> dict[str, Observed]:
        """`observe`, with each column and loss spelt out."""
        tables = {
            name: Observed.model_validate({"column": one}) if isinstance(one, str) else one
            for name, one in self.observe.items()
        }
        return {
            name: one.model_copy(
                update={"column": one.column or name, "loss": one.loss or self.loss}
            )
            for name, one in tables.items()
        }

    def table_of(self, name: str) -> TableSpec:
        """A series with its own `data` takes only the window from here. It may narrow that."""
        series = self.series[name]
        inherited = ("first", "last") if series.data else TableSpec.model_fields
        keys = {key: getattr(self, key) for key in inherited}
        for key in TableSpec.model_fields:
            if getattr(series, key) is not None:
                keys[key] = getattr(series, key)
        if series.first and self.first:
            keys["first"] = max(series.first, self.first)
        if series.last and self.last:
            keys["last"] = min(series.last, self.last)
        return TableSpec.model_construct(**keys)

    @property
    def tables(self) -> list[tuple[TableSpec, list[str]]]:
        """Each with the series that are read from it alike."""
        by_keys: dict[str, tuple[TableSpec, list[str]]] = {}
        for name in self.observe:
            table = self.table_of(name)
            by_keys.setdefault(repr(table.document()), (table, []))[1].append(name)
        return list(by_keys.values())

    @property
    def files(self) -> list[str]:
        return list(dict.fromkeys(str(table.data) for table, _ in self.tables))

    @property
    def expressions(self) -> dict[str, str]:
        """All that the observations and the priors compute, by key."""
        found = {}
        for name, one in self.series.items():
            own = {"output": one.output, str(one.noise.scale_key): one.stated_scale}
            own |= {"delay.mean": one.delay.mean, "delay.sd": one.delay.sd} if one.delay else {}
            own |= {f"weekday.{key}": key for key in self.weekday_keys(name)}
            own["truncation"] = self.completeness_key(name)
            if isinstance(one.truncation, Truncation):
                own["truncation.mean"] = one.truncation.mean
                own["truncation.sd"] = one.truncation.sd
            found |= {f"fit.observe.{name}.{key}": text for key, text in own.items() if text}
        return found | self.prior_expressions

    @property
    def prior_expressions(self) -> dict[str, str]:
        priors = {key: free.prior for key, free in self.free.items() if free.prior}
        return {
            f"fit.free.{key}.prior.{argument}": text
            for key, prior in priors.items()
            for argument, text in prior.texts.items()
        }

    def must_vary(self, name: str) -> bool:
        """Beside other series, one survey tells something, if its noise is known."""
        series = self.series[name]
        return len(self.observe) == 1 or series.fits_its_scale

    def chain_count(self, of_particles: bool = False) -> int:
        """More filters at once cost little more, and teach a random walk its steps sooner."""
        return self.chains or (8 if of_particles else 4)

    def completeness_key(self, name: str) -> str | None:
        """The parameter that says how far the newest version lies from a learnt `truncation`."""
        return f"completeness_{name}" if self.series[name].truncation == FROM_VERSIONS else None

    def weekday_keys(self, name: str) -> list[str]:
        """The parameters that a series' weekday pattern brings."""
        days = WEEKDAYS if self.series[name].weekday else ()
        return [f"weekday_{name}_{day}" for day in days if day != REFERENCE_DAY]
