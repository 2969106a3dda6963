"""Reading a scenario or a model file."""

import tomllib
from pathlib import Path

from ..common.errors import InputError
from ..common.files import read_bytes
from ..schema.section import Document
from .encoding import decode

MAX_DOCUMENT_BYTES = 2_000_000


def read_document(path: Path) -> Document:
    text = decode(read_bytes(path, MAX_DOCUMENT_BYTES))[0]
    try:
        return tomllib.loads(text if "\n" in text else text.replace("\r", "\n"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid TOML: {error}") from None
