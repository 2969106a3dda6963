"""Which compartments count as infected, read from a model's flows."""

from collections.abc import Iterable
from typing import NamedTuple

from ..common.errors import InputError
from . import expression
from .model import Flow
from .stages import Scheme


class InfectedStates(NamedTuple):
    infected: tuple[str, ...]
    # Those that new infections come from.
    susceptible: tuple[str, ...]
    # Those that only an infection leads to, the infected included.
    affected: tuple[str, ...]


def infected_states(scheme: Scheme, declared: Iterable[str]) -> InfectedStates:
    """The infected lie on a path from a new infection to being infectious, unless `declared`."""
    names = scheme.compartments

    def infectious(flow: Flow) -> set[str]:
        return expression.names(flow.contact or flow.rate) & {*names} - {flow.source}

    transmissions = [flow for flow in scheme.flows if flow.contact and infectious(flow)]
    transmissions = transmissions or [
        f for f in scheme.flows if f.source and f.target and infectious(f)
    ]
    steps = [(f.source, f.target) for f in scheme.flows if f not in transmissions]
    after = _reached({flow.target for flow in transmissions}, steps)
    before = _reached(set().union(*map(infectious, transmissions)), [step[::-1] for step in steps])
    infected = {stage for name in declared for stage in dict(scheme.stages)[name]} or after & before
    sources = {flow.source for flow in scheme.flows if flow.target in infected} - infected - {None}
    if not (infected and sources):
        raise InputError(
            "the model has no infection to reproduce: no flow with a `contact` leads to being "
            'infectious. If it has, name the compartments in the model: infected = ["E", "I"]'
        )
    unaffected = _reached(sources, [step for step in steps if step[1] not in infected])
    affected = _reached(infected, steps) - unaffected
    return InfectedStates(
        *(tuple(name for name in names if name in group) for group in (infected, sources, affected))
    )


def _reached(start: set, steps: list[tuple[str | None, ...]]) -> set:
    reached = set(start)
    while more := {end for origin, end in steps if origin in reached} - reached - {None}:
        reached |= more
    return reached
