"""A scenario with copies of all its files, which later edits of the originals cannot change."""

import json
import shutil
from collections.abc import Mapping
from pathlib import Path

from ..common.errors import InputError
from ..common.files import is_many, is_pattern, members, read_bytes
from ..schema.section import Document

NAME = "scenario.json"


def freeze(folder: Path, document: Document, files: Mapping[str, Path]) -> None:
    """`files` are by the names under which the scenario asks for them."""
    copies = {
        name: Path("inputs", str(number), *path.parts[-1:] * (not is_pattern(path)) or ["matches"])
        for number, (name, path) in enumerate(files.items())
    }
    folder.mkdir(parents=True)
    for name, copy in copies.items():
        (folder / copy).parent.mkdir(parents=True)
        if not is_many(files[name]):
            shutil.copyfile(files[name], folder / copy)
            continue
        for inner, file in members(files[name]).items():
            (folder / copy / inner).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, folder / copy / inner)
    content = {"scenario": document, "files": {name: str(copy) for name, copy in copies.items()}}
    (folder / NAME).write_text(json.dumps(content, indent=1))


def thaw(path: Path) -> tuple[Document, dict[str, Path]]:
    try:
        content = json.loads(read_bytes(path))
        return dict(content["scenario"]), {
            name: path.resolve().parent / copy for name, copy in content["files"].items()
        }
    except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError, AttributeError):
        raise InputError(
            "a scenario is a TOML file; JSON is only for those that `submit` or `save` froze"
        ) from None
