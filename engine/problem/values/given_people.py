"""From the starting values of a scenario, or its model's, to a `StartingState` and its numbers."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ...common.errors import InputError, located, require_known
from ...expressions import expression
from ...expressions.expression import Expression, product
from ...population.strata import Strata
from ...scenario.axes import Levels, agree, restricted
from ...scenario.indexing import Indexer, require_axes
from ...scenario.scenario import Scenario
from ...scenario.value_axes import axes_in
from .given_values import Varied, require_number
from .numbers import Numbers
from .starting_state import Remainder, Seed, StartingState, Term


class _Entry(NamedTuple):
    """People who start in one compartment."""

    term: Term
    # The unrolled levels that it names, and the axes along which it has a number for each level.
    levels: Levels
    own_axes: frozenset[str] = frozenset()


class GivenPeople:
    """`varied` are the keys of some places or levels, by the key of their whole compartment."""

    def __init__(
        self,
        scenario: Scenario,
        strata: Strata,
        indexer: Indexer,
        varied_keys: Sequence[str],
        varied: Mapping[str, list[Varied]],
        numbers: Numbers,
    ) -> None:
        self._scenario = scenario
        self._strata = strata
        self._axes = strata.axes
        self._indexer = indexer
        self._varied_keys = varied_keys
        self._varied = varied
        self._numbers = numbers

    def build(self) -> StartingState:
        """It adds its numbers to those that it was given."""
        spec, model = self._scenario.spec, self._scenario.model
        uses_the_models = not (
            spec.initial or any(x.startswith("initial.") for x in self._varied_keys)
        )
        seeds = {}
        named: dict[str, list[Levels]] = {}
        for name in model.compartments:
            key = f"initial.{name}"
            with located(f"the model's {key}" if uses_the_models else key):
                entries = self._model_shares(name) if uses_the_models else self._given_people(name)
                varied = [_Entry(Term(x.key), x.levels) for x in self._varied.get(key, ())]
                seeds[name] = self._seeds(name, entries, varied)
            named[name] = [entry.levels for entry in (*entries, *varied)]

        first = model.compartments[0]
        divided = [x for x in self._axes.of_compartment(first) if self._axes[x].shares]
        firsts = {x: self._axes[x].levels[0] for x in self._axes.of_compartment(first)}
        takers = [firsts | levels for levels in self._axes.combinations(divided)]
        return StartingState(
            seeds=tuple(seeds.items()),
            remainders=self._remainders(first, takers, divided),
            is_complete=any(agree(levels, taker) for levels in named[first] for taker in takers),
            axes=len(self._axes.cells),
            is_whole=spec.traits.is_random,
        )

    def _model_shares(self, name: str) -> list[_Entry]:
        given = self._scenario.model.spec.initial.get(name)
        if given is None:
            return []
        entries = []
        strata = self._strata
        for levels, share in strata.entries(given) if isinstance(given, dict) else [({}, given)]:
            key = self._axes.name_at(f"initial.{name}", levels) + ":share"
            unrolled, cells = self._axes.split(levels)
            if cells:
                # It is a share of all people, and they all start in these cells.
                within = strata.residents[strata.place(cells)].sum() / strata.residents.sum()
                if not within:
                    raise InputError(f"nobody lives in {self._axes.path_of(cells)}")
                share = share * strata.mask([cells]) / within
            self._numbers.shares[key] = share
            entries.append(_Entry(Term(key), unrolled))
        return entries

    def _given_people(self, name: str) -> list[_Entry]:
        key = f"initial.{name}"
        given = self._scenario.spec.initial.get(name)
        if key in self._varied_keys or isinstance(given, float | int):
            if isinstance(given, float | int):
                self._numbers.keyed[key] = given
            return [_Entry(Term(key), {})]
        if isinstance(given, dict):
            table = self._strata.entries(given)
        elif given is not None and self._strata.is_column(given):
            table = self._strata.column(given)
        else:
            table = [] if given is None else [({}, given)]

        entries = []
        by_levels: dict[str, list[tuple[Levels, Any]]] = {}
        for levels, people in table:
            if isinstance(people, str):
                entries.append(self._computed_people(key, levels, people))
                continue
            require_number(self._axes.path_of(levels), people)
            own_key = self._axes.name_at(key, self._axes.split(levels)[0])
            by_levels.setdefault(own_key, []).append((levels, people))
        for own_key, own in by_levels.items():
            if self._strata.labels:
                self._numbers.by_cell[own_key] = self._strata.filled(own, 0, people=True)
            else:
                self._numbers.keyed[own_key] = own[0][1]
            entries.append(_Entry(Term(own_key), self._axes.split(own[0][0])[0]))
        return entries

    def _computed_people(self, key: str, levels: Levels, text: str) -> _Entry:
        """A number for all places together is shared out by population, as a plain one is."""
        tree = self._parsed_start(text)
        value_axes = self._indexer.value_axes
        varying = axes_in(tree, self._axes, value_axes.varying)
        own_axes = varying - axes_in(tree, self._axes, value_axes.partly_named)
        if "N" in expression.names(tree):
            own_axes |= {*self._axes.cells}
        unrolled, cells = self._axes.split(levels)
        own_key = self._axes.name_at(key, levels)
        if self._strata.labels:
            residents = self._strata.residents
            pooled = tuple(
                x for a, x in self._axes.positions.items() if a not in {*own_axes, *cells}
            )
            # With nobody there, any share lets the check on starting values find the mistake.
            weights = residents + (residents.sum(pooled, keepdims=True) == 0)
            weights = self._strata.mask([cells]) * weights / weights.sum(pooled, keepdims=True)
            self._numbers.named[f"{own_key}:weights"] = weights
            tree = product(tree, f"{own_key}:weights")
        return _Entry(Term(f"{own_key}:computed", tree=tree), unrolled, own_axes)

    def _parsed_start(self, text: str) -> Expression:
        parameters = self._scenario.parameters
        zones = self._strata.zones
        try:
            tree = expression.parse(text)
            require_known("parameter", sorted(expression.names(tree)), [*parameters, "N"])
        except InputError as error:
            if zones and zones.headings:
                with located(f"it is no expression ({error}), and no column"):
                    zones.column(text)
            raise InputError(
                f"should be a number, or an expression of parameters: {error}"
            ) from None
        return tree

    def _seeds(self, name: str, entries: list[_Entry], varied: list[_Entry]) -> tuple[Seed, ...]:
        axes = self._axes
        own = axes.of_compartment(name)
        for entry in (*entries, *varied):
            require_axes(name, entry.levels, own)
            open_axes = [x for x in own if x not in entry.levels and x not in entry.own_axes]
            transmitted = [axes[x] for x in open_axes if axes[x].is_transmitted]
            is_nobody = self._numbers.keyed.get(entry.term.key) == 0
            if transmitted and not (is_nobody and entry.term.key not in self._varied_keys):
                axis = transmitted[0]
                raise InputError(
                    f"it does not say which {axis.name} they have. Name one, as in "
                    f"initial.{name}.{axes.path_of({axis.name: axis.levels[0]})}"
                )

        def term_at(entry: _Entry, levels: Levels) -> Term:
            shared = {x: levels[x] for x in own if x not in {*entry.levels, *entry.own_axes}}
            tree = entry.term.tree
            if tree is not None:
                tree = self._indexer.value(tree, levels)
            return Term(entry.term.key, axes.share_of(shared), tree)

        given_axes = axes.ordered(x for e in (*entries, *varied) for x in (*e.levels, *e.own_axes))
        seeds = []
        for outer in axes.combinations(set(given_axes) & set(own)):
            for levels in axes.combinations(own, outer):
                terms = [term_at(x, levels) for x in entries if agree(x.levels, levels)]
                replacing = [term_at(x, levels) for x in varied if agree(x.levels, levels)]
                terms = [term for term in terms if term.share]
                seeds.append(Seed(axes.name_at(name, levels), tuple(terms), tuple(replacing)))
        return tuple(seeds)

    def _remainders(
        self, first: str, takers: list[Levels], divided: list[str]
    ) -> tuple[Remainder, ...]:
        """`takers` are the levels of the `first` compartment that are `divided` by shares."""
        axes = self._axes
        members = {
            axes.name_at(name, levels): levels
            for name in self._scenario.model.compartments
            for levels in axes.combinations(axes.of_compartment(name))
        }
        names = [axes.name_at(first, taker) for taker in takers]
        remainders = []
        for name, taker in zip(names, takers, strict=True):
            group = restricted(taker, divided)
            others = [
                (member, axes.share_of({x: group[x] for x in group if x not in levels}))
                for member, levels in members.items()
                if agree(levels, group) and member != name
            ]
            remainders.append(Remainder(name, axes.share_of(group), tuple(others)))
        return tuple(remainders)
