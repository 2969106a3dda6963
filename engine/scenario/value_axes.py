"""The axes along which each parameter has values of its own."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from ..common.errors import located
from ..expressions.expression import Call, Expression
from ..expressions.syntax import is_bracket, labels_in
from ..schema.section import flatten
from .axes import OTHERS, Axes

ByName = Mapping[str, frozenset[str]]


class Naming(NamedTuple):
    """All that gives one parameter a value."""

    # The model's own, and the scenario's: numbers, texts or tables.
    values: tuple[Any, ...] = ()
    # The ends of keys such as `beta.new`: in sweeps and fits; and in schedules and triggers.
    varied: tuple[str, ...] = ()
    changed: tuple[str, ...] = ()
    # Whether a sweep, schedule or trigger sets it for all levels at once.
    is_set_as_a_whole: bool = False
    # Axes along which a column or a plan gives it every value.
    complete: tuple[str, ...] = ()
    # Its definition and its schedules' expressions.
    reads: tuple[Expression, ...] = ()


class ValueAxes(NamedTuple):
    """By parameter."""

    varying: ByName
    # Those along which it is one number for all together, though some levels are named.
    partly_named: ByName

    @classmethod
    def of(cls, axes: Axes, namings: Mapping[str, Naming]) -> "ValueAxes":
        varying, complete = {}, {}
        for name, naming in namings.items():
            with located(f"parameters.{name}"):
                varying[name], complete[name] = _own_axes(axes, naming)
        has_grown = True
        while has_grown:
            before = dict(varying), dict(complete)
            for name, naming in namings.items():
                for tree in naming.reads:
                    with located(f"parameters.{name}"):
                        varying[name] |= axes_in(tree, axes, varying)
                        complete[name] |= axes_in(tree, axes, complete)
            has_grown = before != (varying, complete)
        return cls(varying, {name: varying[name] - complete[name] for name in namings})


def axes_in(tree: Expression, axes: Axes, by_name: ByName) -> frozenset[str]:
    """Those of any name in `tree`, unless a bracket picks their level."""
    if not isinstance(tree, Call):
        return by_name.get(tree, frozenset()) if isinstance(tree, str) else frozenset()
    inner = frozenset().union(*(axes_in(part, axes, by_name) for part in tree.arguments))
    if is_bracket(tree):
        return inner.difference(axes.picked(labels_in(tree.function)))
    return inner


def paths_in(value: Any) -> list[str]:
    """Those that a table of values names."""
    if not isinstance(value, dict):
        return []
    return [path for path in flatten(value, set()) if path != OTHERS]


def _own_axes(axes: Axes, naming: Naming) -> tuple[frozenset[str], frozenset[str]]:
    """Those along which it varies, and those along which each level has a number of its own."""

    def named_by(paths: Iterable[str]) -> frozenset[str]:
        return frozenset(axis for path in paths for axis in axes.levels_in(path))

    complete = frozenset(naming.complete)
    listed = list(naming.varied)
    elsewhere = None
    for value in naming.values:
        if not isinstance(value, dict):
            complete = frozenset(naming.complete)
            listed = list(naming.varied)
            elsewhere = value
        elif OTHERS in value:
            complete |= named_by(paths_in(value))
        listed += paths_in(value)
    if axes.coverage(listed).all():
        complete |= named_by(listed)
    varying = complete | named_by([*listed, *naming.changed])
    # With 0 everywhere else, there is nothing to share out.
    if elsewhere == 0 and not naming.is_set_as_a_whole:
        return varying, varying
    return varying, complete
