"""What a flow's `contact` means over the cells."""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...kernels.compartmental import mixing
from ..expressions import expression
from ..expressions.expression import evaluate
from ..scenario.axes import ZONE
from .dynamics import MOBILITY_SCALE, Dynamics
from .values.numbers import Numbers


class Meetings(NamedTuple):
    """Who meets whom. Each field is None where it does not apply."""

    contacts: Any = None
    trips: Any = None
    # The factor on the share who leave home, and 1 over those present in each cell by day.
    scale: Any = None
    per_present: Any = None
    # The contacts by setting, in place of their sum.
    settings: tuple[Any, ...] = ()
    # Those along each axis between the zone and the age.
    further: tuple[Any, ...] = ()


class Scope(NamedTuple):
    """What holds for a piece of time or at a moment. A coarse solve may copy it to float32."""

    # The value of each name that expressions may use.
    names: dict[str, Any]
    meetings: Meetings
    # Whether each trigger's measure holds.
    in_force: tuple[Any, ...] = ()

    def given(self, names: dict[str, Any]) -> "Scope":
        return self._replace(names=self.names | names)


class ForceOfInfection:
    """Turns a weighted sum of compartments into the share of one's contacts who are in them."""

    def __init__(self, dynamics: Dynamics, values: Numbers) -> None:
        self._dynamics, cells = dynamics, values.cells
        # Whether people meet only those of their own cell.
        self.local = not (cells and cells.mix)
        self._scale_moves = "t" in expression.names(dynamics.mobility_scale)
        self._meetings, self._away = Meetings(), None
        if cells:
            self._meetings = Meetings(
                cells.contacts, settings=cells.settings, further=cells.further
            )
        if cells and cells.commuting:
            trips = cells.commuting.folded or cells.commuting.trips
            self._meetings = self._meetings._replace(trips=trips)
            self._away = cells.commuting.away.reshape(-1, *[1] * (len(dynamics.dims) - 1))

    def for_a_piece(self, names: dict[str, Any]) -> Scope:
        scope = Scope(names | {"1/N": mixing.inverse(jnp.asarray(names["N"]))}, self._meetings)
        return scope if self._scale_moves else self._crowded(scope)

    def at_a_moment(self, scope: Scope) -> Scope:
        if self._dynamics.steady_population:
            return self._crowded(scope) if self._scale_moves else scope
        return self._crowded(scope.given({"1/N": mixing.inverse(scope.names["N"])}))

    def met(self, people: Array, scope: Scope) -> Array:
        """The share of each cell's contacts who are among `people`; if `local`, their number."""
        _, trips, scale, per_present, *_ = scope.meetings
        if self.local:
            return people
        if trips is None:
            return self._across_groups(people * scope.names["1/N"], scope)
        if self._dynamics.folded:
            return self._across_groups(trips.met(people), scope)
        shares = mixing.present(trips, scale, people) * per_present
        return mixing.experienced(trips, scale, self._across_groups(shares, scope))

    def _across_groups(self, shares: Array, scope: Scope) -> Array:
        first = int(ZONE in self._dynamics.dims)
        for axis, contacts in enumerate(scope.meetings.further, first):
            shares = mixing.across(contacts, shares, axis)
        if scope.meetings.contacts is None:
            return shares
        if not scope.meetings.settings:
            return mixing.across_ages(scope.meetings.contacts, shares)
        pairs = zip(self._dynamics.contact_scales, scope.meetings.settings, strict=True)
        parts = (evaluate(x, scope.names, jnp) * mixing.across_ages(c, shares) for x, c in pairs)
        return reduce(jnp.add, parts)

    def moving_shares(self, scope: Scope) -> tuple[Array, ...]:
        """The shares who leave and who stay, if they change. Neither may turn negative."""
        if self._away is None or self._dynamics.mobility_scale == MOBILITY_SCALE:
            return ()
        leaving = jnp.broadcast_to(scope.meetings.scale * self._away, scope.names["N"].shape)
        return leaving, 1 - leaving

    def _crowded(self, scope: Scope) -> Scope:
        names, meetings, _ = scope
        if meetings.trips is None or self._dynamics.folded:
            return scope
        scale = jnp.asarray(evaluate(self._dynamics.mobility_scale, names, jnp), names["N"].dtype)
        per_present = mixing.inverse(mixing.present(meetings.trips, scale, names["N"]))
        return Scope(names, meetings._replace(scale=scale, per_present=per_present))
