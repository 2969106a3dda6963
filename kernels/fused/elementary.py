"""exp, log and their kin as plain arithmetic on float64, since a vector has no such instruction.

Each brings its argument into a short range and takes a Taylor polynomial there, after Cody and
Waite 1980. All are within a few units in the last place. For `pow` that holds up to exponents of
about 16, and for `sin` and `cos` up to arguments of 10⁸.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import jax.numpy as jnp
from jax import Array, lax

# Added to a small whole number, this puts it into the last bits.
SHIFTER = 1.5 * 2.0**52

# From here on, seven terms of Stirling's series give all the digits. These are B₂, B₄ and so on.
STIRLING_FROM = 10
BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)


def _pieces(digits: str, bits: int, count: int) -> list[float]:
    """A constant as a sum. All but the last part are so short that their multiples are exact."""
    rest, parts = Fraction(digits), []
    for _ in range(count - 1):
        mantissa, exponent = math.frexp(rest)
        parts.append(math.ldexp(round(mantissa * 2**bits), exponent - bits))
        rest -= Fraction(parts[-1])
    return [*parts, float(rest)]


LN2 = _pieces("0.693147180559945309417232121458176568075500134360255254", 32, 2)
HALF_PI = _pieces("1.570796326794896619231321691639751442098584699687552910", 26, 4)


def _polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """From the constant term up. Even and odd terms form two chains, which run side by side."""

    def chain(own: Sequence[float]) -> Array:
        return own[0] + x * x * chain(own[1:]) if len(own) > 1 else jnp.asarray(own[0])

    return chain(coefficients[::2]) + x * chain(coefficients[1::2])


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.int64)


def _number(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.float64)


def _two_to(k: Array) -> Array:
    return _number(_bits(k + (SHIFTER + 1023)) << 52)


def _reduced(x: Array, tail: Array | None = None) -> tuple[Array, Array]:
    """k and exp(r) − 1, where x + tail = k ln 2 + r."""
    x = jnp.clip(x, -746, 710)
    k = jnp.rint(x * (1 / math.log(2)))
    r = x - k * LN2[0] - k * LN2[1]
    r = r if tail is None else r + tail
    return k, r + r * r * _polynomial(r, [1 / math.factorial(n) for n in range(2, 14)])


def exp(x: Array, tail: Array | None = None) -> Array:
    k, excess = _reduced(x, tail)
    # In two halves, the power of two reaches subnormal numbers and infinity.
    half = jnp.floor(k * 0.5)
    return (1 + excess) * _two_to(half) * _two_to(k - half)


def expm1(x: Array) -> Array:
    k, excess = _reduced(jnp.maximum(x, -50))
    half = _two_to(k - 1)
    return jnp.where(k == 0, jnp.where(x == 0, x, excess), 2 * (half * excess + (half - 0.5)))


def _logarithm(x: Array) -> tuple[Array, Array, Array]:
    """Three parts of log x, from large to small, for a finite x above 0."""
    tiny = x < 2.0**-1022
    # With x = 2ᵏ m, this puts m between √½ and √2.
    bits = _bits(jnp.where(tiny, x * 2.0**54, x)) + (0x3FF0000000000000 - 0x3FE6A09E667F3BCD)
    k = _number(lax.shift_right_logical(bits, jnp.int64(52)) | 0x4330000000000000)
    k = k - jnp.where(tiny, 2.0**52 + 1077, 2.0**52 + 1023)
    f = _number((bits & (2**52 - 1)) + 0x3FE6A09E667F3BCD) - 1
    s = f / (2 + f)
    rest = s * s * _polynomial(s * s, [2 / (2 * n + 1) for n in range(1, 11)])
    return k * LN2[0], f, k * LN2[1] - s * (f - rest)


def _at_the_edges(x: Array, inner: Array) -> Array:
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), inner, edge)


def log(x: Array) -> Array:
    large, middle, small = _logarithm(x)
    return _at_the_edges(x, large + (middle + small))


def log1p(x: Array) -> Array:
    large, middle, small = _logarithm(u := 1 + x)
    # The second term gives back what adding 1 has rounded away.
    return jnp.where(x == 0, x, _at_the_edges(u, large + (middle + (small + (x - (u - 1)) / u))))


def tanh(x: Array) -> Array:
    excess = expm1(-2 * jnp.abs(x))
    size = -excess / (2 + excess)
    return jnp.where(x == 0, x, jnp.where(x < 0, -size, size))


def _sine(x: Array, quarters: int) -> Array:
    k, r = jnp.rint(x * (2 / math.pi)), x
    for part in HALF_PI:
        r = r - k * part
    r = jnp.where(jnp.isfinite(x), jnp.clip(r, -1, 1), jnp.nan)
    terms = [(-1) ** (n // 2) / math.factorial(n) for n in range(19)]
    sine = r + r * (r * r * _polynomial(r * r, terms[3::2]))
    cosine = 1 + r * r * _polynomial(r * r, terms[2::2])
    quarter = _bits(k + (SHIFTER + quarters))
    found = jnp.where(quarter & 1 == 0, sine, cosine)
    return jnp.where(quarter & 2 == 0, found, -found)


def sin(x: Array) -> Array:
    return jnp.where(x == 0, x, _sine(x, 0))


def cos(x: Array) -> Array:
    return _sine(x, 1)


def _leading(x: Array) -> Array:
    """Its first 26 bits, so that the product of two such numbers is exact."""
    return _number(_bits(x) & -(2**27))


def pow(x: Array, y: Array) -> Array:
    size = jnp.abs(x)
    large, middle, small = _logarithm(size)
    high, first = _leading(large + (middle + small)), _leading(y)
    low = ((large - high) + middle) + small
    head, tail = first * high, (y - first) * high + y * low
    ordinary = (size > 0) & (size < jnp.inf) & (jnp.abs(head) < 1000)
    found = exp(jnp.where(ordinary, head, y * log(size)), jnp.where(ordinary, tail, 0))
    is_whole, is_odd = jnp.floor(y) == y, jnp.floor(y * 0.5) * 2 + 1 == y
    found = jnp.where((size == 1) & jnp.isinf(y), 1, found)
    found = jnp.where((_bits(x) < 0) & is_odd & (jnp.abs(y) < 2.0**53), -found, found)
    found = jnp.where((x < 0) & (x > -jnp.inf) & ~is_whole, jnp.nan, found)
    return jnp.where((y == 0) | (x == 1), 1, found)


def cosh(x: Array) -> Array:
    half = exp(jnp.abs(x) / 2)
    return (half / 2) * half + 0.5 / (half * half)


def sinh(x: Array) -> Array:
    return jnp.where(jnp.abs(x) < 1, (expm1(x) - expm1(-x)) / 2, tanh(x) * cosh(x))


def _lifted(x: Array) -> tuple[Array, Array, Array]:
    """x + n, where Stirling's series is exact; x (x + 1) … (x + n − 1); and its derivative."""
    is_small = x < STIRLING_FROM
    small = jnp.where(is_small, x, 1)
    product = small
    slope = jnp.ones_like(x)
    for step in range(1, STIRLING_FROM):
        slope = slope * (small + step) + product
        product = product * (small + step)
    lifted = jnp.where(is_small, x + STIRLING_FROM, x)
    return lifted, jnp.where(is_small, product, 1), jnp.where(is_small, slope, 0)


def lgamma(x: Array) -> Array:
    """Likelihoods need it from 0 up only. Below, it is NaN."""
    z, product, _ = _lifted(x)
    terms = [b / (2 * n * (2 * n - 1)) for n, b in enumerate(BERNOULLI, 1)]
    series = _polynomial(1 / (z * z), terms) / z
    stirling = (z - 0.5) * (log(z) - 1) + (math.log(2 * math.pi) - 1) / 2 + series
    return jnp.where(x >= 0, stirling - log(product), jnp.nan)


def digamma(x: Array) -> Array:
    """The derivative of `lgamma`."""
    z, product, slope = _lifted(x)
    per_square = 1 / (z * z)
    series = per_square * _polynomial(per_square, [b / (2 * n) for n, b in enumerate(BERNOULLI, 1)])
    return jnp.where(x > 0, log(z) - 0.5 / z - series - slope / product, jnp.nan)


FUNCTIONS = {
    function.__name__: function
    for function in (exp, expm1, log, log1p, tanh, sin, cos, pow, cosh, sinh, lgamma, digamma)
}
