"""Models and scenarios in words."""

import json
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from ..common.printing import table_text
from ..schema.scenario import ScenarioSpec
from .axes import Axis
from .terms import declared_terms, expanded_terms, indexed_terms

if TYPE_CHECKING:
    from .model import Model

MOST_ITEMS = 6


def model_text(model: "Model", expanded: bool = False) -> str:
    """Flows and equations have an index for each axis, or else are `expanded` to each level."""
    spec = model.spec
    lines = [f"{model.name}: {spec.description}" if spec.description else model.name]
    lines += [f"Source: {spec.source}"] * bool(spec.source)

    def meaning(name: str) -> str:
        return spec.meanings.get(name, "") + " (illustrative value)" * (name in spec.illustrative)

    if expanded:
        terms = expanded_terms(model)
    elif spec.axes and not model.foreign_levels:
        terms = indexed_terms(model)
    else:
        terms = declared_terms(model)
    sections = {
        "Compartments": [(name, meaning(name)) for name in model.compartments],
        "Axes": [(name, _axis_text(axis), meaning(name)) for name, axis in model.axes.items()],
        "Parameters": [
            (name, value_text(x), meaning(name)) for name, x in model.parameters.items()
        ],
        "Flows": terms.flow_rows(),
        "Equations": terms.equation_rows(),
        "Observables": [(name, text, meaning(name)) for name, text in spec.observables.items()],
        "Starting shares": [(name, value_text(share)) for name, share in spec.initial.items()],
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
        items = [
            f"{key} = {{ {_short(x)} }}" if isinstance(x, dict) else f"{key} = {_short(x)}"
            for key, x in list(value.items())[:most]
        ]
    else:
        items = list(map(_short, value[: (most := MOST_ITEMS)]))
    text = ", ".join(items) + f" and {len(value) - most:,} more" * (len(value) > most)
    return text if isinstance(value, dict) else f"[{text}]"


def value_text(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else _short(value, 24)


def _axis_text(axis: Axis) -> str:
    parts = [", ".join(axis.levels[:MOST_ITEMS]) + ", …" * (len(axis.levels) > MOST_ITEMS)]
    if axis.of:
        parts.append(f"of {', '.join(axis.of)}")
    if axis.is_transmitted:
        parts.append("transmitted")
    if axis.divides_cells:
        parts.append("with contacts")
    return "; ".join(parts)
