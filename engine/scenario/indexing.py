"""An expression at given levels, with its brackets and its sums over levels written out."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

from ..common.errors import InputError
from ..expressions import expression
from ..expressions.expression import Call, Expression, product, summed, total
from ..expressions.syntax import GROUPED, ONES, is_bracket, labels_in
from .axes import Axes, Levels, restricted
from .value_axes import ValueAxes, axes_in

if TYPE_CHECKING:
    from .model import Model


class At(NamedTuple):
    """Where an expression is read."""

    # The levels of unrolled axes that parameters are taken at, and those of the people who count.
    values: Levels
    people: Levels
    # The axes of the cells over which people are not added up.
    cells: frozenset[str]
    # The levels of the cells that brackets have picked.
    picked: Levels = {}
    # The axes on which a flow's ends differ, so that it has no one level.
    crossed: frozenset[str] = frozenset()
    # By axis of the cells: the name of a matrix that adds people up in coarser groups.
    groups: Mapping[str, str] = {}


class _Weight(NamedTuple):
    """A factor or divisor of some people, which goes by their level."""

    operator: str
    tree: Expression
    at: At


def is_mask(name: str) -> bool:
    """Whether it names an array that is 1 in the cells of its bracket, and 0 elsewhere."""
    return name.startswith("[")


class Indexer:
    """Of one model. An *amount* counts people: a compartment, N, a named flow or its total."""

    def __init__(
        self,
        model: "Model",
        axes: Axes,
        value_axes: ValueAxes,
        flow_axes: Mapping[str, Iterable[str]],
    ) -> None:
        self.axes = axes
        self.value_axes = value_axes
        self._compartments = model.compartments
        by_compartment = {name: axes.of_compartment(name) for name in model.compartments}
        unrolled = {
            **by_compartment,
            **flow_axes,
            **{f"total_{name}": own for name, own in flow_axes.items()},
            "N": [x for x in axes.unrolled if all(x in own for own in by_compartment.values())],
        }
        self._amounts = {name: frozenset([*own, *axes.cells]) for name, own in unrolled.items()}

    def mask(self, levels: Levels) -> Expression:
        return self.axes.name_at("", levels) if levels else 1.0

    def unrolled_axes(self, parameter: str) -> tuple[str, ...]:
        varying = self.value_axes.varying.get(parameter, ())
        return tuple(axis for axis in self.axes.unrolled if axis in varying)

    def members(self, compartment: str, levels: Levels | None = None) -> list[str]:
        """Its names at each level, or at those that agree with the given ones."""
        combinations = self.axes.combinations(self.axes.of_compartment(compartment), levels)
        return [self.axes.name_at(compartment, own) for own in combinations]

    def rate(self, tree: Expression, at: At) -> Expression:
        """Parameters are at the flow's level. People are of every level, unless a bracket says."""
        if isinstance(tree, str) and tree in self._amounts:
            return self._over_cells(self._amount(tree, at), self._amounts[tree], at)
        if not isinstance(tree, Call):
            return self._value(tree, at) if isinstance(tree, str) else tree
        if is_bracket(tree):
            return self.rate(tree.arguments[0], self._within(tree, at))
        return Call(tree.function, tuple(self.rate(part, at) for part in tree.arguments))

    def value(self, tree: Expression, levels: Levels) -> Expression:
        """An expression of parameters, and perhaps of N."""
        return self.rate(tree, At(levels, {}, frozenset(self.axes.cells)))

    def contact(self, tree: Expression, transmitted: Levels) -> Expression:
        """The infectious of all levels, or of the `transmitted` ones, each with its own values."""
        return self._linear(tree, At(transmitted, transmitted, frozenset(self.axes.cells)), ())

    def can_be_summed(self, tree: Expression, over: Iterable[str]) -> bool:
        """Whether an output means something in total: a count of people, or a ratio of totals."""
        varying = axes_in(tree, self.axes, self.value_axes.varying).intersection(over)
        if not self.counts_people(tree):
            return not varying
        return varying <= (self._people_axes(tree) or frozenset())

    def counts_people(self, tree: Expression) -> bool:
        """Whether it is a weighted sum of amounts, so that it can be added up over any axis."""
        return expression.is_weighted_sum(tree, self._amounts.keys())

    def dims_of(self, tree: Expression) -> tuple[str, ...]:
        """Of an output: the axes that all its amounts have, and those that only its values have."""
        of_people = self._people_axes(tree)
        of_any_amount = axes_in(tree, self.axes, self._amounts)
        of_values = axes_in(tree, self.axes, self.value_axes.varying) - of_any_amount
        return self.axes.ordered(
            of_values.union(self.axes.cells if of_people is None else of_people)
        )

    def output(
        self, tree: Expression, levels: Levels, cells: Iterable[str], groups: Mapping[str, str]
    ) -> Expression:
        """At these `levels`, and in each of these `cells`. People are added up over other axes."""
        at = At(levels, levels, frozenset(cells), groups=groups)
        return self._of_totals(tree, at, adds_values=False)

    def overall(self, tree: Expression) -> Expression:
        """For all levels together. A part without amounts is added up over its own levels."""
        return self._of_totals(tree, At({}, {}, frozenset(self.axes.cells)), adds_values=True)

    def require_own_values(self, tree: Expression, among: Iterable[str], what: str) -> None:
        """Refuse one number for all levels together, if something names only some of them."""
        partly_named = self.value_axes.partly_named
        doubtful = axes_in(tree, self.axes, partly_named).intersection(among)
        if not doubtful:
            return
        axis = min(doubtful)
        name = min(x for x in expression.names(tree) if axis in partly_named.get(x, ()))
        table = ", ".join(f"{level} = …" for level in self.axes[axis].levels[:3])
        raise InputError(
            f"{what} stands for all levels of {axis} together, but {name} is set for some of "
            f"them. Give each its own, as in {name} = {{ {table} }}"
        )

    def _of_totals(self, tree: Expression, at: At, adds_values: bool) -> Expression:
        own_axes = self._people_axes(tree)
        if own_axes is None:
            return self._added_values(tree, at) if adds_values else self.rate(tree, at)
        at = at._replace(people=restricted(at.people, own_axes), cells=at.cells & own_axes)
        if self.counts_people(tree):
            return self._over_cells(self._linear(tree, at, ()), own_axes, at)
        assert isinstance(tree, Call)
        if is_bracket(tree):
            return self._of_totals(tree.arguments[0], self._within(tree, at), adds_values)
        parts = (self._of_totals(part, at, adds_values) for part in tree.arguments)
        return Call(tree.function, tuple(parts))

    def _added_values(self, tree: Expression, at: At) -> Expression:
        open_axes = self.open_axes(tree, at.values)
        self.require_own_values(tree, open_axes, expression.text(tree))
        combinations = self.axes.combinations(open_axes)
        return total([self.rate(tree, at._replace(values=at.values | x)) for x in combinations])

    def open_axes(self, tree: Expression, levels: Levels) -> list[str]:
        """The unrolled axes along which its parameters differ, and which `levels` leave open."""
        varying = axes_in(tree, self.axes, self.value_axes.varying)
        return [axis for axis in self.axes.unrolled if axis in varying and axis not in levels]

    def _linear(self, tree: Expression, at: At, weights: tuple[_Weight, ...]) -> Expression:
        """A weighted sum, cell by cell. `weights` wait for the people whose level they go by."""
        if isinstance(tree, str):
            return self._weighted(tree, at, weights)
        assert isinstance(tree, Call)
        function, parts = tree
        if is_bracket(tree):
            return self._linear(parts[0], self._within(tree, at), weights)
        if function not in ("*", "/"):
            return Call(function, tuple(self._linear(part, at, weights) for part in parts))
        has_people_first = bool(expression.names(parts[0]) & self._amounts.keys())
        people, factor = parts if has_people_first else parts[::-1]
        if self.open_axes(factor, {}):
            return self._linear(people, at, (*weights, _Weight(function, factor, at)))
        written = self._linear(people, at, weights), self.rate(factor, at)
        return Call(function, written if has_people_first else written[::-1])

    def _weighted(self, name: str, at: At, weights: tuple[_Weight, ...]) -> Expression:
        own_axes = self._amounts[name]
        weighed = {axis for weight in weights for axis in self.open_axes(weight.tree, {})}
        terms = []
        for levels in self.axes.combinations(weighed & own_axes, at.people):
            term = self._amount(name, at._replace(people=at.people | levels))
            for operator, tree, outer in reversed(weights):
                weight = self.rate(tree, outer._replace(values=outer.values | levels))
                term = Call("/", (term, weight)) if operator == "/" else product(weight, term)
            terms.append(term)
        return total(terms)

    def _amount(self, name: str, at: At) -> Expression:
        """Cell by cell, and 0 in the cells that a bracket leaves out."""
        levels = restricted(at.people, self._amounts[name])
        if name in self._compartments:
            people = total([*self.members(name, levels)])
        elif name == "N" and levels:
            people = total([x for own in self._compartments for x in self.members(own, levels)])
        else:
            people = self.axes.name_at(name, levels)
        return product(self.mask(at.picked), people) if at.picked else people

    def _over_cells(self, tree: Expression, own_axes: frozenset[str], at: At) -> Expression:
        kept = (at.cells & own_axes).difference(at.picked)
        positions = self.axes.positions
        tree = summed(tree, [position for name, position in positions.items() if name not in kept])
        for axis, membership in at.groups.items():
            if axis in kept:
                tree = Call(GROUPED, (product(tree, ONES), membership, float(positions[axis])))
        return tree

    def _value(self, name: str, at: At) -> Expression:
        varying = self.value_axes.varying.get(name, frozenset())
        unrolled = self.unrolled_axes(name)
        lacking = {axis for axis in unrolled if axis not in at.values}
        lacking |= (varying & at.crossed).difference(at.values, at.picked)
        if lacking:
            example = {axis: self.axes[axis].levels[-1] for axis in lacking}
            raise InputError(
                f"{name} differs by {' and '.join(self.axes.ordered(lacking))}, which has no one "
                f"level here. Pick one, as in {self.axes.name_at(name, example)}"
            )
        value = self.axes.name_at(name, restricted(at.values, unrolled))
        picked = restricted(at.picked, varying)
        if not picked:
            return value
        return summed(
            product(self.mask(picked), value), map(self.axes.positions.__getitem__, picked)
        )

    def _within(self, bracket: Call, at: At) -> At:
        (inner,) = bracket.arguments
        levels = self.axes.picked(labels_in(bracket.function))
        if expression.names(inner) & self._amounts.keys():
            present = axes_in(inner, self.axes, {**self._amounts, **self.value_axes.varying})
            require_axes(expression.text(inner), levels, present)
        unrolled, cells = self.axes.split(levels)
        return at._replace(
            values=at.values | unrolled, people=at.people | unrolled, picked=at.picked | cells
        )

    def _people_axes(self, tree: Expression) -> frozenset[str] | None:
        """Those that all its amounts have; of a ratio, the numerator's. None without amounts."""
        if not isinstance(tree, Call):
            return self._amounts.get(tree) if isinstance(tree, str) else None
        by_part = [own for own in map(self._people_axes, tree.arguments) if own is not None]
        if not by_part:
            return None
        if is_bracket(tree):
            return by_part[0].difference(self.axes.picked(labels_in(tree.function)))
        if tree.function == "/":
            return by_part[0]
        return frozenset.intersection(*by_part)

    def lacking_axis(self, tree: Expression, axis: str) -> list[str]:
        """The amounts in `tree` that have no level of this `axis`."""
        amounts = sorted(expression.names(tree) & self._amounts.keys())
        return [name for name in amounts if axis not in self._amounts[name]]


def require_axes(name: str, levels: Levels, present: Iterable[str]) -> None:
    """Refuse a bracket that picks a level which `name` does not have."""
    absent = [axis for axis in levels if axis not in present]
    if absent:
        raise InputError(
            f"{name} has no axis {absent[0]}, so it has no level {levels[absent[0]]!r}"
        )
