"""What authors' names tell: whether they stand in alphabetical order, and a guess at gender."""

import re
import unicodedata
from functools import lru_cache
from itertools import pairwise

import numpy as np

from ...engine.common.errors import InputError
from ...engine.io.table import Table

WOMAN, MAN, UNKNOWN = "women", "men", "unknown"
LABELS = dict.fromkeys(("f", "female", "w", "woman", "ж", "жін", "жіноча"), WOMAN)
LABELS |= dict.fromkeys(("m", "male", "man", "ч", "м", "чол", "чоловіча"), MAN)
# Of Ukrainian and Russian surnames, after a stem of two letters at least.
ENDINGS = {
    WOMAN: re.compile(r"..(ova|eva|ina|aya|aia|ska|zka|ова|ева|єва|іна|їна|ина|ая|ька)$"),
    MAN: re.compile(r"..(ov|ev|[kny]yi|yj|sky|zky|kyy|kii|kij|kiy|ов|ев|єв|ий|ый)$"),
}
# Unicode puts four Ukrainian letters after the Russian ones.
CYRILLIC = "абвгґдеєжзиіїйклмнопрстуфхцчшщъыьэюя"
IN_ORDER = {ord(letter): 0x400 + place for place, letter in enumerate(CYRILLIC)}
# Latin letters that have no decomposition into a base and an accent.
PLAIN = str.maketrans({"ł": "l", "ø": "o", "đ": "d", "ı": "i", "æ": "ae", "œ": "oe", "ё": "е"})
NO_APOSTROPHES = str.maketrans("", "", "'’ʼ`")


def folded(text: str) -> str:
    """In small letters, and without the accents of Latin ones."""
    if text.isascii():
        return text.lower()
    parted = unicodedata.normalize("NFKD", text.casefold().translate(PLAIN))
    return unicodedata.normalize("NFC", re.sub(r"(?<=[a-z])[\u0300-\u036f]+", "", parted))


@lru_cache(maxsize=1 << 15)
def _sort_key(surname: str) -> str:
    return re.sub(r"[\W_]", "", folded(surname)).translate(IN_ORDER)


def is_alphabetical(surnames: list[str]) -> bool:
    return all(a <= b for a, b in pairwise(map(_sort_key, surnames)))


def read_given_names(table: Table) -> dict[str, str]:
    """From the columns `name`, `gender` and any `spellings`. A name of both genders tells none."""
    column = "sex" if table.has("sex") and not table.has("gender") else "gender"
    if not table.has(column):
        raise InputError("it needs the columns `name` and `gender`, and may have `spellings`")
    genders, found = [LABELS.get(cell.casefold(), "") for cell in table.text(column)], {}
    table.require(np.array(genders) != "", column, "is none of f, m, female and male")
    spellings = table.text("name" if table.has("name") else 0)
    spellings = spellings + " " + table.text("spellings") if table.has("spellings") else spellings
    for cell, gender in zip(spellings, genders, strict=True):
        for name in filter(None, re.split(r"[\s,;|/]+", _bare(cell))):
            found[name] = gender if found.get(name, gender) == gender else UNKNOWN
    return found


def _bare(name: str) -> str:
    return folded(name).translate(NO_APOSTROPHES)


def gender_of(given: str, surname: str, known: dict[str, str]) -> tuple[str, bool]:
    """The guess, and whether it came from the list of given names."""
    if known:
        first = next((x for x in re.split(r"[\s.]+", _bare(given)) if len(x) > 1), "")
        listed = known.get(first) or known.get(first.partition("-")[0], UNKNOWN)
        if listed != UNKNOWN:
            return listed, True
    return _by_ending(surname), False


@lru_cache(maxsize=1 << 15)
def _by_ending(surname: str) -> str:
    return next(
        (x for x, ending in ENDINGS.items() if ending.search(_bare(surname).strip())), UNKNOWN
    )
