"""`epibatch schema`."""

import json
from pathlib import Path
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from ...engine.common.errors import unknown
from ...engine.common.files import drafted
from ...engine.common.printing import say
from ...engine.scenario.model import built_in_models
from ...engine.schema.model import ModelSpec
from ...engine.schema.scenario import ScenarioSpec

KINDS = {"scenario": ScenarioSpec, "model": ModelSpec}


class _ForToml(GenerateJsonSchema):
    """TOML has no null, and a field's name in Python is no title for a user."""

    def nullable_schema(self, schema: Any) -> Any:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: Any) -> Any:
        return {k: x for k, x in super().default_schema(schema).items() if x is not None}

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def write_schema(kind: str, out: Path | None) -> None:
    if kind not in KINDS:
        raise unknown("kind of file", kind, KINDS)
    found = KINDS[kind].model_json_schema(schema_generator=_ForToml)
    if kind == "scenario":
        found["properties"]["model"]["examples"] = built_in_models()
        # A sweep from a fit may take the fit's model.
        del found["required"]
        from_a_fit = {"required": ["sweep"], "properties": {"sweep": {"required": ["fit"]}}}
        found["anyOf"] = [{"required": ["model"]}, from_a_fit]
    found = {"$schema": _ForToml.schema_dialect, **found, "title": f"epibatch {kind}"}
    text = json.dumps(found, indent=1)
    if out:
        with drafted(out) as draft:
            draft.write_text(f"{text}\n")
    say(f"Wrote {out}" if out else text)
