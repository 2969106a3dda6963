"""The keys of a scenario's [fit] table."""

from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from .files import Column
from .free import Free
from .observed import FROM_VERSIONS, LossName, Observed, TableSpec, Truncation
from .section import dotted

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
# The other days' factors are fitted as ratios to this one's.
REFERENCE_DAY = "wednesday"
NUTS_DRAWS = 4000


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
