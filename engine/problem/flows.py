"""What flows become over zones and ages: counts that are shared out, ageing, and births."""

from collections.abc import Mapping
from typing import NamedTuple

from ..expressions.expression import Call, Expression, product, summed, total
from ..expressions.syntax import OLDER
from ..scenario.axes import AGE
from ..scenario.flow import FLUX, Flow
from ..scenario.stages import Scheme
from .totals import Totals

# The names of arrays over the cells: the rate of ageing, and 1 in the first age group.
AGEING, NEWBORN = "ages:rate", "ages:first"
AGE_AXIS = -1
# Keeps 0 / 0 away, in float32 too.
TINY = 1e-30


class Leg(NamedTuple):
    """One stage of one member that a count or a pulse takes people from, and where they go."""

    source: str | None
    target: str | None
    # The outputs that count them.
    tallies: tuple[str, ...] = ()
    # 1 in the cells that it acts on; and if it leads to others, who arrives in each.
    place: Expression = 1.0
    arrival: Expression | None = None
    # Of those who come from outside: the share that takes this leg.
    share: float = 1.0


class Counted(NamedTuple):
    """A flow by count out of a compartment. What it is owed joins the state until it is moved."""

    number: int
    # Among the model's flows. One has several parts if some places or levels have their own counts.
    declared: int
    label: str
    legs: tuple[Leg, ...]
    # People a day: all, and those who are owed because the flow's rate does not take them.
    people: Expression
    owed: Expression
    # The cells along these axes share one count.
    axes: tuple[int, ...]

    @property
    def debt(self) -> str:
        return f"owed:{self.number}"


class OwnCounts(NamedTuple):
    """The places that have a count of their own, while the others share one."""

    # 1 in their cells, and 0 elsewhere.
    flag: Expression
    # The cells along these axes share such a count.
    axes: tuple[int, ...]


def pooled_axes(count: Expression, totals: Totals) -> tuple[int, ...]:
    return tuple(axis for axis in totals.axes if axis not in totals.axes_of(count))


def over_cells(
    scheme: Scheme,
    totals: Totals,
    ages: bool,
    smooth: set[int],
    own: Mapping[Expression, OwnCounts],
) -> tuple[Scheme, tuple[Counted, ...]]:
    """The flows as they are computed, if people age or not; and those by count.

    A count is taken from where people are at the end of each step. For the declared flows that
    are in `smooth`, all but the last day's worth goes by a rate, which shares it out more exactly.
    `own` goes by the expression of the count.
    """
    flows: list[Flow] = []
    counted: list[Counted] = []
    for group in _sharing_a_count(scheme):
        flow = group[0]
        rates = [flow.rate] if flow.people is None else []
        for people, axes in _parts(flow.people, totals, own):
            held = summed(total([_within(x.place, x.source or "N") for x in group]), axes)
            if not flow.source:
                rates.append(product(people, Call("/", ("N", Call("max", (held, TINY))))))
                continue
            rate, owed = flow.rate, people
            is_shared_out = axes or len({x.label for x in group}) > 1
            if is_shared_out and flow.declared in smooth:
                rate = Call("/", (people, Call("max", (held, people, TINY))))
                owed = Call("max", (Call("-", (people, held)), 0.0))
            rates.append(rate)
            legs = tuple(Leg(x.source, x.target, x.tallies, x.place, x.arrival) for x in group)
            counted.append(
                Counted(len(counted), flow.declared, flow.label, legs, people, owed, axes)
            )
        rate = total([rate for rate in rates if rate != 0])
        if ages and not flow.source and AGE not in dict(flow.levels):
            born = totals.of if flow.people is None else summed
            rate = product(NEWBORN, born(rate, [AGE_AXIS]))
        for own_flow in group:
            is_placed = flow.people is not None and rate != 0
            flows.append(
                own_flow._replace(rate=_within(own_flow.place, rate) if is_placed else rate)
            )
    if ages:
        older = Call(OLDER, (FLUX,))
        for name in scheme.compartments:
            flows.append(Flow(f"ageing in {name}", None, name, name, AGEING, arrival=older))
    return scheme._replace(flows=tuple(flows)), tuple(counted)


def _within(place: Expression, tree: Expression) -> Expression:
    return tree if place == 1 else product(place, tree)


def _parts(
    count: Expression | None, totals: Totals, own: Mapping[Expression, OwnCounts]
) -> list[tuple[Expression, tuple[int, ...]]]:
    """People a day, with the axes along which they are shared out."""
    if count is None:
        return []
    axes = pooled_axes(count, totals)
    shared = totals.as_seen_from_each_cell(count, axes)
    if count not in own:
        return [(shared, axes)]
    flag, own_axes = own[count]
    apart = totals.as_seen_from_each_cell(count, own_axes)
    return [(product(Call("-", (1.0, flag)), shared), axes), (product(flag, apart), own_axes)]


def _sharing_a_count(scheme: Scheme) -> list[list[Flow]]:
    """The flows of all stages and levels that one count serves. Any other flow stands alone."""
    groups: dict[tuple[str, int], list[Flow]] = {}
    for number, flow in enumerate(scheme.flows):
        key = ("rate", number) if flow.people is None else ("count", flow.quota)
        groups.setdefault(key, []).append(flow)
    return list(groups.values())
