"""Which compartments count as infected, and how they group, read from a model's flows."""

from collections.abc import Iterable
from typing import NamedTuple

from ..common.errors import InputError
from ..expressions import expression
from .flow import Flow
from .stages import Scheme

Names = tuple[str, ...]
Links = list[tuple[str | None, ...]]


class InfectedStates(NamedTuple):
    infected: Names
    # Those that new infections come from.
    susceptible: Names
    # Those that only an infection leads to, the infected included.
    affected: Names
    # Groups that nobody moves between, such as hosts and vectors.
    species: tuple[Names, ...]
    # Groups of the infected that each keep up a chain of infection among themselves.
    strains: tuple[Names, ...]


def infectious(flow: Flow, compartments: Iterable[str]) -> set[str]:
    """The compartments that drive a flow. One that it only divides by is a head count."""
    return expression.drivers(flow.contact or flow.rate) & {*compartments} - {flow.source}


def transmissions_of(scheme: Scheme) -> list[Flow]:
    """The flows with a `contact`, and those that do the same by their rate alone."""
    names = scheme.compartments
    driven = [flow for flow in scheme.flows if flow.target and infectious(flow, names)]
    found = [flow for flow in driven if flow.contact] or [flow for flow in driven if flow.source]
    # A vector or a reservoir: a flow that needs the infected, and leads to what infects.
    others = [f for f in driven if expression.vanishes_without(f.rate, infectious(f, names))]
    plain = set(scheme.flows).difference(found, others)
    others = [flow for flow in others if not flow.contact and flow not in found]
    steps: Links = [(flow.source, flow.target) for flow in scheme.flows if flow in plain]
    links = steps + [(name, f.target) for f in found + others for name in infectious(f, names)]
    after = _reached({flow.target for flow in found}, links)
    drivers = {name for flow in found for name in infectious(flow, names)}
    before = _reached(drivers, [link[::-1] for link in links])
    return found + [
        flow
        for flow in others
        if flow.target in before
        and infectious(flow, names) & after
        and flow.source not in after & before
    ]


def infected_states(scheme: Scheme, declared: Iterable[str]) -> InfectedStates:
    """The infected lie on a path from a new infection to being infectious, unless `declared`."""
    names, transmissions = scheme.compartments, transmissions_of(scheme)
    plain = set(scheme.flows).difference(transmissions)
    steps: Links = [(flow.source, flow.target) for flow in scheme.flows if flow in plain]
    chains: Links = [(x, flow.target) for flow in transmissions for x in infectious(flow, names)]
    after = _reached({flow.target for flow in transmissions}, steps)
    before = _reached({driver for driver, _ in chains}, [step[::-1] for step in steps])
    infected = {stage for name in declared for stage in scheme.states_of(name)} or after & before
    sources = {flow.source for flow in scheme.flows if flow.target in infected} - infected - {None}
    if not (infected and sources):
        raise InputError(
            "the model has no infection to reproduce: no flow with a `contact` leads to being "
            'infectious. If it has, name the compartments in the model: infected = ["E", "I"]'
        )
    unaffected = _reached(sources, [step for step in steps if step[1] not in infected])
    affected = _reached(infected, steps) - unaffected

    def ordered(group: set) -> Names:
        return tuple(name for name in names if name in group)

    moves: Links = [(f.source, f.target) for f in scheme.flows if f.source and f.target]
    moves += [move[::-1] for move in moves]
    links = [link for link in steps + chains if infected >= set(link)]
    onward = {x: _reached({end for start, end in links if start == x}, links) for x in infected}
    cycles = (ordered({y for y in onward[x] if x in onward[y]}) for x in ordered(infected))
    return InfectedStates(
        ordered(infected),
        ordered(sources),
        ordered(affected),
        tuple(dict.fromkeys(ordered(_reached({name}, moves)) for name in ordered(sources))),
        tuple(dict.fromkeys(filter(None, cycles))) or (ordered(infected),),
    )


def _reached(start: set, steps: Links) -> set:
    onward: dict[str | None, list] = {}
    for origin, end in steps:
        onward.setdefault(origin, []).append(end)
    reached, frontier = set(start), set(start)
    while frontier:
        frontier = {end for origin in frontier for end in onward.get(origin, ())} - reached - {None}
        reached |= frontier
    return reached
