"""Values of a case series that look like slips: spikes, and running totals that fall."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from . import periods

# A spike stands this many usual steps above both its neighbours.
SPIKE = 10


class Faults(NamedTuple):
    # The place of each among the dates, and what is wrong with it.
    by_date: list[tuple[int, str]]
    has_falls: bool


def faults_of(series: np.ndarray, dates: np.ndarray, running: bool, corrected: bool) -> Faults:
    """NaN in `series` is a gap. A `running` total must not fall, unless it may be `corrected`."""
    present = np.flatnonzero(np.isfinite(series))
    values = series[present]
    spikes = _spikes(values)
    if not running:
        spikes = spikes[~_holds_a_gap(values, dates[present].astype(int), spikes)]
    falls = np.zeros(0, int)
    if running and not corrected:
        falls = 1 + np.flatnonzero(np.diff(values) < 0)

    # The fall after a spike is the spike's fault.
    own_falls = np.setdiff1d(falls, spikes + 1)
    faults = [(at, "is a spike, far above the dates on both sides") for at in present[spikes]]
    faults += [(at, "is below the total before it") for at in present[own_falls]]
    return Faults(by_date=sorted(faults), has_falls=len(falls) > 0)


def _holds_a_gap(values: np.ndarray, days: np.ndarray, spikes: np.ndarray) -> np.ndarray:
    """By spike: whether it follows a gap, and is no more than the days of that gap explain."""
    lengths = np.diff(days)
    usual = periods.usual_length(days)
    is_longer = periods.after_a_gap(lengths, usual)[spikes - 1]
    periods_covered = lengths[spikes - 1] / max(usual, 1)
    beside = np.maximum(values[spikes - 1], values[spikes + 1])
    return is_longer & (values[spikes] < 2 * periods_covered * beside)


def _spikes(series: np.ndarray) -> np.ndarray:
    if len(series) < 5:
        return np.zeros(0, int)
    steps = np.abs(np.diff(series))
    usual = pd.Series(steps).rolling(15, center=True, min_periods=1).median().to_numpy()[1:]
    beside = np.maximum(series[:-2], series[2:])
    excess = series[1:-1] - beside
    # Small counts scatter by their square root.
    noise = np.maximum(usual, np.sqrt(np.abs(beside) + 1) * np.all(series % 1 == 0))
    return 1 + np.flatnonzero((excess > SPIKE * noise) & (excess > 0.3 * np.abs(beside)))
