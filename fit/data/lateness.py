"""The rows behind each observation, as far as they tell how complete it is."""

from typing import Any, NamedTuple, Self

import numpy as np

from .observations import Observations


class Lateness(NamedTuple):
    """By row of a pool, and observation. The last three are fields of `Observations`."""

    # Its share of the observation's count so far; 0 where a pool has fewer rows.
    weight: Any
    age: Any
    completeness: Any
    doubt: Any

    @classmethod
    def of(cls, observations: Observations, unpooled: Observations, most_rows: int) -> Self:
        def order(own: Observations, day: np.ndarray) -> np.ndarray:
            cells, days = unpooled.cell.max() + 1, unpooled.day.max() + 2
            return (own.series * cells + own.cell) * days + day

        keys = order(unpooled, unpooled.day)
        last = np.searchsorted(keys, order(observations, observations.day))
        rows = last - np.arange(most_rows)[:, None]
        is_within = (rows >= 0) & (keys[rows % len(keys)] > order(observations, observations.since))
        is_within[0] = True
        rows = np.where(is_within, rows, last)
        # Half a case keeps the weights of an empty pool defined.
        counts = (np.maximum(unpooled.observed[rows], 0) + 0.5) * is_within
        return cls(
            weight=counts / counts.sum(0),
            age=unpooled.age[rows],
            completeness=unpooled.completeness[rows],
            doubt=unpooled.doubt[rows],
        )
