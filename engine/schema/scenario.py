"""The keys of a scenario file."""

from collections.abc import Iterable
from datetime import date, timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from .axes import AxisSpecs
from .engines import (
    FILE_KEYS,
    GRAPH_KEYS,
    MAX_SIDE,
    TRAITS,
    LatticeSpec,
    NetworkSpec,
    SpinSpec,
    StochasticSpec,
    Traits,
    checked_engine,
)
from .files import Files
from .fit import Fit
from .forecast import Forecast
from .interventions import MAX_PULSES, TRIGGER_NUMBERS, PulseSpec, Schedules, TriggerSpec
from .model import SPIN_MODELS, ByLevel
from .optimise import Optimise
from .population import AgesSpec, MigrationSpec, ZonesSpec
from .section import Day, Listed, Section, dotted, table_or_plain
from .slurm import SlurmSpec
from .solvers import SOLVERS, checked_name

MAX_DAYS = 100_000
MAX_SCENARIOS = 200
SPIN_KEYS = {"title", "model", "engine", "replicates", "seed", "parameters", "network", "spin"}
SPIN_KEYS |= {"sweep", "files", "slurm", "common_random_numbers", "backend", "scenarios"}
SPIN_NETWORK_KEYS = {"graph", "file", *FILE_KEYS}.union(*GRAPH_KEYS.values()) - {"fresh"}


def _one_of(names: Iterable[str]) -> Any:
    """What an editor may offer."""
    return Annotated[str, Field(json_schema_extra={"enum": [*names]})]


class Range(Section):
    start: float = Field(alias="from")
    stop: float = Field(alias="to")
    count: int | None = Field(default=None, ge=1, le=10**8)
    log: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.log and min(self.start, self.stop) <= 0:
            raise ValueError("a log range needs `from` and `to` above 0")
        if self.count == 1 and self.start != self.stop:
            raise ValueError("count = 1 cannot hold both `from` and `to`; give a list instead")
        return self


SweptValues = Annotated[
    Annotated[Range, Tag("<table>")] | Annotated[list[Any], Field(min_length=1), Tag("<plain>")],
    Discriminator(table_or_plain),
]


class SweepSpec(Section):
    design: Literal["grid", "sobol", "lhs", "table"] = "grid"
    samples: int | None = Field(default=None, ge=1)
    sensitivity: bool = False
    table: str | None = None
    fit: str | None = None
    draws: int | None = Field(default=None, ge=1)
    values: Annotated[dict[str, SweptValues], dotted(SweptValues, "from", "to")] = {}

    @model_validator(mode="after")
    def _check(self) -> Self:
        sampled = self.design in ("sobol", "lhs")
        if sampled != (self.samples is not None) or (sampled and not self.values):
            raise ValueError('`samples` and `values` go with design = "sobol" or "lhs"')
        if (self.design == "table") != (self.table is not None) or (self.table and self.values):
            raise ValueError('design = "table" takes `table` in place of `values`')
        if self.sensitivity and (self.design != "sobol" or (self.samples or 0).bit_count() != 1):
            raise ValueError('`sensitivity` needs design = "sobol", and `samples` a power of two')
        if (self.draws and not self.fit) or (self.fit and self.design != "grid"):
            raise ValueError("`draws` come from `fit`, which goes with a grid of `values` or none")
        for key, axis in self.values.items():
            if isinstance(axis, Range) and sampled == (axis.count is not None):
                fix = (
                    "has no `count`, since `samples` says how many" if sampled else "needs `count`"
                )
                raise ValueError(f"in a {self.design} design, the range of {key} {fix}")
        return self


class NamedScenario(Section):
    """The keys of its own. All others are changes to the file's."""

    title: str = ""
    others: Listed = Field([], alias="with")
    plan: str | None = None


class Output(Section):
    series: list[str] = []
    peak: list[str] = []
    final: list[str] = []
    sum_over: Listed = []
    r0: bool = False
    max_waves: int = Field(default=32, ge=1, le=10_000)

    @property
    def forms(self) -> dict[str, list[str]]:
        return {"series": self.series, "peak": self.peak, "final": self.final}


class ScenarioSpec(Section):
    title: str = ""
    model: str
    engine: Annotated[str, BeforeValidator(checked_engine, _one_of(TRAITS))] = "ode"
    days: int | None = Field(default=None, ge=1, le=MAX_DAYS)
    start: Day | None = None
    population: float | None = Field(default=None, gt=0)
    replicates: int = Field(default=1, ge=1)
    seed: int = Field(default=0, ge=0)
    common_random_numbers: bool = False
    tolerance: float = Field(1e-4, ge=1e-10, le=1e-2)
    solver: Annotated[str, BeforeValidator(checked_name, _one_of(SOLVERS))] = "auto"
    backend: Literal["auto", "fused", "xla"] = "auto"
    precision: Literal["float64", "float32"] = "float64"
    parameters: dict[str, ByLevel] = {}
    initial: dict[str, ByLevel] = {}
    stages: dict[str, Annotated[int, Field(ge=1, le=100)]] = {}
    zones: ZonesSpec | None = None
    ages: AgesSpec | None = None
    axes: AxisSpecs = {}
    migration: dict[str, MigrationSpec] = {}
    stochastic: StochasticSpec = Field(default_factory=StochasticSpec)
    lattice: LatticeSpec = Field(default_factory=LatticeSpec)
    network: NetworkSpec = Field(default_factory=NetworkSpec)
    spin: SpinSpec = Field(default_factory=SpinSpec)
    schedules: Schedules = {}
    pulses: list[PulseSpec] = Field(default=[], max_length=MAX_PULSES)
    triggers: dict[str, TriggerSpec] = {}
    sweep: SweepSpec = Field(default_factory=SweepSpec)
    scenarios: Annotated[dict[str, dict[str, Any]], Field(max_length=MAX_SCENARIOS)] = {}
    output: Output = Field(default_factory=Output)
    fit: Fit | None = None
    forecast: Forecast | None = None
    optimise: Optimise | None = None
    files: Files = {}
    slurm: SlurmSpec = Field(default_factory=SlurmSpec)

    @model_validator(mode="after")
    def _check(self) -> Self:
        traits = self.traits
        if (self.model in SPIN_MODELS) != traits.has_spins:
            raise ValueError('engine = "spin" and the models "ising" and "potts" go together')
        if traits.has_spins:
            given = self.model_dump(exclude_defaults=True)
            keys = {
                *given.keys() - SPIN_KEYS,
                *(f"network.{key}" for key in given.get("network", {}).keys() - SPIN_NETWORK_KEYS),
            }
            if keys:
                raise ValueError(f"the spin engine cannot honour {', '.join(sorted(keys))}")
        if self.scenarios and self.optimise:
            raise ValueError(
                "[scenarios] belong to a sweep. Find the plan first, and name it there"
            )
        if self.scenarios and self.sweep.sensitivity:
            raise ValueError("`sensitivity` is of one scenario, so leave out [scenarios]")
        if self.forecast and not self.fit:
            raise ValueError("[forecast] goes on from a fit, so it needs [fit]")
        if self.precision == "float32" and self.tolerance < 1e-4:
            raise ValueError("float32 cannot reach a tolerance below 1e-4; use float64")
        if self.precision == "float32" and self.solver == "impliciteuler":
            raise ValueError("impliciteuler needs steps too short for float32; use float64")
        if self.migration and not (self.zones and traits.is_daily):
            raise ValueError(
                '[migration] follows each daily step: it needs [zones] and engine = "discrete"'
            )
        if self.solver != "auto" and not traits.has_solver:
            raise ValueError(f"`solver` belongs to the ode engine, not to {self.engine}")
        if traits.is_random and self.precision != "float64":
            raise ValueError(f"the {self.engine} engine counts people exactly, which needs float64")
        if traits.sites and self.backend == "fused":
            raise ValueError(f"the {self.engine} engine has no fused back end")
        if traits.sites and (self.zones or self.ages):
            raise ValueError(
                f"the {self.engine} engine cannot honour [zones] or [ages]; the stochastic one can"
            )
        if traits.sites and self.pulses:
            raise ValueError(
                f"the {self.engine} engine cannot honour [[pulses]]; the stochastic one can"
            )
        if traits.sites == "lattice" and self.lattice_side > MAX_SIDE:
            raise ValueError("a site for each person would be too many; set lattice.size")
        return self

    @property
    def traits(self) -> Traits:
        return TRAITS[self.engine]

    @property
    def timeline_numbers(self) -> dict[str, float | date | str]:
        """Every number, date and expression of schedules, pulses and triggers, by dotted key."""
        numbers = {}
        for name, schedule in self.schedules.items():
            for kind in ("days", "values", "factors"):
                for index, number in enumerate(getattr(schedule, kind)):
                    numbers[f"schedules.{name}.{kind}.{index}"] = number
            numbers[f"schedules.{name}.repeat"] = schedule.repeat
        for index, pulse in enumerate(self.pulses):
            for key in ("day", "share", "count"):
                numbers[f"pulses.{index}.{key}"] = getattr(pulse, key)
        for name, trigger in self.triggers.items():
            for key in TRIGGER_NUMBERS:
                numbers[f"triggers.{name}.{key}"] = getattr(trigger, key)
            for kind in ("values", "factors"):
                for parameter, number in getattr(trigger, kind).items():
                    numbers[f"triggers.{name}.{kind}.{parameter}"] = number
        return {key: number for key, number in numbers.items() if number is not None}

    @property
    def computed(self) -> dict[str, str]:
        """Those of them that are expressions of parameters."""
        return {key: x for key, x in self.timeline_numbers.items() if isinstance(x, str)}

    @property
    def lattice_side(self) -> int:
        """By default about a site for each person, or 100 if the population is only a unit."""
        fitting = round((self.population or 0) ** 0.5)
        return self.lattice.size or (fitting if fitting >= 3 else 100)

    @property
    def day_zero(self) -> date | None:
        """None if only the data can tell."""
        if self.start or not self.fit:
            return self.start
        first = self.fit.first
        if self.fit.window:
            opens = self.fit.last and self.fit.last - timedelta(self.fit.window - 1)
            first = opens and first and max(opens, first)
        return first and first - timedelta(self.fit.run_in or 0)
