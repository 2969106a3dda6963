"""Whether a model can run on a network in exact continuous time."""

from graphlib import CycleError, TopologicalSorter

from ...kernels.individual.network_exact import NaturalHistory
from ..common.errors import InputError
from ..expressions import expression
from ..problem.compartmental import Problem
from .monte_carlo import states_of


def natural_history_of(problem: Problem) -> NaturalHistory | None:
    """The course of the illness for exact dynamics, or None for stepped ones."""
    spec, scheme = problem.spec.network, problem.dynamics.scheme
    obstacle = 'dynamics = "stepped"' if spec.dynamics == "stepped" else _obstacle(problem)
    if obstacle and (spec.dynamics == "exact" or spec.fixed_stays):
        needs = "fixed_stays needs exact dynamics, which" if spec.fixed_stays else "exact dynamics"
        fix = " Many [stages] come close to a fixed stay." if spec.fixed_stays else ""
        raise InputError(f"network: {needs} cannot honour {obstacle}.{fix}")
    if obstacle:
        return None
    susceptible = next(flow.source for flow in scheme.flows if flow.contact)
    if scheme.compartments.index(susceptible or "") in states_of(problem, spec.fixed_stays):
        raise InputError(
            f"network.fixed_stays: the stay in {susceptible} ends by infection, so it is not fixed"
        )
    order = tuple(
        scheme.compartments.index(name) for name in _order(problem) if name != susceptible
    )
    return NaturalHistory(
        scheme.compartments.index(susceptible or ""), order, states_of(problem, spec.fixed_stays)
    )


def _order(problem: Problem) -> list[str]:
    scheme = problem.dynamics.scheme
    earlier = {
        name: [f.source or "" for f in scheme.flows if f.target == name]
        for name in scheme.compartments
    }
    return list(TopologicalSorter(earlier).static_order())


def _obstacle(problem: Problem) -> str:
    """What keeps the model from exact dynamics, if anything does."""
    dynamics = problem.dynamics
    flows, moving = dynamics.scheme.flows, {*dynamics.scheme.compartments, "t"}
    if dynamics.timeline.formulas:
        return "schedules and triggers"
    if dynamics.timeline.jumps:
        return "a rate that jumps in time"
    try:
        _order(problem)
    except CycleError as error:
        return f"the cycle {' → '.join(error.args[1])}"
    infections = [flow for flow in flows if flow.contact]
    if not infections:
        return "a model without a `contact`"
    first = infections[0]
    for flow in flows:
        if expression.names(flow.rate) & moving or "t" in expression.names(flow.contact or 0.0):
            return f"{flow.label}, whose rate changes during the run"
        if bool(flow.contact) != (flow.source == first.source) or flow.target == first.source:
            return (
                f"{flow.label}, as it needs one susceptible compartment that only infection changes"
            )
    for flow in infections:
        if expression.names(flow.contact or 0.0) & {first.source, "N"}:
            return f"{flow.label}, in which the susceptible are infectious"
    # Which flow infected a node is drawn from the rates alone, and not from who infected it.
    alike = len({(flow.target, flow.name, flow.tallies) for flow in infections}) == 1
    if not alike and len({flow.contact for flow in infections}) > 1:
        return "infections that differ both in their contact and in their outcome"
    return ""
