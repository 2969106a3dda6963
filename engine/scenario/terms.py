"""A model's flows and equations as text: as declared, with an index for each axis, or expanded."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from ..common.errors import InputError
from ..expressions.expression import Call, Expression
from ..expressions.syntax import is_bracket, labels_in, name_and_labels, parse, text
from ..schema.model import FlowSpec
from .axes import Levels
from .indexing import Indexer
from .routes import End, Ends

if TYPE_CHECKING:
    from .model import Model


class Side(NamedTuple):
    """An end of a flow. Its `text` stands in the flow, and the rest in an equation."""

    text: str
    equation: str
    before: str = ""
    after: str = ""


class Term(NamedTuple):
    """One flow. It has a `rate`, or so many `people` a day."""

    name: str
    source: Side | None
    target: Side | None
    rate: str | None
    people: str | None
    contact: str | None
    noise: str | None

    @property
    def flux(self) -> str:
        """People a day, when well mixed."""
        if self.people is not None:
            return _factor(self.people)
        flux = _factor(self.rate) + (f" * {self.source.text}" if self.source else "")
        return flux + (f" * {_factor(self.contact)} / N" if self.contact else "")


class Terms(NamedTuple):
    # The left-hand sides.
    equations: list[str]
    flows: list[Term]
    has_a_row_each: bool = False

    def flow_rows(self) -> list[tuple[str, str, str]]:
        rows = []
        for flow in self.flows:
            source = flow.source.text if flow.source else "(birth)"
            target = flow.target.text if flow.target else "(death)"
            parts = {"rate": flow.rate, "count": flow.people}
            parts |= {"contact": flow.contact, "noise": flow.noise}
            law = ", ".join(f"{key} {part}" for key, part in parts.items() if part is not None)
            rows.append((f"{source} → {target}", law, flow.name))
        return rows

    def equation_rows(self) -> list[tuple[str, str]]:
        """Gains come before losses."""
        by_equation: dict[str, list[str]] = {name: [] for name in self.equations}
        for sign, end in (("+", "target"), ("-", "source")):
            for flow in self.flows:
                if side := getattr(flow, end):
                    term = f"{sign} {side.before}{flow.flux}{side.after}"
                    by_equation[side.equation].append(term)
        rows = []
        for name, terms in by_equation.items():
            first, *others = terms if self.has_a_row_each and terms else [" ".join(terms)]
            rows.append((f"{name}'", f"= {first.removeprefix('+ ') or '0'}"))
            rows += [("", term) for term in others]
        return rows


def declared_terms(model: "Model") -> Terms:
    """In the words of the model file."""

    def side(end: str | None) -> Side | None:
        if end is None:
            return None
        name = name_and_labels(end)[0]
        return Side(end, name, after=f" (in {end})" * (end != name))

    flows = []
    for flow in model.spec.flows:
        parts = flow.rate, flow.count, flow.contact, flow.noise
        texts = [None if part is None else str(part) for part in parts]
        flows.append(Term(flow.name or "", side(flow.source), side(flow.target), *texts))
    return Terms(list(model.compartments), flows)


def expanded_terms(model: "Model") -> Terms:
    """An axis with contacts stays an index, since each compartment is an array over it."""
    if model.foreign_levels:
        raise InputError(
            f"{model.name} names {model.foreign_levels[0]!r}, a level that only a scenario gives, "
            "so it cannot be expanded alone"
        )
    expansion = model.expansion()
    flows = []
    for flow in expansion.flows:
        source, target = (Side(end, end) if end else None for end in (flow.source, flow.target))
        rate = flow.rate if flow.people is None else None
        parts = rate, flow.people, flow.contact, flow.noise
        texts = [None if part is None else text(part) for part in parts]
        flows.append(Term(flow.name or "", source, target, *texts))
    shared = [flow.quota for flow in expansion.flows]
    for place, flow in enumerate(expansion.flows):
        if flow.people is not None and shared.count(flow.quota) > 1:
            flows[place] = flows[place]._replace(people=f"its share of {flows[place].people}")
    names = [name for members in expansion.members.values() for name in members]
    return Terms(names, flows, has_a_row_each=bool(model.spec.axes))


def indexed_terms(model: "Model") -> Terms:
    expansion = model.expansion()
    indexer = expansion.indexer
    names = [_indexed(name, _axes_of(name, indexer), {}) for name in model.compartments]
    pairs = zip(model.spec.flows, expansion.ends, strict=True)
    flows = [_indexed_term(model, flow, ends, indexer) for flow, ends in pairs]
    return Terms(names, flows, has_a_row_each=True)


def _indexed_term(model: "Model", flow: FlowSpec, ends: Ends, indexer: Indexer) -> Term:
    axes = indexer.axes
    source, target = (end.levels | end.cells for end in (ends.source, ends.target))
    # A level that one end picks and the other keeps is the flow's.
    levels = source | {x: level for x, level in target.items() if x not in ends.source.axes}
    for axis in ends.caught:
        levels.pop(axis, None)
    entered = levels | target
    free = [
        x for x in axes.ordered([*ends.source.axes, *ends.caught, *axes.cells]) if x not in levels
    ]

    def side(end: End, at: Levels) -> Side | None:
        if end.compartment is None:
            return None
        own = _axes_of(end.compartment, indexer)
        summed = [axis for axis in free if axis not in own or axis in at]
        only = ", ".join(f"{axis} = {at[axis]}" for axis in own if axis in at)
        return Side(
            text=_indexed(end.compartment, own, at),
            equation=_indexed(end.compartment, own, {}),
            before="".join(f"Σ_{axis} " for axis in summed),
            after=f"   if {only}" * bool(only),
        )

    def written(given: object, at: Levels, people: Levels) -> str | None:
        if given is None:
            return None
        return text(_with_indices(parse(str(given)), at, people, model, indexer))

    # The infectors have levels of their own, but for those that they pass on.
    passed_on = {x: entered.get(x, x) for x in ends.target.axes if axes[x].is_transmitted}
    of_infectors = {axis: f"{axis}′" for axis in axes} | passed_on
    contact = written(flow.contact, of_infectors, of_infectors)
    if contact:
        sums = "".join(f"Σ_{axis}′ " for axis in axes if f"{axis}′" in contact)
        contact = sums + _factor(contact) if sums else contact
    return Term(
        name=flow.name or "",
        source=side(ends.source, source),
        target=side(ends.target, entered),
        rate=written(flow.rate, levels, {}),
        people=written(flow.count, levels, {}),
        contact=contact,
        noise=written(flow.noise, levels, {}),
    )


def _with_indices(
    tree: Expression, values: Levels, people: Levels, model: "Model", indexer: Indexer
) -> Expression:
    """Parameters are at `values`. Compartments are at `people`, and in total over other axes."""
    if isinstance(tree, str) and tree in model.compartments:
        return _indexed(tree, [x for x in _axes_of(tree, indexer) if x in people], people)
    if isinstance(tree, str):
        return _indexed(
            tree, indexer.axes.ordered(indexer.value_axes.varying.get(tree, ())), values
        )
    if not isinstance(tree, Call):
        return tree
    if is_bracket(tree):
        picked = indexer.axes.picked(labels_in(tree.function))
        if tree.arguments[0] not in (*model.compartments, *model.parameters):
            return tree
        return _with_indices(tree.arguments[0], values | picked, people | picked, model, indexer)
    parts = (_with_indices(part, values, people, model, indexer) for part in tree.arguments)
    return Call(tree.function, tuple(parts))


def _axes_of(compartment: str, indexer: Indexer) -> tuple[str, ...]:
    return indexer.axes.ordered([*indexer.axes.of_compartment(compartment), *indexer.axes.cells])


def _indexed(name: str, axes: Iterable[str], levels: Levels) -> str:
    """An axis without a level stands as its own index."""
    indices = ", ".join(levels.get(axis, axis) for axis in axes)
    return f"{name}[{indices}]" if indices else name


def _factor(part: object) -> str:
    """In parentheses, if it is a sum."""
    outside = str(part)
    innermost = r"\([^()]*\)|\[[^\[\]]*\]"
    while re.search(innermost, outside):
        outside = re.sub(innermost, "x", outside)
    return f"({part})" if re.search("[-+<>]", outside) else str(part)
