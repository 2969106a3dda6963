"""Erlang stages: a compartment as a chain of equal ones, for a stay that is less spread out."""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

from ..common.errors import InputError
from . import expression
from .expression import Expression, product, total
from .model import Flow, Model


class Scheme(NamedTuple):
    """A model's compartments and flows as they are computed."""

    # The stages of each declared compartment. People enter, and start in, the first.
    stages: tuple[tuple[str, tuple[str, ...]], ...]
    flows: tuple[Flow, ...]
    closed: bool

    @property
    def compartments(self) -> tuple[str, ...]:
        return tuple(stage for _, stages in self.stages for stage in stages)

    def written_out(self, tree: Expression) -> Expression:
        """`tree` with each declared compartment as the sum of its stages."""
        stages = dict(self.stages)
        return expression.substitute(tree, lambda name: total(list(stages.get(name, [name]))))


def staged(model: Model, counts: Mapping[str, int]) -> Scheme:
    """The flows that end a stay do so from its last stage, and keep its mean and their odds.

    Deaths, contacts and counts do not wait for a stay to end, so they act on every stage.
    """
    stages = {
        name: (name,)
        if counts.get(name, 1) == 1
        else tuple(f"{name}[{k + 1}]" for k in range(counts[name]))
        for name in model.compartments
    }
    scheme = Scheme(tuple(stages.items()), (), model.closed)
    flows, endings = [], {name: [] for name in stages}
    for flow in model.flows:
        flow = flow._replace(
            target=flow.target and stages[flow.target][0],
            rate=scheme.written_out(flow.rate),
            contact=flow.contact and scheme.written_out(flow.contact),
            people=flow.people and scheme.written_out(flow.people),
        )
        chain = stages[flow.source] if flow.source else (None,)
        if (
            flow.source
            and len(chain) > 1
            and flow.target
            and not flow.contact
            and flow.people is None
        ):
            endings[flow.source].append(flow.rate)
            flows.append(
                flow._replace(source=chain[-1], rate=product(float(len(chain)), flow.rate))
            )
        else:
            flows += [flow._replace(source=stage) for stage in chain]
    for name, chain in stages.items():
        if len(chain) > 1 and not endings[name]:
            raise InputError(
                f"stages.{name}: no flow leads from {name} to another compartment without a "
                "contact, so there is no stay to divide"
            )
        for source, target in pairwise(chain):
            rate = product(float(len(chain)), total(endings[name]))
            flows.append(Flow(f"flow {source} → {target}", None, source, target, rate, None))
    return scheme._replace(flows=tuple(flows))
