"""The keys of a model file."""

from typing import Annotated

from pydantic import Field

from .section import Day, Section

SPIN_MODELS = {"ising": "Ising spins on a graph", "potts": "q-state Potts spins on a graph"}


class FlowSpec(Section):
    name: str | None = None
    source: str | None = Field(None, alias="from")
    target: str | None = Field(None, alias="to")
    rate: str | float
    contact: str | None = None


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
    parameters: dict[str, float] = {}
    illustrative: list[str] = []
    meanings: dict[str, str] = {}
    flows: list[FlowSpec] = Field(min_length=1)
    observables: dict[str, str] = Field(default={}, max_length=5000)
    initial: dict[str, Annotated[float, Field(ge=0, le=1)]] = {}
