"""The cheap random numbers. Chance alone breaks each statistical bound 1 time in 1,000."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from epibatch.engine.common.seeds import run_keys
from epibatch.kernels.individual.sites import shuffled
from epibatch.kernels.primitives import random
from scipy import stats

COUNTERS = np.arange(1 << 20)


def evenly_spread(cells, count):
    return 5e-4 < stats.chisquare(np.bincount(cells.ravel(), minlength=count)).pvalue < 1 - 5e-4


def streams():
    """Neighbouring counters, runs, seeds and child keys: wherever a weak hash would show."""
    key = run_keys(0, np.array([0]))
    yield random.bits(key, COUNTERS)
    yield random.bits(run_keys(0, COUNTERS), 0)
    yield random.bits(random.child(key, COUNTERS), 5)
    yield np.stack(
        [random.bits(run_keys(seed, np.array([7])), COUNTERS[: 1 << 16]) for seed in range(16)], 1
    ).ravel()


@pytest.mark.parametrize("bits", list(streams()), ids=["counters", "runs", "children", "seeds"])
def test_bits_are_uniform_alone_in_pairs_and_in_triples(bits):
    for byte in (bits >> 24, bits & 0xFF):
        assert evenly_spread(byte, 256)
        assert evenly_spread((byte[::2] >> 2) * 64 + (byte[1::2] >> 2), 4096)
        assert evenly_spread(
            (byte[::4] >> 4) * 256 + (byte[1::4] >> 4) * 16 + (byte[3::4] >> 4), 4096
        )


def test_each_input_bit_flips_each_output_bit_half_the_time():
    key, counters = run_keys(1, np.array([0])), COUNTERS[: 1 << 14]
    flipped = [
        random.bits(key, counters) ^ random.bits(key, counters + (1 << bit)) for bit in range(31)
    ]
    shares = np.unpackbits(np.array(flipped)[..., None].view(np.uint8), axis=2).mean(1)
    assert np.abs(shares - 0.5).max() < 4.9 * 0.5 / 128


def test_numpy_and_jax_give_the_same_bits_and_uniforms_stay_inside(x64):
    key = run_keys(3, np.array([9]))
    on_device = jax.jit(lambda key: random.below(random.bits(key, jnp.arange(99)), 1000))(key)
    np.testing.assert_array_equal(on_device, random.below(random.bits(key, np.arange(99)), 1000))
    low, high = random.uniform(np.array([0, 2**32 - 1], np.uint32))
    assert 0 < low < high < 1


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize("size", [4, 200])
def test_shuffles_are_permutations_that_favour_no_pair_of_places(size, x64):
    keys = run_keys(0, np.arange(20_000))
    orders = np.asarray(
        jax.vmap(lambda key: shuffled(key, jnp.arange(size, dtype="int32"), jnp.int32(size)))(keys)
    )
    assert (np.sort(orders, 1) == np.arange(size)).all()
    assert evenly_spread(orders[:, 0], size)
    for a, b in itertools.combinations((0, 1, size - 1), 2):
        assert evenly_spread((orders[:, a] - orders[:, b]) % size - 1, size - 1)
