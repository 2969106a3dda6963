"""The ways between levels that the two ends of a flow or a pulse stand for."""

from typing import NamedTuple

from ..common.errors import InputError
from ..expressions.syntax import name_and_labels
from .axes import Axes, Levels, restricted
from .indexing import require_axes


class End(NamedTuple):
    """`from` or `to`. Outside the population, as for a birth, it has no compartment."""

    compartment: str | None
    # The unrolled axes of its compartment, and the levels of them that its bracket picks.
    axes: tuple[str, ...]
    levels: Levels
    # The same of the cells.
    cells: Levels

    @classmethod
    def of(cls, text: str | None, axes: Axes) -> "End":
        if text is None:
            return cls(None, (), {}, {})
        name, labels = name_and_labels(text)
        picked = axes.picked(labels)
        require_axes(name, picked, [*axes.of_compartment(name), *axes.cells])
        return cls(name, axes.of_compartment(name), *axes.split(picked))


class Route(NamedTuple):
    """From one level of each axis of the source to one of each of the target."""

    source: str | None
    target: str | None
    left: Levels
    entered: Levels


class Ends(NamedTuple):
    source: End
    target: End
    # The transmitted axes on which the target takes the infector's level, whatever the source's.
    caught: tuple[str, ...]
    axes: Axes

    @classmethod
    def of(cls, source: str | None, target: str | None, has_contact: bool, axes: Axes) -> "Ends":
        origin, destination = End.of(source, axes), End.of(target, axes)
        caught = [
            axis
            for axis in destination.axes
            if has_contact and axes[axis].is_transmitted and axis not in destination.levels
            if axis not in origin.axes or axis in origin.levels
        ]
        return cls(origin, destination, tuple(caught), axes)

    @property
    def undecided(self) -> list[str]:
        """The unrolled axes that it enters without saying at which level."""
        decided = {*self.source.axes, *self.target.levels, *self.caught}
        return [axis for axis in self.target.axes if axis not in decided]

    @property
    def place(self) -> Levels:
        """The cells that it takes people from; or from outside, those that it brings them to."""
        return self.source.cells if self.source.compartment else self.target.cells

    @property
    def moved_to(self) -> Levels:
        """The levels of the cells that it moves people to."""
        return {x: level for x, level in self.target.cells.items() if self.place.get(x) != level}

    @property
    def crossed(self) -> frozenset[str]:
        """The axes on which its ends can differ."""
        shared = [axis for axis in self.target.axes if axis in self.source.axes]
        picked = restricted(self.target.levels, shared)
        differing = [x for x, level in picked.items() if self.source.levels.get(x) != level]
        return frozenset([*differing, *(x for x in self.caught if x in shared), *self.moved_to])

    def require_decided(self, among: list[str]) -> None:
        """Refuse to enter any of these axes without a level."""
        if not among:
            return
        firsts = {axis: self.axes[axis].levels[0] for axis in among}
        wanted = self.target.levels | self.target.cells | firsts
        example = self.axes.name_at(self.target.compartment or "", wanted)
        raise InputError(
            f"it enters {' and '.join(among)} without saying at which level. "
            f'Pick one, as in to = "{example}"'
        )

    def routes(self) -> list[Route]:
        """One for each level of an axis that is undecided, too."""
        source, target, _, axes = self
        routes = []
        for left in axes.combinations(source.axes, source.levels):
            kept = {axis: level for axis, level in left.items() if axis not in self.caught}
            for entered in axes.combinations(target.axes, kept | target.levels):
                route = Route(
                    source=source.compartment and axes.name_at(source.compartment, left),
                    target=target.compartment and axes.name_at(target.compartment, entered),
                    left=left,
                    entered=entered,
                )
                if route.source != route.target or self.moved_to:
                    routes.append(route)
        if not routes:
            raise InputError("`from` and `to` must differ")
        return routes

    @property
    def route_count(self) -> int:
        """At most."""
        free = [axis for axis in self.source.axes if axis not in self.source.levels]
        return self.axes.size(free) * self.axes.size([*self.caught, *self.undecided])
