"""The *cells* that a population is divided into: zones, age groups, or both."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ...kernels.compartmental.mixing import Dense, Folded, Sparse
from ..common.errors import InputError, located, unknown
from ..io.inputs import Inputs
from ..io.objects import is_array
from ..scenario.scenario import Scenario
from ..schema.population import Mobility
from ..schema.section import flatten
from .ages import Ages, read_ages
from .zones import Zones, read_zones, with_outlines

# With fewer links than this share of all pairs, a list of them is faster than a matrix.
SPARSE = 1 / 40
OTHERS = "*"

# A place is an index into an array over the cells.
Place = tuple[int | slice, ...]


class Commuting(NamedTuple):
    """Where each zone's residents spend the day."""

    # With those who stay on the diagonal.
    trips: Dense | Sparse
    # By zone: the share of its residents who leave it.
    away: Any
    # Where it is the same for all runs and days.
    folded: Folded | None = None


class Cells(NamedTuple):
    """The arrays that kernels need of zones and ages."""

    # People by cell, and their sum.
    residents: Any
    people: Any
    # Daily contacts by the age of who makes them, and then of who is met.
    contacts: Any = None
    commuting: Commuting | None = None
    # The contacts by setting, where each has its own scale.
    settings: tuple[Any, ...] = ()

    @property
    def mix(self) -> bool:
        """Whether people meet anybody from another cell."""
        return self.contacts is not None or self.commuting is not None


class Strata:
    """Without zones and ages there is one cell, and arrays over the cells have no axes."""

    def __init__(self, scenario: Scenario, inputs: Inputs) -> None:
        spec = scenario.spec
        self.labels: dict[str, list[str]] = {}
        self.notes: list[str] = []
        # What was read, as (subject, description) for `epibatch check`.
        self.summary: list[tuple[str, str]] = []
        self.contacts: np.ndarray | None = None
        self.commuting: Commuting | None = None
        self.zones: Zones | None = None
        self.ages: Ages | None = None
        self.residents = np.ones(())
        if spec.zones:
            with located("zones"):
                zones = read_zones(spec.zones, inputs)
            if outlines := spec.zones.outlines:
                with located("zones.outlines"), inputs.open(outlines.file) as source:
                    zones = with_outlines(zones, outlines, source.text())
                pairs = zip(zones.names, zones.outlines or (), strict=True)
                bare = ", ".join(name for name, outline in pairs if not outline)
                self.summary += [("no outline", f"{bare:.200}: drawn as dots")] if bare else []
            self.zones = zones
            self._add("zone", zones.names, zones.population)
            if spec.zones.mobility:
                with located("zones.mobility"):
                    self._add_mobility(spec.zones.mobility, zones, inputs)
        if spec.ages:
            with located("ages"):
                ages = read_ages(spec.ages, self.zones, inputs)
                self._add("age", ages.names, self._by_age(ages.population))
            self.ages, self.contacts = ages, ages.contacts
        self._positions = [
            {name: i for i, name in enumerate(names)} for names in self.labels.values()
        ]
        shared = set(self.labels.get("zone", ())) & set(self.labels.get("age", ()))
        if shared:
            raise InputError(f"{min(shared)!r} names both a zone and an age group")

    @property
    def cells(self) -> Cells | None:
        if not self.labels:
            return None
        settings = self.ages.settings if self.ages else ()
        return Cells(self.residents, self.residents.sum(), self.contacts, self.commuting, settings)

    @property
    def axes(self) -> dict[str, int]:
        """Counted from the end, so that they hold for arrays with runs and days in front."""
        return {dim: axis - len(self.labels) for axis, dim in enumerate(self.labels)}

    def is_column(self, value: Any) -> bool:
        return isinstance(value, str) and self.zones is not None and self.zones.has_column(value)

    def axes_of(self, value: Any) -> set[int]:
        """Those along which a column, or numbers by place, can differ."""
        if not isinstance(value, dict):
            return {self.axes["zone"]} if self.is_column(value) else set()
        places = [self.place(path) for path in flatten(value, set()) if path != OTHERS]
        return {x for x in self.axes.values() if any(type(place[x]) is int for place in places)}

    def mask(self, paths: Iterable[str]) -> np.ndarray:
        """1 in the cells that any of `paths` names."""
        found = np.zeros(self.residents.shape)
        for path in paths:
            found[self.place(path)] = 1
        return found

    def place(self, path: str) -> Place:
        """The cells that `path` names: a zone, an age group, or `zone.age`."""
        if not self.labels:
            raise InputError(f"{path!r} would be a zone or an age group, but there are none")
        everywhere = [slice(None)] * len(self.labels)
        for axis, positions in enumerate(self._positions):
            if path in positions:
                return (*everywhere[:axis], positions[path], *everywhere[axis + 1 :])
        for cut in (
            index for index, letter in enumerate(path) if letter == "." and len(self.labels) == 2
        ):
            zones, ages = self._positions
            if path[:cut] in zones and path[cut + 1 :] in ages:
                return zones[path[:cut]], ages[path[cut + 1 :]]
        known = [name for names in self.labels.values() for name in names]
        raise unknown(" or ".join(self.labels), path, known)

    def weights(self, place: Place) -> np.ndarray:
        """How people put in `place` are shared out over its cells: by population."""
        residents = np.asarray(self.residents[place])
        # With nobody there, any share lets the check on starting values find the mistake.
        return (
            residents / residents.sum()
            if residents.any()
            else np.full_like(residents, 1 / residents.size)
        )

    def spread(self, value: str | dict[str, Any], default: float, people: bool) -> np.ndarray:
        """An array over the cells, from the name of a column or from numbers by place."""
        if isinstance(value, str):
            if self.zones is None:
                raise InputError(f"should be a number, not {value!r:.60}")
            entries = {(zone,): x for zone, x in enumerate(self.zones.column(value))}.items()
        else:
            flat = flatten(value, set())
            for path, number in flat.items():
                if type(number) not in (int, float) or not abs(number) < 1e300:
                    raise InputError(f"{path}: should be a number, not {number!r:.60}")
            default = default if people else flat.pop(OTHERS, default)
            entries = [(self.place(path), number) for path, number in flat.items()]
            if not self.labels:
                raise InputError("should be a number, since there are no zones or age groups")
        cells, taken = (
            np.full(self.residents.shape, float(default)),
            np.zeros(self.residents.shape, bool),
        )
        for place, number in entries:
            if taken[place].any():
                raise InputError("some cells get a value both by zone and by age; use `zone.age`")
            cells[place], taken[place] = number * (self.weights(place) if people else 1), True
        return cells

    def cell_name(self, index: tuple[Any, ...]) -> str:
        pairs = zip(self.labels.items(), index, strict=True)
        return ", ".join(f"{dim} {names[position]!r}" for (dim, names), position in pairs)

    def _add(self, dim: str, names: list[str], residents: np.ndarray) -> None:
        if not residents.sum() > 0:
            raise InputError(f"{dim}s: the population is 0 in all of them")
        self.labels[dim], self.residents = names, residents
        self.summary.append((f"{dim}s", f"{len(names):,}, with {residents.sum():,.10g} people"))

    def _by_age(self, population: np.ndarray) -> np.ndarray:
        """Zones keep their totals, and take only their make-up from the ages."""
        if self.zones is None:
            return population
        totals = population.sum(-1, keepdims=True)
        lacks_ages = (totals[..., 0] == 0) & (self.residents > 0)
        if lacks_ages.any():
            zone = int(lacks_ages.argmax())
            raise InputError(
                f"zone {self.zones.names[zone]!r} has residents, but nobody of any age"
            )
        return self.residents[:, None] * (population / np.where(totals > 0, totals, 1))

    def _add_mobility(self, spec: Mobility, zones: Zones, inputs: Inputs) -> None:
        # These bring pandas and SciPy, which a small sweep should not wait for.
        from .generated_mobility import generate_mobility
        from .mobility import Trips, read_mobility

        if spec.file is None:
            trips, source = (
                generate_mobility(spec, zones),
                f"generated by the {spec.generator} model",
            )
            self.notes.append(f"Mobility is {source}, not measured.")
        else:
            with inputs.open(spec.file) as file:
                trips, units = read_mobility(file.table(), zones, spec, is_array(file.path))
            source = f"read from {spec.file} as {units}"
        count = len(zones.names)
        away = np.bincount(trips.origins, trips.shares, count)
        share = away @ zones.population / zones.population.sum()
        self.summary.append(
            ("mobility", f"{len(trips.shares):,} links {source}; {share:.1%} leave home")
        )
        home = Trips(np.arange(count), np.arange(count), np.maximum(1 - away, 0))
        origins, destinations, shares = map(np.concatenate, zip(trips, home, strict=True))
        if len(shares) < SPARSE * count**2:
            order = np.lexsort((destinations, origins))
            ends = (zones[order].astype(np.int32) for zones in (origins, destinations))
            self.commuting = Commuting(Sparse._make([*ends, shares[order]]), away)
        else:
            matrix = np.zeros((count, count))
            matrix[origins, destinations] = shares
            self.commuting = Commuting(Dense._make([matrix]), away)
