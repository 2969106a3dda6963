"""Reading a scenario or a model file."""

import json
import tomllib
from pathlib import Path

from ..common.errors import InputError
from ..common.files import read_bytes
from ..schema.section import Document
from .encoding import decode

MAX_DOCUMENT_BYTES = 2_000_000
SAVED_MODEL = ".saved-model"


def read_document(path: Path) -> Document:
    text = decode(read_bytes(path, MAX_DOCUMENT_BYTES))[0]
    try:
        # Only a model that was saved with its scenario has this name.
        if path.name.endswith(SAVED_MODEL):
            return json.loads(text)
        return tomllib.loads(text if "\n" in text else text.replace("\r", "\n"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid TOML: {error}") from None
