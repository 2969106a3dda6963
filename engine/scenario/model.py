"""A compartmental model, checked and turned into expression trees."""

import json
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, Self

from ..common.errors import InputError, located, require_known, unknown
from ..io.toml import read_document
from ..schema.model import SPIN_MODELS, FlowSpec, ModelSpec
from ..schema.section import plain, validate
from . import expression
from .definitions import definitions
from .describing import model_text
from .expression import Expression

BUILT_IN = Path(__file__).parent.parent / "models"
# Names that expressions or the store give a meaning of their own.
RESERVED = {"N", "t", "pi", "run", "time", "date", "status", "replicate", "zone", "age"}
RESERVED |= {"wave", "residents", "zone_x", "zone_y", "zone_outline", "mobility_scale"}
RESERVED |= {"neighbours", "snapshot", "snapshot_day", "site_row", "site_column"}
SPIN_OUTPUTS = ("order", "energy", "susceptibility", "heat_capacity", "binder")


class Flow(NamedTuple):
    label: str
    name: str | None
    source: str | None
    target: str | None
    rate: Expression
    contact: Expression | None
    # People a day in all, in place of a rate.
    people: Expression | None = None
    # Whether it leads to the next age group.
    ages: bool = False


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
        definitions(self.parameters, [x for x, y in self.parameters.items() if isinstance(y, str)])
        # Observables are written out wherever they are used, so later steps never meet them.
        self.observables: dict[str, Expression] = {}
        for name in self._observables_in_order():
            with located(f"observables.{name}"):
                self.observables[name] = self.resolve(spec.observables[name])
        self.observables = {name: self.observables[name] for name in spec.observables}
        self.flows = tuple(self._flow(flow) for flow in spec.flows)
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
            if not expression.NAME.fullmatch(name):
                raise InputError(f"{name!r} is not a name: use letters, digits and underscores")
            if name in RESERVED or name in expression.FUNCTIONS or name.startswith("__"):
                raise InputError(f"the name {name!r} is reserved; choose another")
            if count > 1:
                raise InputError(f"the name {name!r} is declared twice")
        with located("meanings"):
            require_known("name", self.spec.meanings, declared)
        with located("infected"):
            require_known("compartment", self.spec.infected, self.compartments)
        with located("illustrative"):
            require_known("parameter", self.spec.illustrative, self.parameters)
        with located("initial"):
            require_known("compartment", self.spec.initial, self.compartments)
            if self.compartments[0] in self.spec.initial:
                raise InputError(f"leave out {self.compartments[0]}, which takes the rest")
            if sum(self.spec.initial.values()) > 1 + 1e-12:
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

    def _flow(self, flow: FlowSpec) -> Flow:
        ends = f"{flow.source or '(birth)'} → {flow.target or '(death)'}"
        label = f"flow {flow.name} ({ends})" if flow.name else f"flow {ends}"
        state = {*self.compartments, "N"}
        with located(label):
            ends = [end for end in (flow.source, flow.target) if end is not None]
            require_known("compartment", ends, self.compartments)
            if flow.source == flow.target:
                raise InputError("a flow needs `from`, `to` or both, and they must differ")
            rate = self.resolve(str(flow.rate or 0))
            people = None if flow.count is None else self.resolve(str(flow.count))
            contact = None if flow.contact is None else self.resolve(flow.contact)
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
        return Flow(label, flow.name, flow.source, flow.target, rate, contact, people)


def built_in_models() -> list[str]:
    return sorted([*(path.stem for path in BUILT_IN.glob("*.toml")), *SPIN_MODELS])
