"""Intervals hold the truth as often as they claim."""

import itertools

import jax
import numpy as np
import pytest
from epibatch.fit.likelihood.losses import NegativeBinomial, Poisson, Squares
from epibatch.fit.observed.points import Points

from benchmarks.coverage import LOSSES, coverage


@pytest.mark.parametrize(
    "methods",
    [("laplace", "profile"), pytest.param(("bootstrap",), marks=pytest.mark.slow)],
    ids=str,
)
@pytest.mark.parametrize("loss", LOSSES)
def test_ninety_percent_intervals_cover(loss, methods):
    for method, shares in coverage(loss, 600, methods).items():
        assert 0.85 <= shares.min() <= shares.max() <= 0.95, method


def test_no_loss_can_be_given_anothers_compiled_code():
    points = Points(*np.zeros((6, 2)))
    trees = [
        jax.tree.structure(kind(points, np.ones(2), ("poisson",), 1))
        for kind in (Squares, Poisson, NegativeBinomial)
    ]
    assert not any(a == b for a, b in itertools.combinations(trees, 2))
