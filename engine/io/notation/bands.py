"""Bands of ages as people label them, and the groups that they fall into."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

from ...common.errors import InputError

# From the first age, up to but not including the second.
Band = tuple[float, float]
FILLER = re.compile(r"age[ds]?|years?( old| of age)?|yrs?|рок[иі]в?|рік|^[xy]_?(?=\d|lt|ge)|y$")
FORMS = (
    (r"(\d+)(?:\.0)?", lambda a: (a, a + 1)),
    (r"\[(\d+), ?(\d+)\)", lambda a, b: (a, b)),
    (r"(\d+) ?(?:-|–|_|to|до) ?(\d+)", lambda a, b: (a, b + 1)),
    (
        r"(\d+) ?(?:\+|plus|(?:and|or|&) (?:over|older|above|more)|і старше)",
        lambda a: (a, math.inf),
    ),
    (r"(?:>=|≥|ge|\[) ?(\d+)(?:, ?inf\))?", lambda a: (a, math.inf)),
    (r"(?:<|lt|under|less than|до) ?(\d+)", lambda a: (0, a)),
)
# R makes the headings 5-9 and 65+ into X5.9 and X65. Without the letter, those are plain numbers.
MANGLED = ((r"(\d+)\.(\d+)", lambda a, b: (a, b + 1)), (r"(\d+)\.", lambda a: (a, math.inf)))
EXACT_AGE = re.compile(r"(\d{1,3})[.,]\d+")


def band_of(label: str) -> Band | None:
    text = FILLER.sub("", label.casefold()).strip(" _").lstrip(".")
    is_mangled = label[:1].isalpha()
    for pattern, ends in FORMS + MANGLED * is_mangled:
        if found := re.fullmatch(pattern, text):
            low, high = ends(*map(int, found.groups()))
            return (low, high) if low < high and low < 150 else None
    return None


def in_whole_years(label: str) -> str:
    """A person's exact age, such as 0.25, as the years completed. Any other label as it is."""
    exact = EXACT_AGE.fullmatch(label)
    return exact[1] if exact else label


def from_lower_limits(labels: Sequence[str]) -> list[str]:
    """Bands that are named by their first ages alone, as 0-19, 20-64 and 65+."""
    firsts = sorted(map(int, labels))
    bands = {low: f"{low}-{high - 1}" for low, high in pairwise(firsts)}
    return [bands.get(int(label), f"{int(label)}+") for label in labels]


def bands_of(groups: Sequence[str] | Mapping[str, float]) -> dict[str, Band]:
    """From labels, or from each group's first age. They must not overlap."""
    if isinstance(groups, Mapping):
        ends = [*list(groups.values())[1:], math.inf]
        found = {name: (low, high) for (name, low), high in zip(groups.items(), ends, strict=True)}
    else:
        found = {name: band for name in groups if (band := band_of(name))}
    for name in groups:
        if name not in found:
            raise InputError(f"{name!r} is no band of ages such as 0-14 or 65+")
    ends = [end for band in sorted(found.values()) for end in band]
    if ends != sorted(ends) or any(low >= high for low, high in found.values()):
        raise InputError("the groups overlap, or their first ages do not rise")
    return found


def groups_of(labels: Iterable[str], groups: Mapping[str, Band]) -> list[str | None]:
    """The group that holds each band whole. None if a label is no band, or none holds it."""
    return [
        next((name for name, (low, high) in groups.items() if low <= x[0] and x[1] <= high), None)
        if x
        else None
        for x in map(band_of, labels)
    ]
