"""The days that each row of a case table covers."""

import re

import numpy as np

from ...common.days import ONE_DAY, ONE_MONTH

# Headings that date a row by the first day of its period.
STARTS = re.compile(
    r"start|begin|commenc|first.?day|(^|[\W_])from|^w/?c$|почат|начал", re.IGNORECASE
)


def usual_length(days: np.ndarray) -> int:
    """The days between most of these reports, or 0 if they keep no rhythm. Months count."""
    if not len(lengths := np.diff(days)):
        return 0
    usual = int(np.quantile(lengths, 0.5, method="lower"))
    return usual if np.mean(np.abs(lengths - usual) <= 0.11 * usual) >= 0.6 else 0


def after_a_gap(lengths: np.ndarray, usual: int) -> np.ndarray:
    """Which of these intervals are so long that a whole report is absent."""
    return (lengths >= 1.75 * usual) & (usual > 0)


def last_days(starts: np.ndarray, accumulate: bool) -> np.ndarray:
    """For distinct, rising dates on which periods begin: the date on which each ends."""
    lengths, usual = np.diff(starts).astype(int), usual_length(starts.astype(int))
    if not accumulate:
        lengths = np.where(after_a_gap(lengths, usual), usual, lengths)
    last_length = usual or (lengths[-1] if len(lengths) else 1)
    ends = starts + (np.append(lengths, last_length) - 1) * ONE_DAY
    months = starts.astype("datetime64[M]")
    if usual >= 28 and (months == starts).all():
        month_ends = (months + ONE_MONTH).astype("datetime64[D]") - ONE_DAY
        return np.append(ends[:-1], month_ends[-1]) if accumulate else month_ends
    return ends
