"""How people move other than at a rate: in pulses, between zones, and in a queue by age."""

from collections.abc import Callable

import numpy as np

from ...kernels.compartmental.transfers import Queue
from ..common.errors import InputError, located, require_known
from ..expressions import expression
from ..expressions.expression import Expression, product
from ..population.strata import Strata
from ..scenario.axes import AGE, ZONE
from ..scenario.expansion import arrival_of, place_of
from ..scenario.indexing import Indexer
from ..scenario.routes import Ends
from ..scenario.scenario import Scenario
from ..scenario.stages import Scheme, legs_between
from ..schema.interventions import PulseSpec
from .dynamics import Movers, Pulse
from .flows import Leg


def pulse_of(key: str, spec: PulseSpec, scheme: Scheme, indexer: Indexer, is_masked: bool) -> Pulse:
    """Those who come from outside are divided over open levels as people are on day 0.

    `is_masked` says that an array under its `key` picks its zones and ages.
    """
    axes = indexer.axes
    stages = dict(scheme.stages)
    legs = []
    with located(key):
        ends = Ends.of(spec.source, spec.target, False, axes)
        undecided = ends.undecided
        ends.require_decided([x for x in undecided if spec.source or axes[x].is_transmitted])
        routes = ends.routes()
    keeps_stage = ends.source.compartment == ends.target.compartment
    for route in routes:
        place = place_of(ends, route, indexer)
        if is_masked:
            place = key if place == 1 else product(key, place)
        share = axes.share_of({axis: route.entered[axis] for axis in undecided})
        for source, target in legs_between(route.source, route.target, keeps_stage, stages):
            legs.append(Leg(source, target, (), place, arrival_of(ends, indexer), share))
    kind = "count" if spec.share is None else "share"
    return Pulse(key, tuple(leg for leg in legs if leg.share), kind)


def migration_of(
    scenario: Scenario,
    scheme: Scheme,
    indexer: Indexer,
    written_out: Callable[[Expression], Expression],
) -> tuple[Movers, ...]:
    model, tables = scenario.model, []
    for name, movers in scenario.spec.migration.items():
        groups = []
        for text in movers.drawn_to:
            with located(f"migration.{name}.drawn_to"):
                tree = model.resolve(text)
                if not expression.is_weighted_sum(tree, {*model.compartments, "N"}):
                    raise InputError(f"{text!r} is not a weighted sum of compartments")
                places = [x for x in (ZONE, AGE) if x in indexer.axes]
                tree = written_out(indexer.output(tree, {}, places, {}))
            groups.append((f"migration.{name}.drawn_to.{text}", tree))
        who = tuple(stage for one in movers.who for stage in scheme.states_of(one))
        tables.append(Movers(name, who, tuple(groups)))
    return tuple(tables)


def queues_of(scenario: Scenario, strata: Strata) -> dict[int, Queue]:
    """Groups that an order leaves out come last, together."""
    ages, found = scenario.spec.ages, {}
    if not (ages and ages.priority):
        return found
    flows = [x for x in scenario.model.flows if x.people is not None and x.source]
    groups, given = strata.labels["age"], ages.priority
    with located("ages.priority"):
        if not flows:
            raise InputError("it orders a flow by `count`, and the model has none")
        if isinstance(given, dict):
            require_known("flow by count", given, [x.name for x in flows if x.name])
        for flow in flows:
            order = given.get(flow.name or "", []) if isinstance(given, dict) else given
            require_known("age group", order, groups)
            for name in order:
                if order.count(name) > 1:
                    raise InputError(f"{name} is listed twice")
            if order:
                ranks = np.array([[*order, name].index(name) for name in groups])
                ahead, alongside = ranks < ranks[:, None], ranks == ranks[:, None]
                found[flow.declared] = Queue._make([ahead, alongside])
    return found
