"""Documents of keys: editing them by dotted key, and checking them against a schema."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from datetime import date
from pathlib import Path
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from ..common.errors import InputError, require_known

Document = dict[str, Any]
Day = Annotated[
    date, BeforeValidator(lambda day: date.fromisoformat(day) if isinstance(day, str) else day)
]

# The first part of a dotted key, in quotes; and what follows it.
QUOTED = re.compile(r"""(["'])(?P<name>.+?)\1(?:\.(?P<rest>.+))?""")


class Section(BaseModel):
    """A table with fixed keys, whose values are never coerced from another type."""

    model_config = ConfigDict(
        strict=True,
        frozen=True,
        allow_inf_nan=False,
        defer_build=True,
        json_schema_extra={"additionalProperties": False},
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        keys = [field.alias or name for name, field in cls.model_fields.items()]
        if isinstance(table, dict):
            require_known("key", map(str, table), keys)
        return table

    def document(self) -> Document:
        return self.model_dump(mode="json", by_alias=True, exclude_none=True)


Schema = TypeVar("Schema", bound=Section)


def table_or_plain(value: Any) -> str:
    return "<table>" if isinstance(value, dict | Section) else "<plain>"


def validate(schema: type[Schema], document: Document) -> Schema:
    try:
        return schema.model_validate(document)
    except ValidationError as error:
        problem = error.errors()[0]
    # The tags that pick a branch of a union are written <like this>; users never see them.
    key = ".".join(str(part) for part in problem["loc"] if not str(part).startswith("<"))
    if problem["type"] == "value_error":
        cause = problem["msg"].removeprefix("Value error, ")
    elif problem["type"] == "missing":
        cause = "this key is required"
    else:
        wanted = "should be a table" if problem["type"] in ("model_type", "dict_type") else None
        cause = f"{wanted or problem['msg'].removeprefix('Input ')}, not {problem['input']!r:.60}"
    raise InputError(f"{key}: {cause}" if key else cause)


def parse_value(text: str) -> Any:
    """A value typed on the command line: TOML if it reads as such, else plain text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


def is_labelled(value: Any) -> bool:
    """Whether it is a table, a series or a dataset, whose labels a list would lose."""
    names = getattr(getattr(value, "dtype", None), "names", None)
    return bool(names) or any(hasattr(type(value), x) for x in ("columns", "to_frame", "data_vars"))


def plain(value: Any) -> Any:
    """A deep copy in TOML's types, so that callers may pass arrays and paths. Tables stay."""
    if isinstance(value, Mapping) and not is_labelled(value):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if is_labelled(value):
        return value
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    return str(value) if isinstance(value, Path) else value


def unquoted(key: str) -> str:
    """A key that stands in quotes as a whole, as `"initial.I"` may in a file, without them."""
    quoted = QUOTED.fullmatch(key)
    return key if not quoted or quoted["rest"] else quoted["name"]


def assign(table: Any, key: str, value: Any) -> None:
    """Set a dotted `key` in place. Lists count from 0.

    A part may contain dots if it is an existing key, or stands in quotes as in TOML.
    """
    head, _, rest = key.partition(".")
    if isinstance(table, list):
        if not (head.isdecimal() and int(head) < len(table)):
            raise InputError(f"{head!r} is not a position in a list of {len(table)} (from 0)")
        place: Any = int(head)
    elif isinstance(table, dict):
        matches = [name for name in table if f"{key}.".startswith(f"{name}.")]
        place = max(matches, key=len, default=head)
        rest = key[len(place) + 1 :]
        if quoted := QUOTED.fullmatch(key):
            place, rest = quoted["name"], quoted["rest"] or ""
        if rest and table.get(place) is None:
            table[place] = {}
    else:
        raise InputError(f"{key!r} cannot be set inside the plain value {table!r}")
    if rest:
        assign(table[place], rest, value)
    else:
        table[place] = value


def as_list(value: Any) -> Any:
    """One name stands for a list of that name."""
    return [value] if isinstance(value, str) else value


Listed = Annotated[list[str], BeforeValidator(as_list, str | list[str])]


def flatten(table: Any, leaf_keys: set[str]) -> Any:
    """Undo TOML's nesting of unquoted dotted keys, down to tables that have one of `leaf_keys`."""
    if not isinstance(table, dict):
        return table
    flat = {}
    for key, value in table.items():
        if isinstance(value, dict) and value and not value.keys() & leaf_keys:
            flat |= {f"{key}.{sub}": item for sub, item in flatten(value, leaf_keys).items()}
        else:
            flat[key] = value
    return flat


def dotted(kind: Any, *leaf_keys: str) -> BeforeValidator:
    """For a table of `kind` whose keys have dots. An editor is told of two levels of nesting."""
    typed = dict[str, kind | dict[str, kind | dict[str, dict[str, Any] | kind]]]
    return BeforeValidator(lambda table: flatten(table, set(leaf_keys)), typed)


def texts_in(value: Any) -> Iterator[str]:
    """Every text value in a document, which is where the names of files stand."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from texts_in(item)


def named_in(table: Mapping[str, Any], kind: str) -> BeforeValidator:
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
