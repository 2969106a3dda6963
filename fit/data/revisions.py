"""How the counts of a table were revised from version to version, and what that says of the newest.

This is a chain ladder (Mack 1993). A row's *age* is the days from its date to a version. Over one
usual step between versions, rows of one age have grown by some factor. A row's final count is its
present one times the factors of all the steps that lie before it.
"""

from typing import NamedTuple

import numpy as np

# Rows older than so many days count as complete.
OLDEST = 91
# A version counts half as much as one that is so many days newer.
HALF_LIFE = 70
# A zone's own revisions are joined by so many versions' worth of those of all zones.
POOLED_VERSIONS = 4
# Before any revision has been seen twice, it is taken to vary by this share of itself.
FIRST_DOUBT = 0.5
# An error beyond so many standard deviations counts as one of that size.
OUTLIER = 4


class Completeness(NamedTuple):
    """By row and cell."""

    # The share of the final count that is known. It is above 1 where counts are revised downwards.
    share: np.ndarray
    # The standard deviation of its logarithm, beyond the chance of counting.
    doubt: np.ndarray


class _Past(NamedTuple):
    """Rows that once had some age. By version and cell, but for those by version alone."""

    then: np.ndarray
    step_later: np.ndarray
    now: np.ndarray
    # By version: the age of its row now, and its weight.
    age_now: np.ndarray
    weight: np.ndarray


class Revisions:
    """`values` are by version, date and cell, and NaN where a version does not list a row."""

    def __init__(self, versions: np.ndarray, dates: np.ndarray, values: np.ndarray) -> None:
        self._versions = versions.astype(int)
        self._days = dates.astype(int)
        self._values = values.copy()
        for earlier, later in zip(self._values, self._values[1:], strict=False):
            np.copyto(later, earlier, where=np.isnan(later))

    def of_increments(self) -> "Revisions":
        increments = np.diff(self._values, axis=1, prepend=np.nan)
        return Revisions(self._versions, self._days, increments)

    def completeness(self, today: np.datetime64, dates: np.ndarray) -> Completeness | None:
        """Of the rows of these `dates`, from the versions up to `today`. None with only one."""
        now = int(today.astype(int))
        versions = self._versions[self._versions <= now]
        if len(versions) < 2:
            return None
        step = int(np.median(np.diff(versions)))
        cells = self._values.shape[2]
        # By age: the logarithm of the growth still to come, and its variance.
        to_come = np.zeros((OLDEST + step + 1, cells))
        variance = np.zeros(to_come.shape)
        for age in range(OLDEST, -1, -1):
            past = self._past(versions, age, step)
            to_come[age] = to_come[age + step] + _growth(past)
            variance[age] = _variance(past, age, step, to_come, variance)
        ages = np.clip(now - dates.astype(int), 0, OLDEST + 1)
        return Completeness(np.exp(-to_come[ages]), np.sqrt(variance[ages]))

    def _past(self, versions: np.ndarray, age: int, step: int) -> _Past:
        rows = np.minimum(np.searchsorted(self._days, versions - age), len(self._days) - 1)
        later = np.searchsorted(versions, versions + step, "right") - 1
        usable = np.flatnonzero(
            (self._days[rows] == versions - age) & (later > np.arange(len(versions)))
        )
        rows = rows[usable]
        days_ago = versions[-1] - versions[usable]
        return _Past(
            then=self._values[usable, rows],
            step_later=self._values[later[usable], rows],
            now=self._values[len(versions) - 1, rows],
            age_now=np.minimum(age + days_ago, OLDEST + 1),
            weight=0.5 ** (days_ago[:, None] / HALF_LIFE),
        )


def _growth(past: _Past) -> np.ndarray:
    """By cell: the logarithm of the factor of one step."""
    is_known = (past.then >= 0) & (past.step_later >= 0)
    weight = past.weight * is_known
    before = (weight * np.where(is_known, past.then, 0)).sum(0)
    after = (weight * np.where(is_known, past.step_later, 0)).sum(0)
    # One case on each side keeps the ratio of small counts finite.
    of_all = (after.sum() + 1) / (before.sum() + 1)
    borrowed = 1 + POOLED_VERSIONS * before / np.maximum(weight.sum(0), 1)
    return np.log((after + of_all * borrowed) / (before + borrowed))


def _variance(
    past: _Past, age: int, step: int, to_come: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """By cell, from how far the ladder has missed the rows that once had this `age`."""
    is_known = (past.then > 0) & (past.now > 0)
    then, now = (np.where(is_known, counts, 1) for counts in (past.then, past.now))
    foreseen = to_come[age] - to_come[past.age_now]
    of_counting = np.abs(np.expm1(foreseen)) / now
    squares = (np.log(now / then) - foreseen) ** 2
    # Small counts say little about the share.
    weight = past.weight * is_known * then / (then + 30)
    unseen = variance[age + step] + (FIRST_DOUBT * (to_come[age] - to_come[age + step])) ** 2
    if not weight.any():
        return unseen
    typical = np.average(squares, weights=weight)
    excess = np.minimum(squares, OUTLIER**2 * typical) - of_counting + variance[past.age_now]
    of_all = ((weight * excess).sum() + 0.5 * unseen.mean()) / (weight.sum() + 0.5)
    own = ((weight * excess).sum(0) + POOLED_VERSIONS * of_all) / (weight.sum(0) + POOLED_VERSIONS)
    # The factors are themselves estimates.
    effective = weight.sum() ** 2 / (weight**2).sum()
    return np.maximum(own, 0) * (1 + 2 / effective)
