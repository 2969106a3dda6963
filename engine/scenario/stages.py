"""Erlang stages: a compartment as a chain of equal ones, for a stay that is less spread out."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

from ..common.errors import InputError
from ..expressions import expression
from ..expressions.expression import Expression, product, total
from .flow import Flow

if TYPE_CHECKING:
    from .model import Model

Names = tuple[str, ...]


class Scheme(NamedTuple):
    """A model's compartments and flows as they are computed."""

    # By declared compartment: its *members*, one for each combination of levels.
    members: tuple[tuple[str, Names], ...]
    # By member: its stages. People enter, and start in, the first.
    stages: tuple[tuple[str, Names], ...]
    flows: tuple[Flow, ...]
    closed: bool

    @property
    def compartments(self) -> Names:
        return tuple(stage for _, stages in self.stages for stage in stages)

    def states_of(self, compartment: str) -> Names:
        """Of a declared one: every stage at every level."""
        stages = dict(self.stages)
        return tuple(x for member in dict(self.members)[compartment] for x in stages[member])

    def written_out(self, tree: Expression) -> Expression:
        """`tree` with each member as the sum of its stages."""
        return _written_out(tree, dict(self.stages))


def as_declared(model: "Model") -> Scheme:
    """Without levels or stages."""
    return staged({name: (name,) for name in model.compartments}, model.flows, model.closed, {})


def staged(
    members: Mapping[str, Names], flows: Iterable[Flow], closed: bool, counts: Mapping[str, int]
) -> Scheme:
    """The flows that end a stay do so from its last stage, and keep its mean and their odds.

    Deaths, contacts, counts and changes of level do not wait for that, and act on every stage.
    """
    stages = {
        member: _chain(member, counts.get(name, 1))
        for name, own in members.items()
        for member in own
    }
    has_stages = any(len(chain) > 1 for chain in stages.values())
    computed = []
    endings: dict[str, list[Expression]] = {member: [] for member in stages}
    for flow in flows:
        if has_stages:
            flow = flow.rewritten(lambda tree: _written_out(tree, stages))
        legs = legs_between(flow.source, flow.target, flow.keeps_stage, stages)
        ends_a_stay = flow.target and not (flow.contact or flow.keeps_stage) and flow.people is None
        if flow.source and ends_a_stay and len(legs) > 1:
            if flow.noise is not None:
                raise InputError(
                    f"{flow.label}: [stages] divide the stay that it ends, so it takes no `noise`"
                )
            endings[flow.source].append(flow.rate)
            flow = flow._replace(rate=product(float(len(legs)), flow.rate))
            legs = legs[-1:]
        computed += [flow._replace(source=source, target=target) for source, target in legs]
    for name, own in members.items():
        if counts.get(name, 1) > 1 and not any(endings[member] for member in own):
            raise InputError(
                f"stages.{name}: no flow leads from {name} to another compartment without a "
                "contact, so there is no stay to divide"
            )
    for member, chain in stages.items():
        rate = product(float(len(chain)), total(endings[member]))
        for source, target in pairwise(chain):
            computed.append(Flow(f"flow {source} → {target}", None, source, target, rate))
    return Scheme(tuple(members.items()), tuple(stages.items()), tuple(computed), closed)


def legs_between(
    source: str | None, target: str | None, keeps_stage: bool, stages: Mapping[str, Names]
) -> list[tuple[str | None, str | None]]:
    """From each stage of one member to the first of another, or to the same stage of it."""
    if source and target and keeps_stage:
        return list(zip(stages[source], stages[target], strict=True))
    entry = target and stages[target][0]
    return [(stage, entry) for stage in (stages[source] if source else [None])]


def _chain(member: str, count: int) -> Names:
    if count == 1:
        return (member,)
    return tuple(f"{member}[{stage + 1}]" for stage in range(count))


def _written_out(tree: Expression, stages: Mapping[str, Names]) -> Expression:
    return expression.substitute(tree, lambda name: total(list(stages.get(name, [name]))))
