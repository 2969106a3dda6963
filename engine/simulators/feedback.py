"""Which flows' rates read the state, and which flows change what they read."""

from ...kernels.stochastic.leaps import Feedback
from ..expressions import expression
from ..expressions.expression import product
from ..problem.dynamics import Dynamics


def feedback_of(dynamics: Dynamics) -> Feedback:
    """A compartment *drives* a flow whose rate reads it, other than to divide by it."""
    compartments, flows = dynamics.scheme.compartments, dynamics.scheme.flows
    amounts = {*compartments} if dynamics.steady_population else {*compartments, "N"}
    read, drivers = {}, {}
    for number, flow in enumerate(flows):
        tree = product(flow.rate, flow.contact) if flow.contact else flow.rate
        # Whom a contact meets is a share of N.
        names = expression.names(tree) | ({"N"} if flow.contact else set())
        if names & amounts:
            read[number] = names & amounts
            drivers[number] = expression.drivers(tree) & amounts

    # The end of a driver's stay must be drawn before what it drives.
    driving = set().union(*drivers.values())
    late = [number for number in read if flows[number].source not in driving]
    changed, self_limiting = set(), []
    for number in read:
        flow = flows[number]
        ends = {"N" if end is None else end for end in (flow.source, flow.target)}
        changed |= ends
        # In plain mass action, a new case can only raise the rate of infection.
        is_plain = not expression.names(flow.rate) & amounts
        is_plain = is_plain and expression.is_weighted_sum(flow.contact or 0.0, amounts)
        lowering = ends - {flow.target} if is_plain else ends
        if read[number] & lowering:
            self_limiting.append(number)
    has_early_readers = len(late) < len(read)

    filled_early = {
        flow.target for number, flow in enumerate(flows) if number not in late and not flow.arrival
    }
    awaited = filled_early & set().union(*(drivers[number] for number in late))
    return Feedback(
        dependent=tuple(read),
        late=tuple(late),
        needs_correction=has_early_readers or any(names & changed for names in read.values()),
        self_limiting=tuple(self_limiting),
        awaited=tuple(place for place, name in enumerate(compartments) if name in awaited),
    )
