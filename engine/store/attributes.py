"""The attributes that every result carries."""

import json
from collections.abc import Mapping
from typing import Any, Protocol

FORMAT = "epibatch"
FORMAT_VERSION = 1
# Those whose versions a result records.
LIBRARIES = ("epibatch", "jax", "jaxlib", "diffrax", "optax", "numpy", "zarr")


class Described(Protocol):
    """A dataset, or a plan for one."""

    @property
    def attrs(self) -> Mapping[Any, Any]: ...


def titled(results: Described, addition: str = "") -> str:
    """The title, above the notes that must go with the results."""
    return "\n".join([results.attrs["title"] + addition, *json.loads(results.attrs["notes"])])


def warnings_of(results: Described) -> list[str]:
    return json.loads(results.attrs.get("warnings", "[]"))
