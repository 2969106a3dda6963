"""`epibatch models`."""

import re
from pathlib import Path

from ...engine.common.printing import say, say_table
from ...engine.scenario.model import Model, built_in_models
from ..terminal import command


def list_models() -> None:
    say_table([(name, Model.load(name).spec.description) for name in built_in_models()], indent="")
    say(f"\nFor the details of one: {command('models', 'NAME')}")


def describe_model(name: str, diagram: Path | None) -> None:
    model = Model.load(name)
    spec = model.spec
    say(f"{model.name}: {spec.description}" if spec.description else model.name)
    if spec.source:
        say(f"Source: {spec.source}")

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
    for title, rows in sections.items():
        if rows:
            say(f"\n{title}")
            say_table(rows)
    if diagram:
        from ...analysis import plot

        plot(model, diagram)
        say(f"\nWrote {diagram}")


def _equation(model: Model, compartment: str) -> str:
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
