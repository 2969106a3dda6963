"""The people in each compartment on day 0."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from ...expressions import expression
from ...expressions.expression import Expression
from .numbers import Numbers, SlotKeys

People = dict[str, Any]


class Term(NamedTuple):
    """A `share` of the people under a dotted key, or of those that an expression gives."""

    key: str
    share: float = 1.0
    tree: Expression | None = None


class Seed(NamedTuple):
    """What one member of a compartment starts with."""

    member: str
    # These add up. Then each varied key replaces what it names.
    terms: tuple[Term, ...]
    varied: tuple[Term, ...]


class Remainder(NamedTuple):
    """A member of the first compartment that takes all who start nowhere else."""

    member: str
    # Its levels' share of the population; and by each other member, its share in those levels.
    share: float
    others: tuple[tuple[str, float], ...]


class StartingState(NamedTuple):
    # By declared compartment. Members that share out one number lie together.
    seeds: tuple[tuple[str, tuple[Seed, ...]], ...]
    remainders: tuple[Remainder, ...]
    # Whether the scenario gives the remainders too, which must then fill the population.
    is_complete: bool
    # How many axes the cells have.
    axes: int
    is_whole: bool

    @property
    def trees(self) -> list[Expression]:
        """The starting values that are expressions."""
        terms = (term for _, seeds in self.seeds for seed in seeds for term in seed.terms)
        return [term.tree for term in terms if term.tree is not None]

    def wanted(self, values: Numbers, slots: SlotKeys, names: Mapping[str, Any], xp: Any) -> People:
        """By member, before rounding and remainders. `names` are the parameters, and N."""
        residents = names["N"]

        def as_given(people: Any) -> Any:
            return people

        def as_sites(people: Any) -> Any:
            """Without a unit, numbers count sites; but less than one can only be a share."""
            return xp.where(people < 1, people * residents, people)

        if not values.sites:
            return self._added_up(values, slots, names, xp, as_given)
        unit = values.get("population")
        if unit is None and self.is_complete:
            unit = sum(self._added_up(values, slots, names, xp, as_given).values())
        if unit is None:
            return self._added_up(values, slots, names, xp, as_sites)
        return self._added_up(values, slots, names, xp, lambda people: people * residents / unit)

    def completed(self, wanted: People, residents: Any, has_sites: bool, xp: Any) -> People:
        """Rounded if need be, and with the remainders, which are negative if overdrawn."""
        state = {}
        for _, seeds in self.seeds:
            members = [seed.member for seed in seeds]
            state |= zip(members, self.rounded([wanted[x] for x in members], xp), strict=True)
        if residents is None or (self.is_complete and not has_sites):
            return state
        rests = []
        for _, share, others in self.remainders:
            taken = sum(_times(weight, state[member]) for member, weight in others)
            rest = _times(share, residents) - taken
            # Amounts that fill the population exactly may leave a rounding error below zero.
            rounding = 8 * xp.finfo(xp.result_type(rest)).eps * residents
            excess = lax.stop_gradient(rest) if xp is jnp else rest
            rests.append(rest - xp.where((rest < 0) & (rest > -rounding), excess, 0))
        if self.is_whole and len(rests) > 1:
            rests = _rounded_in_each_cell(rests, xp)
        return state | {own.member: x for own, x in zip(self.remainders, rests, strict=True)}

    def rounded(self, amounts: list[Any], xp: Any) -> list[Any]:
        """Whole people, if need be. Rounding the running sum over all of them keeps the total."""
        if not self.is_whole:
            return amounts
        whole = []
        earlier = 0.0
        for people in map(xp.asarray, amounts):
            flat = people.reshape(*people.shape[: max(0, people.ndim - self.axes)], -1)
            running = earlier + xp.cumsum(flat, -1)
            counted = xp.floor(running + 0.5) - xp.floor(earlier + 0.5)
            cells = people.shape[max(0, people.ndim - self.axes) :]
            whole.append(
                xp.diff(counted, axis=-1, prepend=0).reshape((*counted.shape[:-1], *cells))
            )
            earlier = running[..., -1:]
        return whole

    def in_all_cells(self, amounts: Any, xp: Any) -> Any:
        amounts = xp.asarray(amounts)
        return amounts.sum(tuple(range(-min(self.axes, amounts.ndim), 0)), keepdims=True)

    def _added_up(
        self,
        values: Numbers,
        slots: SlotKeys,
        names: Mapping[str, Any],
        xp: Any,
        converted: Callable[[Any], Any],
    ) -> People:
        def people_of(term: Term) -> Any:
            if term.key in values.shares:
                people = values.shares[term.key] * names["N"]
                if self.is_whole:
                    # A model's own starting share stands for at least one person.
                    people = people / xp.clip(self.in_all_cells(people, xp), 1e-300, 1)
                return people
            if term.tree is None:
                return converted(values.placed(term.key, slots, xp, 0.0))
            people = expression.evaluate(term.tree, names, xp)
            # N is in the engine's own unit already.
            return people if "N" in expression.names(term.tree) else converted(people)

        state = {}
        for _, seeds in self.seeds:
            for member, terms, varied in seeds:
                parts = [_times(term.share, people_of(term)) for term in terms]
                people = sum(parts[1:], parts[0]) if parts else 0.0
                for key, share, _ in varied:
                    if not values.sites:
                        people = values.placed(key, slots, xp, people, share)
                    elif key in values:
                        people = share * converted(values[key])
                state[member] = people
        return state


def _times(share: float, people: Any) -> Any:
    return people if share == 1 else share * people


def _rounded_in_each_cell(amounts: list[Any], xp: Any) -> list[Any]:
    whole = []
    running = counted = 0.0
    for people in amounts:
        running = running + people
        whole.append(xp.floor(running + 0.5) - counted)
        counted = counted + whole[-1]
    return whole
