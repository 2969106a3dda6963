"""What flows become over zones and ages: counts that are shared out, ageing, and births."""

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


def over_cells(
    scheme: Scheme, totals: Totals, ages: bool, smooth: set[int]
) -> tuple[Scheme, tuple[Counted, ...]]:
    """The flows as they are computed, if people age or not; and those by count.

    A count is taken from where people are at the end of each step. For the flows whose numbers
    are in `smooth`, all but the last day's worth goes by a rate, which shares it out more exactly.
    """
    flows, counted = [], []
    for flow, sources in _declared(scheme):
        if flow.people is not None:
            axes = tuple(axis for axis in totals.axes if axis not in totals.axes_of(flow.people))
            people = totals.of(flow.people, axes)
            held = summed(total(list(sources or ["N"])), axes)
            if not sources:
                rate = product(people, Call("/", ("N", Call("max", (held, TINY)))))
                flow = flow._replace(rate=rate)
            else:
                owed, number = people, len(counted)
                if axes and number in smooth:
                    flow = flow._replace(
                        rate=Call("/", (people, Call("max", (held, people, TINY))))
                    )
                    owed = Call("max", (Call("-", (people, held)), 0.0))
                ends = flow.label, flow.name, sources, flow.target
                counted.append(Counted(number, *ends, people, owed, axes))
        if ages and not sources:
            born = totals.of if flow.people is None else summed
            flow = flow._replace(rate=product(NEWBORN, born(flow.rate, [AGE_AXIS])))
        flows += [flow._replace(source=source) for source in sources or [None]]
    for name in scheme.compartments if ages else ():
        flows.append(Flow(f"ageing in {name}", None, name, name, AGEING, None, ages=True))
    return scheme._replace(flows=tuple(flows)), tuple(counted)


def _declared(scheme: Scheme) -> list[tuple[Flow, tuple[str, ...]]]:
    """Each flow with its source. One by count comes once, with all the stages that it leaves."""
    chains, found = {stages[0]: stages for _, stages in scheme.stages}, []
    for flow in scheme.flows:
        if not flow.source or flow.people is None:
            found.append((flow, (flow.source,) if flow.source else ()))
        elif flow.source in chains:
            found.append((flow, chains[flow.source]))
    return found
