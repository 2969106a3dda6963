"""Intervals hold the truth as often as they claim."""

import pytest

from benchmarks.coverage import LOSSES, coverage


@pytest.mark.slow
@pytest.mark.parametrize(
    "methods",
    [("laplace", "profile"), ("bootstrap",)],
    ids=str,
)
@pytest.mark.parametrize("loss", LOSSES)
def test_ninety_percent_intervals_cover(loss, methods):
    for method, shares in coverage(loss, 600, methods).items():
        assert 0.85 <= shares.min() <= shares.max() <= 0.95, method
