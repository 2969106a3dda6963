"""Binomial and Poisson counts from the counter hash.

A count rises with the first number that its key gives, so runs that share their keys stay close.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from .loops import any_run, in_each_cell
from .random import Key, bits, fraction

# Below this mean, going through the distribution is quicker. BTRS needs at least as much.
INVERTED_BELOW = 10
# With a mean below 10, a count beyond this has a chance below 1e-35.
MOST_INVERTED = 72
# A Poisson count is a binomial one with this chance at most, which is their total variation too.
RARE = 2.0**-30
# The counters that one draw may use.
COUNTERS = 128


def binomial(
    key: Key, stream: Any, trials: Float[Array, "*cells"], chance: Float[Array, "*cells"]
) -> Float[Array, "*cells"]:
    """The successes among `trials`. Each `stream`, a number for each cell, is independent.

    By inversion where the mean is below 10, and otherwise by transformed rejection (BTRS,
    Hörmann 1993). Each method is entered only if some run of the batch needs it.
    """
    counter = jnp.asarray(stream).astype(jnp.uint32) * jnp.uint32(COUNTERS)
    return in_each_cell(partial(_binomial, key), counter, trials, chance)


def _binomial(key: Key, counter: Array, trials: Array, chance: Array) -> Array:
    flipped = chance > 0.5
    chance = jnp.where(flipped, 1 - chance, chance)
    mean = trials * chance
    small, large = (mean > 0) & (mean < INVERTED_BELOW), mean >= INVERTED_BELOW
    count = jnp.zeros_like(mean)
    for method, wanted in ((_inverted, small), (_rejected, large)):
        count = lax.cond(
            any_run(wanted),
            method,
            lambda *given: given[-1],
            key,
            counter,
            trials,
            chance,
            wanted,
            count,
        )
    return jnp.where(flipped, trials - count, count)


def poisson(key: Key, stream: Any, mean: Float[Array, "*cells"]) -> Float[Array, "*cells"]:
    trials = jnp.ceil(jnp.maximum(mean, 1) / RARE)
    return binomial(key, stream, trials, mean / trials)


def _inverted(key: Key, counter: Array, n: Array, p: Array, wanted: Array, count: Array) -> Array:
    """Take P(0), P(1) … from a uniform number until it is used up."""
    odds, mass = p / (1 - p), jnp.exp(n * jnp.log1p(-p))
    point = fraction(bits(key, counter), bits(key, counter + 1))

    def next_count(carry: Any) -> Any:
        k, left, mass, count = carry
        mass = mass * (odds * (n - k)) * (1 / (k + 1))
        # Rounding may leave a trace of the number when the trials have run out.
        return k + 1, jnp.where(n > k + 1, left - mass, -1), mass, count + (left > 0)

    first = jnp.zeros((), n.dtype), jnp.where(wanted, point - mass, -1), mass, count
    return lax.while_loop(
        lambda carry: any_run(carry[1] > 0) & (carry[0] < MOST_INVERTED), next_count, first
    )[-1]


def _rejected(key: Key, counter: Array, n: Array, p: Array, wanted: Array, count: Array) -> Array:
    variance, mode = n * p * (1 - p), jnp.floor((n + 1) * p)
    b = 1.15 + 2.53 * (spread := jnp.sqrt(variance))
    # One division gives both inverses.
    both = 1 / (b * variance)
    a, c, per_b, per_variance = (
        -0.0873 + 0.0248 * b + 0.01 * p,
        n * p + 0.5,
        both * variance,
        both * b,
    )

    def under_the_curve(doubtful: Array, k: Array, v: Array, per_edge: Array) -> Array:
        height = jnp.log(v * (2.83 + 5.1 * per_b) * spread / (a * per_edge**2 + b))
        low, high = squeeze(jnp.abs(k - mode), variance, per_variance)
        close = doubtful & (height > low) & (height <= high)
        exact = lax.cond(any_run(close), lambda: log_ratio(k, mode, n, p), lambda: low)
        return doubtful & (height <= jnp.where(close, exact, low))

    def attempt(carry: Any) -> Any:
        number, wanted, count = carry
        u, v = (fraction(bits(key, counter + number + i)) for i in (0, 1))
        per_edge = 1 / (edge := 0.5 - jnp.abs(u - 0.5))
        k = jnp.floor((2 * a * per_edge + b) * (u - 0.5) + c)
        sure = (edge >= 0.07) & (v <= 0.92 - 4.2 * per_b)
        doubtful = wanted & ~sure & (k >= 0) & (k <= n)
        passed = lax.cond(
            any_run(doubtful), under_the_curve, lambda *x: x[0], doubtful, k, v, per_edge
        )
        taken = wanted & (sure | passed)
        return number + 2, wanted & ~taken, jnp.where(taken, k, count)

    # Most attempts succeed. The bound ends the loop for numbers that are not finite.
    first = jnp.uint32(0), wanted, jnp.where(wanted, mode, count)
    return lax.while_loop(lambda x: any_run(x[1]) & (x[0] < COUNTERS), attempt, first)[-1]


def squeeze(distance: Array, variance: Array, per_variance: Array) -> tuple[Array, Array]:
    """Cheap bounds on `log_ratio` so far from the mode (Kachitvichyanukul and Schmeiser 1988)."""
    x = distance * per_variance
    slack = x * (((distance * (1 / 3) + 0.625) * distance + 1 / 6) * per_variance + 0.5)
    slack = jnp.where(distance < variance / 2 - 1, slack, jnp.inf)
    return -0.5 * x * distance - slack, -0.5 * x * distance + slack


def log_ratio(k: Array, mode: Array, n: Array, p: Array) -> Array:
    """log(P(k) / P(mode)), in a form that keeps its digits for any n."""
    per_mode, per_k, per_rest = 1 / (mode + 1), 1 / (k + 1), 1 / (n - k + 1)
    ratio = (k - mode) * jnp.log(p / (1 - p) * (n - mode + 1) * per_mode)
    ratio += (n - k + 0.5) * jnp.log1p((k - mode) * per_rest)
    ratio -= (k + 0.5) * jnp.log1p((k - mode) * per_mode)
    ratio += _stirling(per_mode) + _stirling(1 / (n - mode + 1))
    return ratio - _stirling(per_k) - _stirling(per_rest)


def _stirling(x: Array) -> Array:
    """log k! less Stirling's formula at k + 1, from x = 1 / (k + 1)."""
    series = x * (1 / 12 - x**2 * (1 / 360 - x**2 * (1 / 1260 - x**2 * (1 / 1680))))
    return jnp.where(x > 0.75, 0.08106146679532726, jnp.where(x > 0.4, 0.04134069595540929, series))
