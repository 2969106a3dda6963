"""Matching a table's headings to names, whatever their case and their stray spaces."""

import re
import unicodedata
from collections.abc import Iterable
from functools import cache

# Ukrainian names have apostrophes, and keyboards have three of them.
APOSTROPHES = str.maketrans("’ʼ", "''")


def normalised(name: str) -> str:
    """A heading without its case and its stray spaces."""
    return " ".join(unicodedata.normalize("NFC", name).translate(APOSTROPHES).casefold().split())


def unpunctuated(heading: str) -> str:
    """Publishers change the punctuation of a heading from one file to the next."""
    return normalised(re.sub(r"[_/.-]", " ", heading))


def spelt_as(name: str, known: Iterable[str]) -> str:
    """The one of `known` that the heading `name` means, or else `name` itself."""
    return all_spelt_as([name], known)[0]


def all_spelt_as(names: Iterable[str], known: Iterable[str]) -> list[str]:
    alike: dict[str, set[str]] = {}
    for other in known:
        alike.setdefault(normalised(other), set()).add(other)
    meant = {form: others.pop() for form, others in alike.items() if len(others) == 1}
    spell = cache(lambda name: meant.get(normalised(name), str(name)))
    return list(map(spell, names))
