"""A model with its axes written out: a compartment and a flow for each combination of levels."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

from ..common.errors import InputError, located
from ..expressions.expression import Call, Expression, product, summed
from .axes import Axes, Levels, restricted
from .flow import FLUX, Flow
from .indexing import At, Indexer
from .routes import Ends, Route
from .value_axes import Naming, ValueAxes

if TYPE_CHECKING:
    from .model import Model

# Compiling takes time in proportion to these.
MAX_COMPARTMENTS, MAX_FLOWS = 2_000, 10_000


class Expansion(NamedTuple):
    indexer: Indexer
    # By declared compartment: its name at each combination of levels.
    members: dict[str, tuple[str, ...]]
    # By declared flow.
    ends: tuple[Ends, ...]
    flows: tuple[Flow, ...]
    warnings: tuple[str, ...]


def expand(model: "Model", axes: Axes, namings: Mapping[str, Naming]) -> Expansion:
    """`namings` say, by parameter, what gives it values."""
    size = sum(axes.size(axes.of_compartment(name)) for name in model.compartments)
    if size > MAX_COMPARTMENTS:
        raise InputError(
            f"the axes make {size:,} compartments; the limit is {MAX_COMPARTMENTS:,}. "
            "Give an axis `of`, so that fewer compartments have it."
        )
    every_ends = []
    for flow, spec in zip(model.flows, model.spec.flows, strict=True):
        with located(flow.label):
            every_ends.append(Ends.of(spec.source, spec.target, bool(flow.contact), axes))
    count = sum(ends.route_count for ends in every_ends)
    if axes.unrolled and count > MAX_FLOWS:
        raise InputError(f"the axes make {count:,} flows; the limit is {MAX_FLOWS:,}")

    flow_axes = _axes_of_named_flows(model, every_ends)
    indexer = Indexer(model, axes, ValueAxes.of(axes, namings), flow_axes)
    flows: list[Flow] = []
    warnings = []
    # The routes of one flow share a count, unless it differs between their levels.
    counts: dict[tuple[int, Expression], int] = {}
    for flow, ends in zip(model.flows, every_ends, strict=True):
        with located(flow.label):
            for own in _at_each_level(flow, ends, indexer):
                if own.people is not None:
                    number = counts.setdefault((flow.declared, own.people), len(counts))
                    own = own._replace(quota=number)
                flows.append(own)
        warnings += _reinfection_warnings(flow, ends)
    members = {name: tuple(indexer.members(name)) for name in model.compartments}
    return Expansion(indexer, members, tuple(every_ends), tuple(flows), tuple(warnings))


def arrival_of(ends: Ends, indexer: Indexer) -> Expression | None:
    """Of a flow or a pulse that leads to other cells."""
    if not ends.moved_to:
        return None
    positions = [indexer.axes.positions[axis] for axis in ends.moved_to]
    return product(indexer.mask(ends.moved_to), summed(FLUX, positions))


def place_of(ends: Ends, route: Route, indexer: Indexer) -> Expression:
    """1 in the cells that it acts on. Those who are where it leads already stay out of it."""
    place = indexer.mask(ends.place)
    if route.source != route.target:
        return place
    return product(place, Call("-", (1.0, indexer.mask(ends.moved_to))))


def _axes_of_named_flows(model: "Model", every_ends: list[Ends]) -> dict[str, frozenset[str]]:
    """The unrolled axes that each flow of that name has, at one end or the other."""
    by_name: dict[str, frozenset[str]] = {}
    for flow, ends in zip(model.flows, every_ends, strict=True):
        own = frozenset([*ends.source.axes, *ends.target.axes])
        if flow.name:
            by_name[flow.name] = own & by_name.get(flow.name, own)
    return by_name


def _at_each_level(flow: Flow, ends: Ends, indexer: Indexer) -> list[Flow]:
    axes = indexer.axes
    places = {axis for axis in axes.cells if axes[axis].is_place}
    crossed = ends.crossed
    undecided = ends.undecided
    if not flow.source:
        undecided += [x for x in axes.cells if x not in places and x not in ends.place]
        # Who is born into one zone or age may be born of people in any.
        crossed |= places.intersection(ends.place)
        places -= ends.place.keys()
    ends.require_decided(undecided)
    if flow.people is not None:
        shared = [axis for axis in ends.source.axes if axis not in ends.source.levels]
        if indexer.open_axes(flow.people, {}):
            shared += axes.cells
        indexer.require_own_values(flow.people, shared, "its count")
    if flow.contact:
        _require_infectors(flow.contact, ends, indexer)

    flows = []
    contacts: dict[tuple[str, ...], Expression] = {}
    for route in ends.routes():
        levels = route.left | route.entered
        own_levels = {axis: level for axis, level in levels.items() if axis not in crossed}
        at = At(values=own_levels, people={}, cells=frozenset(places), crossed=crossed)
        own = flow._replace(contact=None).rewritten(lambda tree, at=at: indexer.rate(tree, at))
        if flow.contact:
            caught = _transmitted(route.entered, axes)
            key = tuple(caught.values())
            if key not in contacts:
                contacts[key] = indexer.contact(flow.contact, caught)
            own = own._replace(contact=contacts[key])
        place = place_of(ends, route, indexer)
        if place != 1 and flow.people is None:
            own = own._replace(rate=product(place, own.rate))
        flows.append(
            own._replace(
                label=_label(flow, route),
                source=route.source,
                target=route.target,
                levels=tuple((levels | ends.place | ends.moved_to).items()),
                arrival=arrival_of(ends, indexer),
                keeps_stage=flow.source == flow.target,
                place=place,
            )
        )
    return flows


def _transmitted(levels: Levels, axes: Axes) -> Levels:
    return restricted(levels, [axis for axis in levels if axes[axis].is_transmitted])


def _require_infectors(contact: Expression, ends: Ends, indexer: Indexer) -> None:
    """Whoever has no level to pass on would count for each, and so several times over."""
    for axis in ends.target.axes:
        if not indexer.axes[axis].is_transmitted or axis in ends.target.levels:
            continue
        lacking = indexer.lacking_axis(contact, axis)
        if lacking:
            first = {axis: indexer.axes[axis].levels[0]}
            example = indexer.axes.name_at(ends.target.compartment or "", first)
            raise InputError(
                f"{lacking[0]} in its contact has no {axis} to pass on. List it under "
                f'axes.{axis}.of, or give it a flow of its own with to = "{example}"'
            )


def _label(flow: Flow, route: Route) -> str:
    if (route.source, route.target) == (flow.source, flow.target):
        return flow.label
    return label_of(flow.name, route.source, route.target)


def label_of(name: str | None, source: str | None, target: str | None) -> str:
    ends = f"{source or '(birth)'} → {target or '(death)'}"
    return f"flow {name} ({ends})" if name else f"flow {ends}"


def _reinfection_warnings(flow: Flow, ends: Ends) -> list[str]:
    axes = ends.axes
    picked = {*ends.source.levels, *ends.target.levels}
    kept = [axis for axis in ends.target.axes if axis in ends.source.axes and axis not in picked]
    warnings = []
    for axis in kept:
        if flow.contact and axes[axis].is_transmitted:
            example = axes.name_at(flow.source or "", {axis: axes[axis].levels[0]})
            warnings.append(
                f"{flow.label} keeps its {axis}, so people catch only the one that they had. For "
                f'them to catch any, write a flow for each, as with from = "{example}".'
            )
    return warnings
