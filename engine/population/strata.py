"""A scenario's axes, and the *cells* that those with contacts divide its population into."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ...kernels.compartmental.mixing import Dense, Folded, Sparse
from ..common.errors import InputError, located
from ..common.formatting import listed
from ..io.inputs import Inputs
from ..io.objects import is_array
from ..scenario.axes import AGE, MAX_CELLS, OTHERS, ZONE, Axes, Axis, Levels
from ..scenario.scenario import Scenario
from ..schema.axes import AxisSpec
from ..schema.population import Mobility
from ..schema.section import flatten
from .ages import Ages, read_ages
from .contacts import contact_matrix, largest_eigenvalue, reciprocity_warnings
from .zones import Zones, read_zones, with_outlines

# With fewer links than this share of all pairs, a list of them is faster than a matrix.
SPARSE = 1 / 40
MOST_LISTED = 8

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
    """The arrays that kernels need of the cells."""

    # People by cell, and their sum.
    residents: Any
    people: Any
    # Daily contacts by the age of who makes them, and then of who is met.
    contacts: Any = None
    commuting: Commuting | None = None
    # The contacts by setting, where each has its own scale.
    settings: tuple[Any, ...] = ()
    # The contacts along each further axis. These lie between the zone and the age.
    further: tuple[Any, ...] = ()

    @property
    def mix(self) -> bool:
        """Whether people meet anybody from another cell."""
        return self.contacts is not None or self.commuting is not None or bool(self.further)


class Strata:
    """Where all meet alike there is one cell, and arrays over the cells have no axes."""

    def __init__(self, scenario: Scenario, inputs: Inputs) -> None:
        spec = scenario.spec
        self._axes: list[Axis] = []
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
        self._further: list[np.ndarray] = []
        for name, axis in scenario.axes.items():
            with located(f"axes.{name}"):
                self._add_declared(name, axis, inputs)
        self.axes = Axes(self._axes)
        # By each axis of the cells.
        self.labels = self.axes.labels(self.axes.cells)
        shared = set(self.labels.get(ZONE, ())) & set(self.labels.get(AGE, ()))
        if shared:
            raise InputError(f"{min(shared)!r} names both a zone and an age group")

    @property
    def cells(self) -> Cells | None:
        if not self.labels:
            return None
        return Cells(
            residents=self.residents,
            people=self.residents.sum(),
            contacts=self.contacts,
            commuting=self.commuting,
            settings=self.ages.settings if self.ages else (),
            further=tuple(self._further),
        )

    def is_column(self, value: Any) -> bool:
        return isinstance(value, str) and self.zones is not None and self.zones.has_column(value)

    def axes_of(self, value: Any) -> set[int]:
        """Those of the cells along which a column, or a table of values, can differ."""
        positions = self.axes.positions
        if not isinstance(value, dict):
            return {positions[ZONE]} if self.is_column(value) else set()
        named = [self.axes.levels_in(path) for path in flatten(value, set()) if path != OTHERS]
        return {positions[axis] for levels in named for axis in levels if axis in positions}

    def mask(self, named: Iterable[str | Levels]) -> np.ndarray:
        """1 in the cells that any of these paths or levels names."""
        mask = np.zeros(self.residents.shape)
        for one in named:
            mask[self.place(one)] = 1
        return mask

    def place(self, named: str | Levels) -> Place:
        """The cells of these levels, or of a path such as `north.young`."""
        levels = self.axes.levels_in(named) if isinstance(named, str) else named
        return self.axes.index_of(levels, self.axes.cells)

    def weights(self, place: Place) -> np.ndarray:
        """How people put in `place` are shared out over its cells: by population."""
        residents = np.asarray(self.residents[place])
        # With nobody there, any share lets the check on starting values find the mistake.
        return (
            residents / residents.sum()
            if residents.any()
            else np.full_like(residents, 1 / residents.size)
        )

    def entries(self, table: dict[str, Any]) -> list[tuple[Levels, Any]]:
        """A table of values, by the levels that each names. No two may name the same people."""
        flat = flatten(table, set())
        if not self.axes:
            raise InputError("should be a number, since there are no zones, age groups or axes")
        self.axes.require_apart(flat)
        return [(self.axes.levels_in(path), value) for path, value in flat.items()]

    def column(self, name: str) -> list[tuple[Levels, Any]]:
        """The same from a column of the zones' table."""
        assert self.zones
        pairs = zip(self.zones.names, self.zones.column(name), strict=True)
        return [({ZONE: zone}, float(number)) for zone, number in pairs]

    def filled(self, entries: list[tuple[Levels, Any]], default: Any, people: bool) -> np.ndarray:
        """An array over the cells. Numbers of `people` are shared out within their place."""
        cells = np.full(self.residents.shape, default, float)
        for levels, number in entries:
            place = self.place(levels)
            cells[place] = number * (self.weights(place) if people else 1)
        return cells

    def cell_name(self, index: tuple[Any, ...]) -> str:
        pairs = zip(self.labels.items(), index, strict=True)
        return ", ".join(f"{dim} {names[position]!r}" for (dim, names), position in pairs)

    def _add(self, dim: str, names: list[str], residents: np.ndarray) -> None:
        if not residents.sum() > 0:
            raise InputError(f"{dim}s: the population is 0 in all of them")
        self._axes.append(Axis(dim, tuple(names), divides_cells=True))
        self.residents = residents
        self.summary.append((f"{dim}s", f"{len(names):,}, with {residents.sum():,.10g} people"))

    def _add_declared(self, name: str, spec: AxisSpec, inputs: Inputs) -> None:
        axis = Axis.declared(name, spec)
        self._axes.append(axis)
        holders = f", of {', '.join(axis.of)}" if axis.of else ""
        self.summary.append((f"axis {name}", f"{listed(axis.levels, MOST_LISTED)}{holders}"))
        if not axis.divides_cells:
            return
        cells = self.residents.size * len(axis.levels)
        if cells > MAX_CELLS:
            raise InputError(f"that makes {cells:,} cells; the limit is {MAX_CELLS:,}")
        shares = np.array([axis.share_of(level) for level in axis.levels])
        with located("contacts"):
            contacts = contact_matrix(spec.contacts, list(axis.levels), inputs)
            inputs.scenario_warnings += reciprocity_warnings(f"axes.{name}", contacts, shares)
            self._further.append(
                contacts / largest_eigenvalue(contacts) if spec.normalise else contacts
            )
        self.residents = self.residents[..., None] * shares
        if self.ages:
            self.residents = np.ascontiguousarray(self.residents.swapaxes(-1, -2))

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
