"""The keys that say how to read a file, and which cases to take from it."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Discriminator, Field, Tag

from .section import Day, Section, as_list, dotted


def _as_texts(value: Any) -> Any:
    """Cells are text, so `year = 2020` means "2020"."""
    if isinstance(value, list):
        return [_as_texts(item) for item in value]
    return str(value) if type(value) is int else value


# A column's name, or its number from 1.
Column = Annotated[str, BeforeValidator(_as_texts, str | int)]
Texts = Annotated[list[str], BeforeValidator(lambda x: as_list(_as_texts(x)), str | int | list)]
Where = dict[str, Texts]
Dating = Annotated[
    Annotated[Column, Tag("<text>")]
    | Annotated[list[Column], Field(min_length=2, max_length=3), Tag("<list>")],
    Discriminator(lambda value: "<list>" if isinstance(value, list) else "<text>"),
]


class FileSpec(Section):
    """All of these are found out from the file, unless it leaves them open."""

    encoding: str | None = None
    delimiter: str | None = Field(default=None, min_length=1, max_length=1)
    decimal: Literal[".", ","] | None = None
    dates: Literal["day_first", "month_first"] | None = None
    weeks: Literal["iso", "mmwr"] | None = None
    header_row: int | None = Field(default=None, ge=0)
    header_rows: Literal[1, 2] | None = None
    suppressed: Texts = []
    sheet: str | None = None
    member: str | None = None
    where: Where = {}


# A file's name has dots, which TOML and --set read as nesting unless it is quoted.
Files = Annotated[dict[str, FileSpec], dotted(FileSpec, *FileSpec.model_fields)]


class CasesSpec(Section):
    date: Dating | None = None
    first: Day | None = Field(None, alias="from")
    last: Day | None = Field(None, alias="to")
    where: Where = {}
    exclude: list[Day] = []
    zone: Column | None = None
    exclude_zones: list[str] = []
    sum_rows: bool = False
    allow_falls: bool = False
    as_of: Column | None = None
    count_rows: bool | None = None
