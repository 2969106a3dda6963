"""The engines by name: what sets each apart, and the keys of those that have any."""

from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Discriminator, Field, Tag, model_validator

from ..common.errors import unknown
from .files import Column
from .section import Listed, Section

MAX_SIDE = 10_000
MAX_NODES = 10**7
USUAL_STEPS = 10
Share = Annotated[float, Field(ge=0, le=1)]
Steps = Annotated[int, Field(ge=1, le=10_000)]

# The keys that each kind of graph takes.
GRAPH_KEYS = {
    "complete": ("nodes",),
    "erdos_renyi": ("nodes", "edges", "degree", "fresh"),
    "watts_strogatz": ("nodes", "degree", "rewiring", "fresh"),
    "barabasi_albert": ("nodes", "m", "degree", "fresh"),
    "configuration": ("nodes", "exponent", "min_degree", "max_degree", "fresh"),
    "annealed": ("nodes", "exponent", "min_degree", "max_degree", "fresh"),
    "correlated": ("nodes", "exponent", "epsilon", "min_degree", "max_degree", "fresh"),
    "square": ("nodes",),
    "blocks": ("articles", "block", "novelty"),
}
FILE_KEYS = ("weight", "directed", "events", "source", "target")


class Traits(NamedTuple):
    """What the rest of the code needs to know of an engine. Nothing else tests its name."""

    # It draws whole people, and so has no gradient.
    is_random: bool = False
    # Where each individual has a place: on a "lattice" or on a "graph".
    sites: Literal["lattice", "graph"] | None = None
    # It takes one forward step a day, after which people may migrate.
    is_daily: bool = False
    # It meets a tolerance with a `solver`.
    has_solver: bool = False
    # It samples an equilibrium of spins, and has neither compartments nor days.
    has_spins: bool = False

    @property
    def is_counted(self) -> bool:
        """Whether it draws whole people who have no place of their own."""
        return self.is_random and not self.sites


TRAITS = {
    "ode": Traits(has_solver=True),
    "discrete": Traits(is_daily=True),
    "stochastic": Traits(is_random=True),
    "lattice": Traits(is_random=True, sites="lattice"),
    "network": Traits(is_random=True, sites="graph"),
    "spin": Traits(is_random=True, sites="graph", has_spins=True),
}


def checked_engine(name: Any) -> Any:
    if isinstance(name, str) and name not in TRAITS:
        raise unknown("engine", name, TRAITS)
    return name


def traits_of(document: dict[str, Any]) -> Traits:
    """For a scenario's keys that may not have been validated yet."""
    return TRAITS.get(str(document.get("engine", "ode")), Traits())


class StochasticSpec(Section):
    method: Literal["auto", "steps", "exact"] = "auto"
    steps_per_day: Steps | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.method == "exact" and self.steps_per_day:
            raise ValueError('method = "exact" takes no steps, so leave out `steps_per_day`')
        return self

    @property
    def steps(self) -> int | None:
        """The number of equal steps in a day, if it takes such steps."""
        return self.steps_per_day or (USUAL_STEPS if self.method == "steps" else None)


class LatticeSpec(Section):
    size: int | None = Field(default=None, ge=3, le=MAX_SIDE)
    neighbours: Annotated[
        Annotated[int, Tag("<plain>")]
        | Annotated[Literal["all"], Tag("<text>")]
        | Annotated[dict[str, Share], Tag("<table>")],
        Discriminator(lambda value: {str: "<text>", dict: "<table>"}.get(type(value), "<plain>")),
    ] = 8
    updates: Literal["random_sequential", "all_at_once"] = "random_sequential"
    groups: int = Field(default=128, ge=1)
    immune: float = 0
    keep_one: str | None = None
    snapshots: list[Annotated[int, Field(ge=0)]] = []


class SpinSpec(Section):
    method: Literal["monte_carlo", "mean_field"] = "monte_carlo"
    states: int | None = Field(default=None, ge=2, le=32)
    strength_exponent: float | None = Field(default=None, ge=1.5, le=100)
    sweeps: int = Field(default=2000, ge=2, le=10**9)
    burn_in: int | None = Field(default=None, ge=0, le=10**9)
    start: Literal["ordered", "random"] = "ordered"


class NetworkSpec(Section):
    graph: str | None = None
    file: str | None = None
    nodes: int | None = Field(default=None, ge=2, le=MAX_NODES)
    edges: int | None = Field(default=None, ge=1)
    degree: float | None = Field(default=None, gt=0)
    rewiring: Share | None = None
    m: int | None = Field(default=None, ge=1)
    exponent: float | None = Field(default=None, gt=0)
    min_degree: int | None = Field(default=None, ge=1)
    max_degree: int | None = Field(default=None, ge=1)
    epsilon: float | None = Field(default=None, ge=-10, le=20)
    articles: int | None = Field(default=None, ge=1, le=10**7)
    block: (
        Annotated[
            Annotated[int, Field(ge=2, le=2000), Tag("<plain>")] | Annotated[str, Tag("<text>")],
            Discriminator(lambda value: "<text>" if isinstance(value, str) else "<plain>"),
        ]
        | None
    ) = None
    novelty: Share | None = None
    fresh: bool | None = None
    weight: Column | bool | None = None
    events: bool | None = None
    source: Column | None = None
    target: Column | None = None
    directed: bool | None = None
    contact: Literal["count", "share"] = "count"
    dynamics: Literal["auto", "exact", "stepped"] = "auto"
    steps_per_day: Steps = USUAL_STEPS
    fixed_stays: Listed = []
    immune: float = 0
    vaccination: Literal["random", "degree"] = "random"
    node_types: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.graph and self.file:
            raise ValueError("give either `graph` or `file`")
        if (self.source is None) != (self.target is None):
            raise ValueError("give `source` and `target` together")
        if self.degree and (self.edges or self.m):
            raise ValueError(f"give either `{'m' if self.m else 'edges'}` or `degree`")
        return self
