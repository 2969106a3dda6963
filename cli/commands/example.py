"""`epibatch example`."""

from pathlib import Path
from typing import Any

from ...engine.common.errors import InputError, unknown
from ...engine.common.printing import say, say_table
from ...engine.io.toml import read_document
from ...engine.schema.section import texts_in
from ..terminal import command, first_command

FOLDER = Path(__file__).parents[2] / "examples"
NOTEBOOK = "notebook"


def shipped() -> dict[str, dict[str, Any]]:
    """The example scenarios by name. Model files lie beside them, and have no `title`."""
    documents = {path.stem: read_document(path) for path in sorted(FOLDER.glob("*.toml"))}
    return {name: document for name, document in documents.items() if "title" in document}


def list_examples() -> None:
    rows = [(name, document["title"]) for name, document in shipped().items()]
    say_table(
        [*rows, (NOTEBOOK, "For Jupyter: from a DataFrame to a fit, a forecast and a plan")], ""
    )
    say(f"\nTo copy one: {command('example', 'NAME', 'DIR')}")


def copy_example(name: str, folder: Path) -> None:
    examples = shipped() | {NOTEBOOK: {}}
    if name not in examples:
        raise unknown("example", name, examples)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder")
    beside = {path.name for path in FOLDER.iterdir()}
    files = [
        f"{name}.{'ipynb' if name == NOTEBOOK else 'toml'}",
        *sorted(beside & set(texts_in(examples[name]))),
    ]
    for file in files:
        if (folder / file).exists() and (folder / file).read_bytes() != (
            FOLDER / file
        ).read_bytes():
            raise InputError(
                f"{folder / file} exists and differs from the example. Choose another folder."
            )
    folder.mkdir(parents=True, exist_ok=True)
    for file in files:
        (folder / file).write_bytes((FOLDER / file).read_bytes())
        say(f"Wrote {folder / file}")
    if name != NOTEBOOK:
        say(f"Next: {first_command(examples[name], folder / files[0])}")
