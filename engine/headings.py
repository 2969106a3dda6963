"""Matching a table's headings to names, whatever their case and their stray spaces."""

import unicodedata
from collections.abc import Iterable


def folded(name: str) -> str:
    """A heading without its case and its stray spaces."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def spelt_as(name: str, known: Iterable[str]) -> str:
    """The one of `known` that the heading `name` means, or else `name` itself."""
    alike = [other for other in known if folded(other) == folded(name)]
    return alike[0] if len(alike) == 1 else name
