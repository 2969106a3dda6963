"""The keys of a model file."""

from typing import Annotated, Any, Self

from pydantic import Discriminator, Field, Tag, model_validator

from .axes import AxisSpecs, Share
from .section import Day, Section, dotted, table_or_plain

SPIN_MODELS = {"ising": "Ising spins on a graph", "potts": "q-state Potts spins on a graph"}
# A number; an expression, or a column of the zones' table; or a table by zone, age or level.
ByLevel = Annotated[
    Annotated[float, Tag("<plain>")]
    | Annotated[str, Tag("<text>")]
    | Annotated[dict[str, Any], Tag("<table>")],
    Discriminator(lambda value: "<text>" if isinstance(value, str) else table_or_plain(value)),
]
SharesByLevel = Annotated[
    Annotated[Share, Tag("<plain>")] | Annotated[dict[str, Share], dotted(Share), Tag("<table>")],
    Discriminator(table_or_plain),
]


class FlowSpec(Section):
    name: str | None = None
    source: str | None = Field(None, alias="from")
    target: str | None = Field(None, alias="to")
    rate: str | float | None = None
    contact: str | None = None
    count: str | float | None = None
    noise: str | float | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.rate is None) == (self.count is None):
            raise ValueError("give either `rate`, per person and day, or `count`, in people a day")
        if self.count is not None and self.contact:
            raise ValueError("a `count` is a fixed number of people, so it takes no `contact`")
        if self.count is not None and self.noise is not None:
            raise ValueError("a `count` is a fixed number of people, so it takes no `noise`")
        return self


class Published(Section):
    """Says that the model's own values are a published fit, whose day 0 is `start`."""

    source: str
    start: Day


class ModelSpec(Section):
    description: str = ""
    source: str = ""
    published: Published | None = None
    compartments: list[str] = Field(min_length=1, max_length=500)
    infected: list[str] = []
    axes: AxisSpecs = {}
    parameters: dict[str, ByLevel] = {}
    illustrative: list[str] = []
    meanings: dict[str, str] = {}
    flows: list[FlowSpec] = Field(min_length=1)
    observables: dict[str, str] = Field(default={}, max_length=5000)
    initial: dict[str, SharesByLevel] = {}
