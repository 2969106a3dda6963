"""A scenario: a model, its values, and what to sweep, fit and report."""

import copy
import json
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from ..common.errors import InputError, located, unknown
from ..common.files import find_input
from ..expressions.definitions import mentioned_in
from ..graphs.graph import Graph, as_bytes, digest, from_file, from_networkx
from ..io.objects import kept
from ..io.toml import SAVED_MODEL, read_document
from ..schema import solvers
from ..schema.axes import AxisSpec
from ..schema.engines import traits_of
from ..schema.population import CONTACT_SCALE
from ..schema.scenario import ScenarioSpec
from ..schema.section import Document, assign, flatten, plain, texts_in, unquoted, validate
from . import describing
from .fitted_model import taken_from_the_fit
from .frozen import NAME, freeze, thaw
from .model import RESERVED, Model, built_in_models
from .name_checks import check_axes, check_names
from .objects import take_objects

# Models may have had parameters of these names before the tables existed.
LATER_TABLES = ("files", "spin", "forecast", "pulses", "optimise", "axes", "scenarios")
DATA_FILE = re.compile(r"\.(csv|tsv|xlsx|parquet|geojson|gexf|graphml|gz|zip|zarr)$", re.IGNORECASE)


class Scenario:
    """A model with its values, and what to sweep, fit and report.

    Args:
        **keys: The keys of a scenario file; `load` reads one. `model` may be a `Model`, `solver` a
            diffrax solver, the `graph` of `network` a networkx graph, and any list an array.
            A table's file may be a DataFrame, numbers by place a Series, and a store a fit.

    Raises:
        InputError: If a key is unknown or a value impossible. The message names the key.

    Examples:
        >>> Scenario(model="sir", days=100, parameters={"beta": 0.4}).parameters["beta"]
        0.4
    """

    def __init__(self, **keys: Any) -> None:
        # For a frozen scenario: the copy that stands for each file.
        self._copies: dict[str, Path] = {}
        self._read(plain(keys), Path.cwd(), "scenario")

    @classmethod
    def load(cls, path: str | Path, changes: Mapping[str, Any] | None = None) -> Self:
        """Read a scenario file. The files that it names are looked for beside it.

        Args:
            path: A TOML file.
            changes: New values, as `replace` takes them.

        Returns:
            The scenario, checked.

        Examples:
            >>> _ = Path("town.toml").write_text('model = "sir"')
            >>> Scenario.load("town.toml", {"days": 30})
            <Scenario town.toml: sir on ode>
        """
        with located(path):
            is_frozen = Path(path).suffix == ".json"
            document, copies = thaw(Path(path)) if is_frozen else (read_document(Path(path)), {})
        scenario = cls.__new__(cls)
        scenario._copies = copies
        scenario._read(document, Path(path).resolve().parent, str(path), changes)
        return scenario

    @classmethod
    def stored(
        cls,
        document: Document,
        model_keys: Document,
        paths: Mapping[str, str],
        objects: Mapping[str, list[str]],
    ) -> Self:
        """The scenario that a store was made from, out of its attributes."""
        model = Model(**model_keys)
        model.name = Path(document["model"]).stem
        scenario = cls.__new__(cls)
        scenario._copies = _stored_files(paths, objects)
        if document["solver"].startswith(solvers.OBJECT):
            # An object is not stored. Any solver meets the same tolerance.
            document["solver"] = "auto"
        scenario._read(document | {"model": model}, Path.cwd(), "scenario")
        return scenario

    def with_stored_files(self, paths: Mapping[str, str], objects: Mapping[str, list[str]]) -> Self:
        """A copy that takes a store's input wherever it finds no file of that name itself."""
        scenario = copy.copy(self)
        scenario._copies = dict(self._copies)
        for name, path in _stored_files(paths, objects).items():
            try:
                self.find(name)
            except InputError:
                scenario._copies[name] = path
        return scenario

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """Make a copy with new values.

        Args:
            changes: Each under a parameter's name or a dotted key, as `--set` takes them.

        Returns:
            A new scenario. This one stays as it is.

        Examples:
            >>> Scenario(model="sir").replace({"gamma": 0.2, "initial.I": 0.01}).parameters["gamma"]
            0.2
        """
        scenario = type(self).__new__(type(self))
        scenario._copies = self._copies
        scenario._read(plain(self._document), self.folder, self.origin, changes)
        return scenario

    def save(self, folder: str | Path) -> Path:
        """Write the scenario into a new folder, with copies of all its files and objects.

        Args:
            folder: It must not exist yet.

        Returns:
            A file that `load` and every command take as a scenario, `epibatch submit` among them.

        Examples:
            >>> Scenario.load(Scenario(model="sir", days=30).save("study")).spec.days
            30
        """
        if Path(folder).exists():
            raise InputError(f"{folder} exists already. Choose a new folder.")
        if self.spec.solver.startswith(solvers.OBJECT):
            raise InputError("solver: an object with settings of its own cannot be saved")
        files, document = self.own_files, self.spec.document()
        for text in set(texts_in(document | {"model": "", "title": "", "slurm": {}, "files": {}})):
            if text in self._tables or DATA_FILE.search(text):
                files[text] = self.find(text)
            elif text in self._copies or re.search(r"\.[^\W\d]\w*$|/", text):
                # It may as well be a dotted key, or an expression.
                with suppress(InputError):
                    files[text] = self.find(text)
        hub = self.spec.forecast and self.spec.forecast.hub
        if hub and hub.folder:
            files[hub.tasks_file] = self.find(hub.tasks_file)
        freeze(Path(folder), document, files)
        return Path(folder, NAME)

    @property
    def _tables(self) -> set[str | None]:
        """Names that may be those of folders."""
        names = {self.spec.sweep.fit, self.spec.network.file}
        names.update(own.get("plan") for own in self.spec.scenarios.values())
        if forecast := self.spec.forecast:
            names.update([forecast.truth, forecast.against, forecast.unscored])
        if fit := self.spec.fit:
            names.update(fit.files)
            if isinstance(fit.start_from, str):
                names.add(fit.start_from)
        return names

    def find(self, name: str) -> Path:
        """The file that the scenario means by `name`."""
        return self._copies.get(name) or find_input(name, self.folder)

    @property
    def own_files(self) -> dict[str, Path]:
        """By their names here, what is read without `Inputs`: the model and a networkx graph."""
        name, found = self.spec.model, {}
        if self.graph and self.spec.network.graph:
            found[self.spec.network.graph] = kept(as_bytes(self.graph), "graph.npz")
        if isinstance(self._document["model"], Model) and self.model.compartments:
            content = json.dumps(self.model.spec.document()).encode()
            found[name] = kept(content, f"{name}{SAVED_MODEL}")
        elif name in self._copies or name not in built_in_models():
            found[name] = self._copies.get(name) or self.folder / Path(name).expanduser()
        return found

    def full_key(self, key: str) -> str:
        """`key` as a path from the top of the scenario: `beta` becomes `parameters.beta`."""
        head = key.partition(".")[0]
        is_parameter = head in LATER_TABLES and head in self._parameter_names
        if head in ScenarioSpec.model_fields and not is_parameter:
            return key
        if head in self._parameter_names:
            return f"parameters.{key}"
        raise unknown(
            "parameter or key", head, [*self._parameter_names, *ScenarioSpec.model_fields]
        )

    @property
    def defaults(self) -> dict[str, Any]:
        """The model's parameters, and those that mobility, settings, a lattice and priors bring."""
        spec, found = self.spec, dict(self.model.parameters)
        if spec.ages:
            for name in spec.ages.settings.values():
                found.setdefault(name, 1.0)
        for name in self._of_priors:
            found.setdefault(name, 1.0)
        if spec.zones and spec.zones.mobility:
            found["mobility_scale"] = 1.0
        if spec.traits.sites == "lattice":
            reach = spec.lattice.neighbours
            found["neighbours"] = reach if isinstance(reach, int) else spec.lattice_side**2
        return found

    @property
    def parameters(self) -> dict[str, Any]:
        """Every parameter's value, with those that only schedules and triggers use."""
        return self.defaults | self.spec.parameters

    @property
    def axes(self) -> dict[str, AxisSpec]:
        """The model's and its own, apart from zones and ages. Its own replace the model's."""
        return self.model.spec.axes | self.spec.axes

    @property
    def _of_priors(self) -> list[str]:
        """The free keys that priors read. They need no value of their own in [parameters]."""
        fit = self._document.get("fit")
        free = fit.get("free") if isinstance(fit, dict) else None
        if not isinstance(free, dict):
            return []
        priors = [
            x.get("prior") for x in flatten(free, {"min", "max"}).values() if isinstance(x, dict)
        ]
        taken = {*ScenarioSpec.model_fields, *self.model.outputs, *RESERVED}
        return sorted(mentioned_in(texts_in(priors)) & free.keys() - taken)

    @property
    def _parameter_names(self) -> list[str]:
        """Known before the scenario is validated, so that changes can be applied first."""
        own = self._document.get("parameters")
        brought = ["mobility_scale"] if "zones" in self._document else []
        brought += ["neighbours"] if traits_of(self._document).sites == "lattice" else []
        settings = (
            ages.get("contacts") if isinstance(ages := self._document.get("ages"), dict) else 0
        )
        brought += [f"{CONTACT_SCALE}{x}" for x in settings] if isinstance(settings, dict) else []
        brought += self._of_priors
        return [*self.model.parameters, *brought, *(own if isinstance(own, dict) else ())]

    def __repr__(self) -> str:
        return f"<Scenario {self.origin}: {self.model.name} on {self.spec.engine}>"

    def __str__(self) -> str:
        return describing.scenario_text(self.spec, self.model, self.parameters)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _read(
        self,
        document: Document,
        folder: Path,
        origin: str,
        edits: Mapping[str, Any] | None = None,
    ) -> None:
        self._document, self.folder, self.origin = document, folder, origin
        changes = {unquoted(key): value for key, value in plain(edits or {}).items()}
        with located(origin):
            if "model" in changes:
                document["model"] = changes["model"]
            if "model" not in document:
                document |= taken_from_the_fit(document, changes, self.find)
            model = document.get("model")
            if not isinstance(model, Model | str):
                # The schema words the complaint, and notices a misspelt key.
                validate(ScenarioSpec, document)
            with located("model"):
                self.model = (
                    model
                    if isinstance(model, Model)
                    else Model.load(self._copies.get(str(model), str(model)), folder)
                )
            for key, value in changes.items():
                with located(f"setting {key}"):
                    assign(document, self.full_key(key), value)
            self._copies = self._copies | take_objects(document)
            name = model if isinstance(model, str) else self.model.name
            objects = {"model": name} | self._take_graph() | self._take_solver()
            self.spec = validate(ScenarioSpec, document | objects)
            check_axes(self.spec, self.model)
            check_names(self.spec, self.model, self.defaults)
            self._changes = changes
            self.check_swept(self.spec.sweep.values)

    def _take_graph(self) -> Document:
        """A networkx graph is kept beside the keys, which name it by a hash of its edges."""
        self.graph: Graph | None = None
        network = self._document.get("network")
        if not (isinstance(network, dict) and hasattr(network.get("graph"), "edges")):
            saved = isinstance(network, dict) and self._copies.get(str(network.get("graph")))
            self.graph = from_file(saved) if saved else None
            return {}
        with located("network.graph"):
            self.graph = from_networkx(network["graph"], network.get("weight"))
        return {"network": network | {"graph": f"networkx:{digest(self.graph)}"}}

    def _take_solver(self) -> Document:
        """`solver` is a name or a diffrax object. The keys name an object by its settings."""
        self.solver: Any = self._document.get("solver", "auto")
        with located("solver"):
            if not solvers.is_object(self.solver):
                if str(self.solver).startswith(solvers.OBJECT):
                    raise InputError(f"{self.solver} stands for an object, which only Python gives")
                return {}
            name = solvers.name_of(self.solver)
        if name in solvers.SOLVERS:
            self.solver = name
        return {"solver": name}

    def check_swept(self, keys: Iterable[str]) -> None:
        with located("sweep"):
            swept = [self.full_key(key) for key in keys]
            for key in swept:
                if swept.count(key) > 1:
                    raise InputError(f"{key} is swept twice")
        for key, value in self._changes.items():
            if self.full_key(key) in swept:
                raise InputError(
                    f"setting {key} would have no effect, because it is swept. "
                    f"To fix its value, set sweep.values.{key}=[{value}]"
                )


def _stored_files(paths: Mapping[str, str], objects: Mapping[str, list[str]]) -> dict[str, Path]:
    """From a store's attributes: its inputs that still exist, and those that Python gave it."""
    files = {name: Path(path) for name, path in paths.items() if Path(path).exists()}
    return files | {name: kept(text.encode(), file) for name, (file, text) in objects.items()}


def as_scenario(scenario: Scenario | str | Path) -> Scenario:
    return scenario if isinstance(scenario, Scenario) else Scenario.load(scenario)


def scenario_or_model(
    target: Scenario | Model | str | Path, changes: Mapping[str, Any] | None = None
) -> Scenario:
    """A scenario as it is, and a model as the scenario of its own values."""
    if isinstance(target, Scenario):
        return target.replace(changes) if changes else target
    if not isinstance(target, Model):
        if Path(target).is_file():
            with located(target):
                is_scenario = Path(target).name == NAME or "compartments" not in read_document(
                    Path(target)
                )
            if is_scenario:
                return Scenario.load(target, changes)
        target = Model.load(target)
    is_spin = not target.compartments
    scenario = Scenario(model=target, engine="spin") if is_spin else Scenario(model=target)
    scenario.origin = target.name
    return scenario.replace(changes or {})
