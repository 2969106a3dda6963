"""Counts as real feeds have them: added up over several days, and rid of negative corrections."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...engine.common.formatting import counted, listed
from ...engine.schema.observed import Observed
from .observations import Observations

MOST_NAMED = 4


class Correction(NamedTuple):
    """A count below zero."""

    file: str
    column: str
    date: np.datetime64
    zone: str
    # Whether the report that holds it is left out, or else has it taken off.
    is_left_out: bool


def pool(counts: Observations, days: int, series: Observed) -> tuple[Observations, np.ndarray]:
    """One series' `counts` as reports of at least so many `days`; and which are left out."""
    begins_a_pool = _pool_beginnings(counts, days)
    pool_number = np.cumsum(begins_a_pool) - 1
    totals = np.bincount(pool_number, counts.observed)
    if series.negative == "missing":
        is_left_out = np.bincount(pool_number, counts.observed < 0) > 0
    elif series.negative == "subtract":
        is_left_out = totals < 0
    else:
        is_left_out = np.full(len(totals), False)
    last_counts = counts.take(np.roll(begins_a_pool, -1))
    pooled = last_counts._replace(since=counts.since[begins_a_pool], observed=totals)
    return pooled.take(~is_left_out), is_left_out[pool_number]


def _pool_beginnings(counts: Observations, days: int) -> np.ndarray:
    """Pools are filled from the last report backwards, so the latest is whole. None spans a gap."""
    begins_a_pool = np.full(counts.size, True)
    if days == 1:
        return begins_a_pool
    follows_on = (np.diff(counts.cell) == 0) & (counts.since[1:] == counts.day[:-1])
    pool_end = counts.day[-1]
    for row in range(counts.size - 1, 0, -1):
        is_long_enough = pool_end - counts.since[row] >= days
        if is_long_enough or not follows_on[row - 1]:
            pool_end = counts.day[row - 1]
        else:
            begins_a_pool[row] = False
    return begins_a_pool


def correction_warnings(corrections: Iterable[Correction]) -> list[str]:
    """One for each column and treatment."""
    places: dict[tuple[str, str, bool], list[str]] = {}
    for correction in sorted(set(corrections)):
        place = str(correction.date)
        if correction.zone:
            place += f" in {correction.zone}"
        kind = correction.file, correction.column, correction.is_left_out
        places.setdefault(kind, []).append(place)
    warnings = []
    for (file, column, is_left_out), where in places.items():
        treatment = "left out with the report around it" if is_left_out else "taken off its report"
        count = counted(len(where), "negative correction")
        warnings.append(f"{file}: {column} has {count}, {treatment}: {listed(where, MOST_NAMED)}.")
    return warnings
