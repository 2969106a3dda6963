"""The keys that say how to read a file, and which cases to take from it."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from .section import Day, Section, as_list, flatten


def _as_texts(value: Any) -> Any:
    """Cells are text, so `year = 2020` means "2020"."""
    if isinstance(value, list):
        return [_as_texts(item) for item in value]
    return str(value) if type(value) is int else value


Where = dict[str, Annotated[list[str], BeforeValidator(lambda x: as_list(_as_texts(x)))]]


class FileSpec(Section):
    """All of these are found out from the file, unless it leaves them open."""

    encoding: str | None = None
    delimiter: str | None = Field(default=None, min_length=1, max_length=1)
    decimal: Literal[".", ","] | None = None
    dates: Literal["day_first", "month_first"] | None = None
    header_row: int | None = Field(default=None, ge=1)
    sheet: str | None = None
    member: str | None = None
    where: Where = {}


# A file's name has dots, which TOML and --set read as nesting unless it is quoted.
Files = Annotated[
    dict[str, FileSpec], BeforeValidator(lambda table: flatten(table, set(FileSpec.model_fields)))
]


class CasesSpec(Section):
    date: str | None = None
    first: Day | None = Field(None, alias="from")
    last: Day | None = Field(None, alias="to")
    where: Where = {}
    exclude: list[Day] = []
    zone: str | None = None
    exclude_zones: list[str] = []
    sum_rows: bool = False
    allow_falls: bool = False
    as_of: str | None = None
