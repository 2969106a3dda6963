"""The manual's page of all keys, from the schema. Run this file to write it anew."""

import inspect
import json
import re
import typing

from epibatch.engine.schema.model import ModelSpec
from epibatch.engine.schema.scenario import NamedScenario, ScenarioSpec
from epibatch.engine.schema.section import Section
from oracles import ROOT

PAGE = ROOT / "docs/reference/keys.md"
INTRODUCTION = """# All keys

Every key of a [scenario](scenario.md) and a [model file](../guides/models.md), with the page that
explains it. This page is generated from the schema. NAME stands for a name of your choice.
"""
# Where several pages name a key, the first of these that does explains it.
FIRST_CHOICES = {
    "fit": "fitting reports streams nowcasts inputs posteriors particles forecasting",
    "forecast": "forecasting nowcasts",
    "sweep": "sweeps scenarios",
    "output": "sweeps interventions",
    "zones": "zones",
    "ages": "zones",
    "migration": "zones",
    "axes": "axes",
    "schedules": "interventions",
    "pulses": "interventions",
    "triggers": "interventions",
    "scenarios": "scenarios",
    "optimise": "plans",
    "files": "inputs",
    "slurm": "clusters",
    "spin": "spins",
    "stochastic": "engines",
    "lattice": "engines",
    "network": "engines spins",
}


def sections_in(kind, path):
    """Each table within a field's type, with the dotted path to it."""
    if inspect.isclass(kind) and issubclass(kind, Section):
        yield path, kind
    inner = f"{path}.NAME" if typing.get_origin(kind) is dict else path
    for part in typing.get_args(kind):
        yield from sections_in(part, inner)


def tables_of(schema, path=""):
    fields = {field.alias or name: field for name, field in schema.model_fields.items()}
    yield path, fields
    for key, field in fields.items():
        for inner, section in dict(
            sections_in(field.annotation, f"{path}.{key}".lstrip("."))
        ).items():
            yield from tables_of(section, inner)


def default_of(field):
    if field.is_required():
        return "required"
    default = field.default
    is_plain = isinstance(default, bool | int | float | str) and default != ""
    return f"`{json.dumps(default)}`" if is_plain else ""


def link_to(path, key, fallback):
    """To a page that has the key in a table's first column, or else anywhere as code."""
    names = FIRST_CHOICES.get(path.partition(".")[0], "").split()
    pages = {
        f"../guides/{name}.md": (ROOT / f"docs/guides/{name}.md").read_text() for name in names
    }
    for pattern in (rf"^\|[^|]*`{key}[` ]", rf"`[^`\n]*\b{key}\b[^`\n]*`|\b{key} ="):
        for target, text in pages.items():
            if re.search(pattern, text, re.MULTILINE):
                return f"[{text.splitlines()[0].lstrip('# ')}]({target})"
    return fallback


def page():
    files = {
        "A scenario": (
            [*tables_of(ScenarioSpec), *tables_of(NamedScenario, "scenarios.NAME")],
            "[The scenario file](scenario.md)",
        ),
        "A model file": (list(tables_of(ModelSpec)), "[Models](../guides/models.md)"),
    }
    parts = [INTRODUCTION]
    for title, (tables, fallback) in files.items():
        parts.append(f"## {title}\n")
        for path, fields in tables:
            rows = [
                f"| `{x}` | {default_of(y)} | {link_to(path, x, fallback)} |"
                for x, y in fields.items()
            ]
            heading = [f"### `[{path}]`", ""] if path else []
            parts.append(
                "\n".join([*heading, "| Key | Default | See |", "|---|---|---|", *rows, ""])
            )
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page())
