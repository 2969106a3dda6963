"""A contact matrix of fine bands of age, merged into coarser groups.

One person of group A has the contacts of its bands, on average over their people:

    C[A, B] = Σ_{a in A} N[a] Σ_{b in B} C[a, b] / Σ_{a in A} N[a]

That keeps the number of all contacts between any two groups, and so their reciprocity.
"""

import math
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..common.errors import InputError
from ..io.inputs import Inputs, Source
from ..io.notation.bands import Band, band_of, from_lower_limits
from .contacts import NAMELESS, contact_matrix, group_names

# The widths in years that the bands of a matrix without names may have.
USUAL_WIDTHS = (1, 5, 10)


class FineAges(NamedTuple):
    """The bands of a table of ages, by their labels there."""

    by_group: dict[str, list[str]]
    people: dict[str, float]


def merged_contacts(given: Any, fine: FineAges, inputs: Inputs) -> np.ndarray | None:
    """None unless the matrix has more bands than there are groups."""
    size, labels = _bands_of_the_matrix(given, inputs)
    if size <= len(fine.by_group):
        return None
    if labels or size != len(fine.people):
        table = _bands_of_the_table(fine)
        if table is None:
            return None
        bands = _named_bands(labels) if labels else _even_bands(size, table, inputs)
        labels = labels or from_lower_limits([str(int(low)) for low, _ in bands])
        band_by_label = {label: _holder(label, band, bands) for label, band in table.items()}
    else:
        labels = _in_order_of_age(fine)
        band_by_label = {label: place for place, label in enumerate(labels)}

    # By band and group.
    people = np.zeros((size, len(fine.by_group)))
    is_within = np.zeros(people.shape, bool)
    for group, own in enumerate(fine.by_group.values()):
        for label in own:
            people[band_by_label[label], group] += fine.people[label]
            is_within[band_by_label[label], group] = True
    for label, groups in zip(labels, is_within, strict=True):
        if groups.sum() > 1:
            first, second = np.array(list(fine.by_group))[groups][:2].tolist()
            raise InputError(f"its band {label} is cut by the groups {first!r} and {second!r}")
        if not groups.any():
            raise InputError(f"its band {label} lies in none of the groups")
    weights = np.where(people.sum(0) > 0, people, is_within)
    return (weights / weights.sum(0)).T @ contact_matrix(given, labels, inputs) @ is_within


def _bands_of_the_matrix(given: Any, inputs: Inputs) -> tuple[int, list[str]]:
    """How many there are, or 0 if it does not tell; and their names, if it has any."""
    if not isinstance(given, str):
        return (len(given) if isinstance(given, list) else 0), []
    with inputs.open(given) as source:
        bare = source.table(header=False)
        if len(bare.header) == len(bare.rows) and _holds_only_numbers(source):
            return len(bare.rows), []
        with suppress(InputError):
            labels = group_names(source) or _labels_of_pairs(source)
            table = source.table()
            is_numbered = all(NAMELESS.fullmatch(x) for x in table.header[-len(table.rows) :])
            return len(labels) or len(table.rows) * is_numbered, labels
    return 0, []


def _holds_only_numbers(source: Source) -> bool:
    """A square with names along two sides has an empty corner, or text."""
    bare = source.table(header=False)
    with suppress(InputError):
        return bool(np.isfinite(bare.numbers(0)).all())
    return False


def _labels_of_pairs(source: Source) -> list[str]:
    """Of a table with a row for each pair of bands."""
    table = source.table()
    for column in range(len(table.header)):
        labels = list(dict.fromkeys(table.peek(column)))
        are_bands = all(band_of(label) and not label.isdecimal() for label in labels)
        if are_bands and len(labels) ** 2 == len(table.rows):
            return labels
    return []


def _bands_of_the_table(fine: FineAges) -> dict[str, Band] | None:
    bands = {label: band for label in fine.people if (band := band_of(label))}
    return bands if len(bands) == len(fine.people) else None


def _in_order_of_age(fine: FineAges) -> list[str]:
    table = _bands_of_the_table(fine)
    return sorted(table, key=table.__getitem__) if table else list(fine.people)


def _named_bands(labels: list[str]) -> list[Band]:
    """Surveys often print their last band as 75-79, and mean all who are older too."""
    bands = [band for band in map(band_of, labels) if band]
    return [(low, math.inf if (low, high) == max(bands) else high) for low, high in bands]


def _even_bands(size: int, table: dict[str, Band], inputs: Inputs) -> list[Band]:
    """For a matrix without names: of the one usual width that suits the table's ages."""
    firsts = {low for low, _ in table.values()}
    widths = [x for x in USUAL_WIDTHS if {x * band for band in range(size)} <= firsts]
    # Its bands but the last must reach old age.
    widths = [width for width in widths if width * (size - 1) >= 0.6 * max(firsts)]
    if len(widths) != 1:
        raise InputError(
            f"it has {size} bands without names, and the table of ages has {len(table)}. "
            "Name its columns, as in 0-4 and 75+."
        )
    limits = [*range(0, widths[0] * size, widths[0]), math.inf]
    inputs.scenario_warnings.append(
        f"ages.contacts does not name its {size} bands. They are taken to be {widths[0]} years "
        f"wide, with {limits[-2]}+ as the last."
    )
    return list(pairwise(limits))


def _holder(label: str, band: Band, bands: list[Band]) -> int:
    """The band of the matrix that holds this one of the table."""
    for place, (low, high) in enumerate(bands):
        if low <= band[0] and band[1] <= high:
            return place
    raise InputError(
        f"the ages {label!r} lie within none of its bands, so it cannot be weighted by "
        "population. Give a table of ages that is as fine as the matrix."
    )
