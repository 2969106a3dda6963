"""A compartmental model, checked and turned into expression trees."""

import json
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

from ..common.errors import InputError, located, require_known, unknown
from ..expressions import expression, syntax
from ..expressions.definitions import definitions
from ..expressions.expression import Expression
from ..io.toml import read_document
from ..schema.axes import AxisSpec
from ..schema.model import SPIN_MODELS, FlowSpec, ModelSpec
from ..schema.section import plain, validate
from .axes import Axes, Axis
from .describing import model_text
from .expansion import Expansion, expand, label_of
from .flow import Flow
from .value_axes import Naming, paths_in

BUILT_IN = Path(__file__).parent.parent / "models"
# Names that expressions or the store give a meaning of their own.
RESERVED = {"N", "t", "pi", "run", "time", "date", "status", "replicate", "zone", "age"}
RESERVED |= {"wave", "residents", "zone_x", "zone_y", "zone_outline", "mobility_scale"}
RESERVED |= {"neighbours", "snapshot", "snapshot_day", "site_row", "site_column"}
# An axis becomes a dimension of the results, beside these.
DIMENSIONS = {"parameter", "series", "draw", "chain", "start", "path", "state", "cell", "weekday"}
DIMENSIONS |= {"point", "quantile", "compartment", "equilibrium", "scenario", "model", "other"}
SPIN_OUTPUTS = ("order", "energy", "susceptibility", "heat_capacity", "binder")


class Model:
    """A compartmental model: its compartments, its parameters and the flows between them.

    Args:
        **keys: The keys of a model file. `load` reads such a file.

    Raises:
        InputError: If a key is unknown, or an expression names something that is not declared.

    Examples:
        >>> recovery = {"from": "I", "to": "R", "rate": "gamma"}
        >>> Model(compartments=["I", "R"], parameters={"gamma": 0.1}, flows=[recovery])
        <Model model: I, R>
    """

    def __init__(self, **keys: Any) -> None:
        self.spec = spec = validate(ModelSpec, plain(keys))
        self.name = "model"
        self.compartments = tuple(spec.compartments)
        self.parameters = dict(spec.parameters)
        self.flow_names = tuple(dict.fromkeys(flow.name for flow in spec.flows if flow.name))
        totals = [f"total_{name}" for name in self.flow_names]
        self.outputs = (*self.compartments, *spec.observables, *self.flow_names, *totals, "N")
        self._check_names()
        texts = [name for name, value in self.parameters.items() if isinstance(value, str)]
        self._definitions = definitions(self.parameters, texts)
        # Observables are written out wherever they are used, so later steps never meet them.
        self.observables: dict[str, Expression] = {}
        for name in self._observables_in_order():
            with located(f"observables.{name}"):
                self.observables[name] = self.resolve(spec.observables[name])
        self.observables = {name: self.observables[name] for name in spec.observables}
        self.flows = tuple(self._flow(number, flow) for number, flow in enumerate(spec.flows))
        self.check_axes(spec.axes)
        # Where a level is left to the scenario, this waits for it.
        if not self.foreign_levels:
            self.expansion()
        self._identity = json.dumps(spec.document())

    @classmethod
    def load(cls, name: str | Path, folder: Path = Path()) -> Self:
        """Read a model.

        Args:
            name: The name of a built-in model, or the path of a model file.
            folder: What a relative path is relative to.

        Returns:
            The model, checked.

        Examples:
            >>> Model.load("seir").compartments
            ('S', 'E', 'I', 'R')
        """
        if name in SPIN_MODELS:
            return cls._spins(str(name))
        if name in built_in_models():
            path = BUILT_IN / f"{name}.toml"
        else:
            path = folder / Path(name).expanduser()
            if not path.suffix and not path.is_file():
                raise unknown("model", str(name), built_in_models())
        with located(name):
            model = cls(**read_document(path))
        model.name = path.stem
        return model

    @classmethod
    def _spins(cls, name: str) -> Self:
        """Spins have parameters and outputs, but no compartments or flows."""
        model = cls.__new__(cls)
        model.name, model.outputs, model._identity = name, SPIN_OUTPUTS, name
        model.compartments, model.flows, model.flow_names, model.observables = (), (), (), {}
        model._definitions = {}
        model.parameters = {"T": 1.0, "J": 1.0, "H": 0.0}
        model.spec = ModelSpec.model_construct(
            description=SPIN_MODELS[name],
            source="Ilnytskyi et al. 2021, chapter 3",
            compartments=[],
            flows=[],
            parameters=model.parameters,
            meanings={"T": "temperature", "J": "coupling", "H": "field"},
        )
        return model

    @property
    def closed(self) -> bool:
        """Whether nobody is born or dies, so that N stays constant."""
        return all(flow.source and flow.target for flow in self.flows)

    @property
    def axes(self) -> Axes:
        """Its own. A scenario may add zones, ages and others."""
        return Axes(Axis.declared(name, spec) for name, spec in self.spec.axes.items())

    @property
    def foreign_levels(self) -> list[str]:
        """Those that its flows or tables name, and that none of its own axes has."""
        axes = self.axes
        ends = [end for flow in self.spec.flows for end in (flow.source, flow.target) if end]
        labels = [label for end in ends for label in syntax.name_and_labels(end)[1]]
        trees = [
            x for flow in self.flows for x in (flow.rate, flow.contact, flow.people, flow.noise)
        ]
        trees += self._definitions.values()
        for call in (call for tree in trees for call in expression.calls_in(tree or 0.0)):
            if syntax.is_bracket(call):
                labels += syntax.labels_in(call.function)
        foreign = [level for axis, level in labels if not (axis in axes or axes.knows(level))]
        for path in (path for value in self.parameters.values() for path in paths_in(value)):
            if not all(part in axes or axes.knows(part) for part in path.split(".")):
                foreign.append(path)
        return list(dict.fromkeys(foreign))

    def expansion(self) -> Expansion:
        """Over its own axes, with its own values."""
        namings = {name: Naming(values=(value,)) for name, value in self.parameters.items()}
        for name, tree in self._definitions.items():
            namings[name] = namings[name]._replace(reads=(tree,))
        return expand(self, self.axes, namings)

    def check_axes(self, specs: Mapping[str, AxisSpec]) -> None:
        """Its own, or a scenario's."""
        for name, spec in specs.items():
            with located(f"axes.{name}"):
                if name in ("zone", "age"):
                    raise InputError(f"give this axis as a scenario's [{name}s]")
                _require_name(name)
                if name in DIMENSIONS or name in self.outputs or name in self.parameters:
                    raise InputError(f"the name {name!r} is taken; choose another")
                require_known("compartment", spec.of or (), self.compartments)

    # Equal models share their compiled code.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        return f"<Model {self.name}: {', '.join(self.compartments)}>"

    def __str__(self) -> str:
        return model_text(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _check_names(self) -> None:
        declared = [*self.outputs[:-1], *self.parameters]
        for name, count in Counter(declared).items():
            _require_name(name)
            if count > 1:
                raise InputError(f"the name {name!r} is declared twice")
        with located("meanings"):
            require_known("name", self.spec.meanings, [*declared, *self.spec.axes])
        with located("infected"):
            require_known("compartment", self.spec.infected, self.compartments)
        with located("illustrative"):
            require_known("parameter", self.spec.illustrative, self.parameters)
        with located("initial"):
            require_known("compartment", self.spec.initial, self.compartments)
            if self.compartments[0] in self.spec.initial:
                raise InputError(f"leave out {self.compartments[0]}, which takes the rest")
            tables = [x if isinstance(x, dict) else {"": x} for x in self.spec.initial.values()]
            if sum(sum(table.values()) for table in tables) > 1 + 1e-12:
                raise InputError("the starting shares add up to more than 1")

    def resolve(self, text: str, also: Iterable[str] = ()) -> Expression:
        """Parse `text`, check its names against ours and `also`, and write out observables."""
        known = [*self.parameters, *self.outputs, *also, "t"]

        def replace(name: str) -> Expression:
            if name not in known:
                raise unknown("name", name, known)
            return self.observables.get(name, name)

        tree = expression.substitute(expression.parse(text), replace)
        expression.check_size(tree)
        return tree

    def _observables_in_order(self) -> list[str]:
        """Each comes after those that it mentions."""
        trees = {}
        for name, text in self.spec.observables.items():
            with located(f"observables.{name}"):
                trees[name] = expression.parse(text)
        with located("observables"):
            return expression.in_order(trees)

    def _flow(self, number: int, flow: FlowSpec) -> Flow:
        label = label_of(flow.name, flow.source, flow.target)
        state = {*self.compartments, "N"}
        with located(label):
            source, target = (
                None if end is None else syntax.name_and_labels(end)[0]
                for end in (flow.source, flow.target)
            )
            ends = [end for end in (source, target) if end is not None]
            require_known("compartment", ends, self.compartments)
            if flow.source == flow.target:
                raise InputError("a flow needs `from`, `to` or both, and they must differ")
            rate = self.resolve(str(flow.rate or 0))
            people = None if flow.count is None else self.resolve(str(flow.count))
            contact = None if flow.contact is None else self.resolve(flow.contact)
            noise = None if flow.noise is None else self.resolve(str(flow.noise))
            if not expression.names(noise or 0.0) <= {*self.parameters, "t"}:
                raise InputError("`noise` is an expression of parameters, and reads no people")
            used = expression.names(expression.total([rate, contact or 0.0, people or 0.0]))
            for name in sorted(used):
                if name not in {*self.parameters, *state, "t"}:
                    raise InputError(f"a flow cannot depend on the flow output {name!r}")
            if contact is not None and not flow.source:
                raise InputError("`contact` needs `from`: somebody must make the contacts")
            if contact is not None and not expression.is_weighted_sum(contact, state):
                raise InputError(
                    f"contact = {flow.contact!r} is not a weighted sum of compartments, such as "
                    "'I + 0.5 * A'. The engine divides by N; other factors belong in `rate`."
                )
        return Flow(label, flow.name, source, target, rate, contact, people, noise, number)


def _require_name(name: str) -> None:
    if not expression.NAME.fullmatch(name):
        raise InputError(f"{name!r} is not a name: use letters, digits and underscores")
    if name in RESERVED or name in syntax.RESERVED_FUNCTIONS or name.startswith("__"):
        raise InputError(f"the name {name!r} is reserved; choose another")


def built_in_models() -> list[str]:
    return sorted([*(path.stem for path in BUILT_IN.glob("*.toml")), *SPIN_MODELS])
