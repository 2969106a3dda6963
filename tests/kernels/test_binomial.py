"""The binomial and Poisson samplers against SciPy's distributions, on both back ends."""

import jax
import numpy as np
import pytest
from epibatch.kernels.primitives import binomial as sampler
from epibatch.kernels.primitives.loops import RUNS
from epibatch.kernels.primitives.random import child
from fused import compiled
from scipy import stats

# Around a mean of 10 the method changes, and around a chance of one half the roles do.
CASES = [(1, 0.3), (7, 0.9), (19, 0.5), (20, 0.5), (21, 0.501), (1000, 0.00999), (1000, 0.01)]
CASES += [(60, 0.8), (10**6, 3e-5), (10**4, 0.2), (10**12, 0.7), (10**15, 2e-15), (10**9, 1e-13)]


def draw(shared, own):
    key = child((np.uint32(7), np.uint32(11)), own)
    return sampler.binomial(key, 3, *shared), sampler.poisson(key, 4, shared[0] * shared[1])


def assert_law(found, law):
    """By a chi-squared test whose outer bins hold only the farthest tails."""
    tails = np.geomspace(20 / len(found), 0.5, 40)
    edges = np.unique([-1, *law.ppf(tails), *law.isf(tails), np.inf])
    expected = len(found) * np.diff(law.cdf(edges))
    seen = np.bincount(np.searchsorted(edges, found) - 1, minlength=len(expected))
    assert not seen[expected == 0].any() and (found % 1 == 0).all()
    squares = ((seen - expected)[expected > 0] ** 2 / expected[expected > 0]).sum()
    assert stats.chi2.sf(squares, max(1, (expected > 0).sum() - 1)) > 1e-5


@pytest.mark.parametrize("count", [400_000, pytest.param(10**7, marks=pytest.mark.slow)])
def test_the_law_holds_in_the_tails_and_at_the_borders(count, x64):
    runs = np.arange(count, dtype=np.uint32)
    native = compiled(draw, (np.float64(1), np.float64(1)), runs)
    for n, p in CASES:
        binomials, poissons = native([np.float64(n), np.float64(p)], [runs], count)
        assert_law(binomials, stats.binom(n, p))
        assert_law(
            poissons, stats.poisson(n * p) if n * p < 1e9 else stats.norm(n * p, (n * p) ** 0.5)
        )


@pytest.mark.slow
@pytest.mark.newest
def test_both_back_ends_draw_the_same(x64):
    runs = np.arange(20_000, dtype=np.uint32)
    native = compiled(draw, (np.float64(1), np.float64(1)), runs)
    by_xla = jax.jit(jax.vmap(draw, (None, 0), axis_name=RUNS))
    for shared in np.array([*CASES, (0, 0.4), (9, 0), (9, 1)], float):
        np.testing.assert_array_equal(
            native(list(shared), [runs], len(runs)), by_xla(tuple(shared), runs)
        )
    assert (native(list(shared), [runs], 9)[0] == 9).all()


@pytest.mark.parametrize(
    ("n", "p"), [(20, 0.5), (25, 0.41), (1000, 0.0101), (333, 0.1), (10**5, 0.37)]
)
def test_the_squeeze_holds_the_ratio_and_the_ratio_is_scipys(n, p, x64):
    k, mode, variance = np.arange(n + 1.0), np.floor((n + 1) * p), n * p * (1 - p)
    exact = stats.binom.logpmf(k, n, p) - stats.binom.logpmf(mode, n, p)
    np.testing.assert_allclose(sampler.log_ratio(k, mode, n, p), exact, rtol=1e-9, atol=1e-7)
    low, high = sampler.squeeze(np.abs(k - mode), variance, 1 / variance)
    assert (low <= exact + 1e-9).all() and (exact <= high + 1e-9).all()
