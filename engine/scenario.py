"""A scenario: a model, its values, and what to sweep, fit and report."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from .documents import Document, assign, plain, read_document, validate
from .errors import InputError, located, unknown
from .model import Model
from .schema import ScenarioSpec


class Scenario:
    """The keywords are the keys of a scenario file; `load` reads one. `model` may be a Model."""

    def __init__(self, **keys: Any) -> None:
        self._read(plain(keys), Path.cwd(), "scenario")

    @classmethod
    def load(cls, path: str | Path, changes: Mapping[str, Any] | None = None) -> Self:
        """Read a scenario file, and apply `changes` as `replace` does."""
        with located(path):
            document = read_document(Path(path))
        scenario = cls.__new__(cls)
        scenario._read(document, Path(path).resolve().parent, str(path), changes)
        return scenario

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """A copy with new values, each under a parameter's name or a dotted key."""
        scenario = type(self).__new__(type(self))
        scenario._read(plain(self._document), self.folder, self.origin, changes)
        return scenario

    def full_key(self, key: str) -> str:
        """`key` as a path from the top of the scenario: `beta` becomes `parameters.beta`."""
        head = key.partition(".")[0]
        if head in ScenarioSpec.model_fields:
            return key
        if head in self.model.parameters:
            return f"parameters.{key}"
        raise unknown(
            "parameter or key", head, [*self.model.parameters, *ScenarioSpec.model_fields]
        )

    def __repr__(self) -> str:
        return f"<Scenario {self.origin}: {self.model.name} on {self.spec.engine}>"

    def _read(
        self,
        document: Document,
        folder: Path,
        origin: str,
        changes: Mapping[str, Any] | None = None,
    ) -> None:
        self._document, self.folder, self.origin = document, folder, origin
        changes = dict(plain(changes or {}))
        with located(origin):
            if "model" in changes:
                document["model"] = changes["model"]
            model = document.get("model")
            if not isinstance(model, Model | str):
                # The schema words the complaint, and notices a misspelt key.
                validate(ScenarioSpec, document)
            with located("model"):
                self.model = model if isinstance(model, Model) else Model.load(str(model), folder)
            for key, value in changes.items():
                with located(f"setting {key}"):
                    assign(document, self.full_key(key), value)
            name = model if isinstance(model, str) else self.model.name
            self.spec = validate(ScenarioSpec, document | {"model": name})
            self._check_names()
            self._check_not_swept(changes)

    def _check_names(self) -> None:
        spec, model = self.spec, self.model
        uses = [
            ("parameters", spec.parameters, "parameter", model.parameters),
            ("initial", spec.initial, "compartment", model.compartments),
            ("fit.observe", spec.fit.observe if spec.fit else (), "output", model.outputs),
            *((f"output.{form}", names, "output", model.outputs) for form, names in spec.output),
        ]
        for key, names, kind, known in uses:
            with located(key):
                for name in names:
                    if name not in known:
                        raise unknown(kind, name, known)

    def _check_not_swept(self, changes: Mapping[str, Any]) -> None:
        with located("sweep.values"):
            swept = [self.full_key(key) for key in self.spec.sweep.values]
            for key in swept:
                if swept.count(key) > 1:
                    raise InputError(f"{key} is swept twice")
        for key, value in changes.items():
            if self.full_key(key) in swept:
                raise InputError(
                    f"setting {key} would have no effect, because it is swept. "
                    f"To fix its value, set sweep.values.{key}=[{value}]"
                )


def as_scenario(scenario: Scenario | str | Path) -> Scenario:
    return scenario if isinstance(scenario, Scenario) else Scenario.load(scenario)
