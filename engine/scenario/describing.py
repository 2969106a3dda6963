"""Models and scenarios in words."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from ..common.printing import table_text
from ..schema.scenario import ScenarioSpec

if TYPE_CHECKING:
    from .model import Model

MOST_ITEMS = 6


def model_text(model: "Model") -> str:
    spec = model.spec
    lines = [f"{model.name}: {spec.description}" if spec.description else model.name]
    lines += [f"Source: {spec.source}"] * bool(spec.source)

    def meaning(name: str) -> str:
        return spec.meanings.get(name, "") + " (illustrative value)" * (name in spec.illustrative)

    flows = [
        (
            f"{flow.source or '(birth)'} → {flow.target or '(death)'}",
            (f"rate {flow.rate}" if flow.count is None else f"count {flow.count}")
            + (f", contact {flow.contact}" if flow.contact else ""),
            flow.name or "",
        )
        for flow in spec.flows
    ]
    sections = {
        "Compartments": [(name, meaning(name)) for name in model.compartments],
        "Parameters": [
            (name, x if isinstance(x, str) else f"{x:.6g}", meaning(name))
            for name, x in model.parameters.items()
        ],
        "Flows": flows,
        "Equations": [(f"{name}'", f"= {_equation(model, name)}") for name in model.compartments],
        "Observables": [(name, text, meaning(name)) for name, text in spec.observables.items()],
        "Starting shares": [(name, f"{share:.6g}") for name, share in spec.initial.items()],
    }
    lines += [f"\n{title}\n{table_text(rows)}" for title, rows in sections.items() if rows]
    return "\n".join(lines)


def scenario_text(spec: ScenarioSpec, model: "Model", parameters: Mapping[str, Any]) -> str:
    """Its model, all its parameters, and each other key that is not at its default."""
    given = spec.model_dump(mode="json", by_alias=True, exclude_defaults=True)
    rows = [("model", f"{model.name} ({', '.join(model.compartments)}) on {spec.engine}")]
    rows += _rows({"parameters": dict(parameters)})
    rows += _rows(
        {k: x for k, x in given.items() if k not in ("model", "engine", "title", "parameters")}
    )
    return f"{spec.title or 'A scenario'}\n{table_text(rows)}"


def _rows(table: Mapping[str, Any], above: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if isinstance(value, dict) and any(isinstance(x, dict) for x in value.values()):
            yield from _rows(value, f"{above}{key}.")
        else:
            yield f"{above}{key}", _short(value, most=24)


def _short(value: Any, most: int = MOST_ITEMS) -> str:
    if not isinstance(value, dict | list):
        return (
            f"{value:,.10g}"
            if isinstance(value, float)
            else value
            if isinstance(value, str)
            else json.dumps(value)
        )
    if isinstance(value, dict):
        items = [f"{key} = {_short(x)}" for key, x in list(value.items())[:most]]
    else:
        items = list(map(_short, value[: (most := MOST_ITEMS)]))
    text = ", ".join(items) + f" and {len(value) - most:,} more" * (len(value) > most)
    return text if isinstance(value, dict) else f"[{text}]"


def _equation(model: "Model", compartment: str) -> str:
    """The right-hand side when well mixed, in the words of the model file."""

    def factor(text: object) -> str:
        outside = str(text)
        while re.search(r"\([^()]*\)", outside):
            outside = re.sub(r"\([^()]*\)", "x", outside)
        return f"({text})" if re.search("[-+]", outside) else str(text)

    terms = []
    for flow in model.spec.flows:
        if compartment in (flow.source, flow.target):
            term = factor(flow.rate) + (f" * {flow.source}" if flow.source else "")
            term += f" * {factor(flow.contact)} / N" if flow.contact else ""
            term = term if flow.count is None else factor(flow.count)
            terms.append(f"{'-' if flow.source == compartment else '+'} {term}")
    return " ".join(sorted(terms, key=lambda term: term[0])).removeprefix("+ ") or "0"
