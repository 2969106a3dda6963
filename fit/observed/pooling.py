"""Counts as real feeds have them: added up over several days, and rid of negative corrections."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...engine.common.formatting import counted
from ...engine.schema.fit import Observed
from .points import Points

MOST_NAMED = 4


class Correction(NamedTuple):
    """A count below zero."""

    column: str
    date: np.datetime64
    zone: str
    # Whether the report that holds it is left out, or else has it taken off.
    is_left_out: bool


def pooled(points: Points, days: int, one: Observed) -> tuple[Points, np.ndarray]:
    """One series' counts in reports of at least `days`; and which of `points` are left out.

    Pools are filled from the last report backwards, so the latest is whole. None spans a gap.
    """
    begins = np.ones(len(points.day), bool)
    follows = np.r_[False, (np.diff(points.zone) == 0) & (points.since[1:] == points.day[:-1])]
    end = None
    for at in range(len(begins))[::-1] if days > 1 else ():
        end = points.day[at] if end is None else end
        begins[at] = not follows[at] or end - points.since[at] >= days
        end = None if begins[at] else end
    pool = np.cumsum(begins) - 1
    totals = np.bincount(pool, points.observed)
    spoilt = np.bincount(pool, points.observed < 0) > 0 if one.negative == "missing" else totals < 0
    spoilt &= one.negative is not None
    ends = points.take(np.roll(begins, -1))
    return ends._replace(since=points.since[begins], observed=totals).take(~spoilt), spoilt[pool]


def on_corrections(corrections: Iterable[Correction]) -> list[str]:
    """A note for each column and treatment."""
    groups: dict[tuple[str, bool], list[str]] = {}
    for one in sorted(set(corrections)):
        where = f"{one.date}" + f" in {one.zone}" * bool(one.zone)
        groups.setdefault((one.column, one.is_left_out), []).append(where)
    return [
        f"{column} has {counted(len(found), 'negative correction')}, "
        + ("left out with the report around it" if is_left_out else "taken off its report")
        + f": {', '.join(found[:MOST_NAMED])}"
        + f" and {len(found) - MOST_NAMED:,} more" * (len(found) > MOST_NAMED)
        for (column, is_left_out), found in groups.items()
    ]
