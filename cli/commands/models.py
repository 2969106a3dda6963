"""`epibatch models`."""

from pathlib import Path

from ...engine.common.printing import say, say_table
from ...engine.scenario.describing import model_text
from ...engine.scenario.model import Model, built_in_models
from ..terminal import command


def list_models() -> None:
    say_table([(name, Model.load(name).spec.description) for name in built_in_models()], indent="")
    say(f"\nFor the details of one: {command('models', 'NAME')}")


def describe_model(name: str, diagram: Path | None, expanded: bool) -> None:
    model = Model.load(name)
    say(model_text(model, expanded))
    if diagram:
        from ...analysis import plot

        plot(model, diagram)
        say(f"\nWrote {diagram}")
