"""What flows become over zones and ages: counts that are shared out, ageing, and births."""

from collections.abc import Mapping
from typing import NamedTuple

from ..scenario.expression import Call, Expression, product, total
from ..scenario.model import Flow
from ..scenario.stages import Scheme
from .totals import Totals, summed

# The names of arrays over the cells: the rate of ageing, and 1 in the first age group.
AGEING, NEWBORN = "ages:rate", "ages:first"
AGE_AXIS = -1
# Keeps 0 / 0 away, in float32 too.
TINY = 1e-30


class Counted(NamedTuple):
    """A flow by count out of a compartment. What it is owed joins the state until it is moved."""

    number: int
    # Among the model's flows by count. One of those has two parts if some place has its own count.
    declared: int
    label: str
    name: str | None
    sources: tuple[str, ...]
    target: str | None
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

    A count is taken from where people are at the end of each step. For the flows whose numbers
    are in `smooth`, all but the last day's worth goes by a rate, which shares it out more exactly.
    `own` goes by the expression of the count.
    """
    flows: list[Flow] = []
    counted: list[Counted] = []
    declared = 0
    for flow, sources in _declared(scheme):
        rates = [flow.rate] if flow.people is None else []
        for people, axes in _parts(flow.people, totals, own):
            held = summed(total(list(sources or ["N"])), axes)
            if not sources:
                rates.append(product(people, Call("/", ("N", Call("max", (held, TINY))))))
                continue
            rate, owed = flow.rate, people
            if axes and declared in smooth:
                rate = Call("/", (people, Call("max", (held, people, TINY))))
                owed = Call("max", (Call("-", (people, held)), 0.0))
            rates.append(rate)
            ends = flow.label, flow.name, sources, flow.target
            counted.append(Counted(len(counted), declared, *ends, people, owed, axes))
        if sources and flow.people is not None:
            declared += 1
        rate = total([rate for rate in rates if rate != 0])
        if ages and not sources:
            born = totals.of if flow.people is None else summed
            rate = product(NEWBORN, born(rate, [AGE_AXIS]))
        flows += [flow._replace(source=source, rate=rate) for source in sources or [None]]
    if ages:
        for name in scheme.compartments:
            flows.append(Flow(f"ageing in {name}", None, name, name, AGEING, None, ages=True))
    return scheme._replace(flows=tuple(flows)), tuple(counted)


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


def _declared(scheme: Scheme) -> list[tuple[Flow, tuple[str, ...]]]:
    """Each flow with its source. One by count comes once, with all the stages that it leaves."""
    chains, found = {stages[0]: stages for _, stages in scheme.stages}, []
    for flow in scheme.flows:
        if not flow.source or flow.people is None:
            found.append((flow, (flow.source,) if flow.source else ()))
        elif flow.source in chains:
            found.append((flow, chains[flow.source]))
    return found
