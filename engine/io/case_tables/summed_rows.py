"""Rows that are to be added up, though one of them is already the total of the others."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..header import is_total
from ..notation.bands import band_of
from ..notation.numerals import is_number
from ..table import Table

EVERYBODY = re.compile(
    r"(all|both)([ _](ages?|age[ _]groups|sexes|groups|persons|regions))?|overall|всі|усі",
    re.IGNORECASE,
)
# A column with more labels than these names cases, and not groups of them.
MOST_LABELS = 5000
# Published totals are rounded apart from their parts, or take in cases of no known group.
ROUNDING, UNKNOWN_SHARE = 1e-3, 0.05
# Fewer cases than these can add up by chance.
LEAST_CASES = 50


class Counted(NamedTuple):
    """A table's counts: an entry for each cell that is read."""

    # Its place among the table's rows, and a number for the sum that it goes into.
    row: np.ndarray
    group: np.ndarray
    value: np.ndarray


def check_totals(table: Table, columns: Iterable[int], counted: Counted) -> list[str]:
    """Refuse a total among the labels of any of these columns. Returns warnings for likely ones."""
    known = np.isfinite(counted.value)
    row, group, value = (part[known] for part in counted)
    warnings = []
    for column in columns:
        codes, labels = pd.factorize(table.peek(column))
        if not 1 < len(labels) <= MOST_LABELS:
            continue
        suspect = _named_total(labels.tolist(), codes[row], group)
        is_certain = True
        if not suspect:
            suspect, is_certain = _total_by_numbers(labels.tolist(), codes[row], group, value)
        if not suspect:
            continue
        heading = table.header[column]
        advice = f'Keep only the total or only its parts, as with where."{heading}" = "{suspect}"'
        if is_certain:
            advice += "; if it is no total, list every label there"
            table.require(
                table.text(column) != suspect, column, f"would be counted twice. {advice}"
            )
        warnings.append(f"{suspect!r} has about as many cases as all the other rows. {advice}")
    return warnings


def _named_total(labels: list[str], code: np.ndarray, group: np.ndarray) -> str | None:
    """A label that says so, or a band of ages that overlaps another, in a sum that has both."""

    def share_a_sum(first: np.ndarray, second: np.ndarray) -> bool:
        return bool(np.isin(group[first], group[second]).any())

    for number, label in enumerate(labels):
        is_named = is_total(label) or EVERYBODY.fullmatch(label)
        if is_named and share_a_sum(code == number, code != number):
            return label
    # A plain number is as likely a count as an age.
    bands = {n: band for n, x in enumerate(labels) if not is_number(x) and (band := band_of(x))}
    # Of bands that begin alike, the widest comes first.
    order = sorted(bands, key=lambda number: (bands[number][0], -bands[number][1]))
    for place, wider in enumerate(order):
        within = [x for x in order[place + 1 :] if bands[x][0] < bands[wider][1]]
        if within and share_a_sum(code == wider, np.isin(code, within)):
            return labels[wider]
    return None


def _total_by_numbers(
    labels: list[str], code: np.ndarray, group: np.ndarray, value: np.ndarray
) -> tuple[str | None, bool]:
    """The label whose counts are those of all the others, and whether that holds exactly.

    Below a country there may be regions and also districts, so the others may be a multiple.
    """
    by_label = np.bincount(code, value, len(labels))
    largest = int(by_label.argmax())
    if by_label[largest] < LEAST_CASES or np.sum(by_label == by_label[largest]) > 1:
        return None, False
    is_largest = code == largest
    own = np.bincount(group, value * is_largest)
    others = np.bincount(group, value * ~is_largest)
    # A sum that lacks either side tells nothing.
    is_telling = (own > 0) & (others > 0)
    levels = max(1, round(others[is_telling].sum() / max(own[is_telling].sum(), 1)))
    if is_telling.sum() < 2 or np.count_nonzero(by_label) - 1 < 2 * levels:
        return None, False
    gaps = np.abs(others[is_telling] / (levels * own[is_telling]) - 1)
    if np.mean(gaps <= ROUNDING) >= 0.9:
        return labels[largest], True
    # Men are about as many as women and those of unknown sex.
    is_likely = levels == 1 and len(labels) > 3 and np.mean(gaps <= UNKNOWN_SHARE) >= 0.9
    return (labels[largest] if is_likely else None), False
