"""The keys of a scenario that divide its people: zones, mobility, ages and migration."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from .files import Column, Texts
from .section import Listed, Section, dotted

CONTACT_SCALE = "contact_scale_"
GENERATORS = ("gravity", "radiation")
Amount = Annotated[float, Field(ge=0)]


class Mobility(Section):
    file: str | None = None
    units: Literal["people", "shares", "weights"] | None = None
    generator: Literal["gravity", "radiation"] | None = None
    stay_home: float | None = Field(None, ge=0, le=1)
    exponent: float | None = Field(None, ge=0, le=10)
    links: int | None = Field(None, ge=1)
    origin: Column | None = None
    destination: Column | None = None
    count: Column | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.file is None) == (self.generator is None):
            raise ValueError("give either `file` or `generator`")
        of_files = "units", "origin", "destination", "count"
        unused = {
            None: ("stay_home", "exponent", "links"),
            "gravity": of_files,
            "radiation": (*of_files, "exponent"),
        }
        for key in unused[self.generator]:
            if getattr(self, key) is not None:
                raise ValueError(f"`{key}` does not apply to {self.generator or 'a file'}")
        return self


def _mobility_table(value: Any) -> Any:
    if isinstance(value, str):
        return {"generator" if value in GENERATORS else "file": value}
    return value


class Outlines(Section):
    file: str
    name_column: str = "zone"
    pattern: str = "{}"


class ZonesSpec(Section):
    table: str | None = None
    name_column: Column | None = None
    population_column: Column | None = None
    population: dict[str, Amount] | None = Field(None, min_length=1)
    mobility: Annotated[Mobility | None, BeforeValidator(_mobility_table, str | Mobility)] = None
    outlines: Annotated[
        Outlines | None,
        BeforeValidator(lambda x: {"file": x} if isinstance(x, str) else x, str | Outlines),
    ] = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.table is None) == (self.population is None):
            raise ValueError("give either `table` or `population`")
        return self


Names = Annotated[Listed, Field(min_length=1)]


class AgesSpec(Section):
    population: dict[str, Amount] | None = Field(None, min_length=1)
    table: str | None = None
    name_column: Column | None = None
    population_column: Column | None = None
    where: dict[str, Column] = {}
    columns: dict[str, Annotated[Texts, Field(min_length=1)]] | None = Field(None, min_length=1)
    # Bands such as "0-14" and "65+", or the first age of each group by its name.
    groups: (
        Annotated[
            Annotated[list[str], Tag("<plain>")] | Annotated[dict[str, Amount], Tag("<table>")],
            Discriminator(lambda value: "<table>" if isinstance(value, dict) else "<plain>"),
        ]
        | None
    ) = None
    unit: float = Field(1, gt=0)
    contacts: Any
    normalise: bool = False
    years: dict[str, Annotated[float, Field(gt=0)]] | None = Field(None, min_length=1)
    # The age groups in order, for all flows by `count` or by a flow's name.
    priority: (
        Annotated[
            Annotated[Names, Tag("<plain>")] | Annotated[dict[str, Names], Tag("<table>")],
            Discriminator(lambda value: "<table>" if isinstance(value, dict) else "<plain>"),
        ]
        | None
    ) = None

    @property
    def settings(self) -> dict[str, str]:
        """By each setting of the contacts, the parameter that scales it."""
        names = self.contacts if isinstance(self.contacts, dict) else ()
        return {name: f"{CONTACT_SCALE}{name}" for name in names}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.population is None) == (self.table is None and not (self.columns or self.groups)):
            raise ValueError("give either `population`, or `table`, `columns` or `groups`")
        if self.columns and self.groups:
            raise ValueError("`columns` and `groups` both make the groups, so give one of them")
        if self.where and self.table is None:
            raise ValueError("`where` picks rows of `table`, which is not given")
        return self


class MigrationSpec(Section):
    who: Names
    drawn_to: Annotated[dict[str, float], dotted(float)] = Field(min_length=1)
