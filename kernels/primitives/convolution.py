"""The convolution of a curve over days with the shares of a delay."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from .indexing import at
from .loops import IS_FUSED

# A fused kernel has no Fourier transform. With more lags than these, XLA's is worth its cost.
MOST_DIRECT_LAGS = 512


def delayed(
    curve: Float[Array, " day *cells"], shares: Float[Array, " lag"], in_reverse_mode: bool
) -> Array:
    """result[d] = Σ shares[k] curve[d − k], where the curve is 0 before its first day.

    In a fused kernel it can be differentiated in one mode only.
    """
    if IS_FUSED.get() and len(shares) <= MOST_DIRECT_LAGS:
        return (_reversibly_summed if in_reverse_mode else _summed)(curve, shares)
    days = len(curve)
    # With this length, the convolution does not wrap round.
    size = 1 << (2 * days - 1).bit_length()
    of_shares = jnp.fft.rfft(shares, size).reshape(-1, *[1] * (curve.ndim - 1))
    return jnp.fft.irfft(jnp.fft.rfft(curve, size, 0) * of_shares, size, 0)[:days]


def _sliding_sum(values: Array, weights: Array) -> Array:
    """result[i] = Σ weights[k] values[i + k]. The weights may have the values' cells too."""
    count = len(values) - len(weights) + 1

    def add_a_term(k: Array, total: Array) -> Array:
        window = lax.dynamic_slice_in_dim(values, k, count, allow_negative_indices=False)
        return total + at(weights, k) * window

    return lax.fori_loop(0, len(weights), add_a_term, jnp.zeros_like(values[:count]))


def _zeros(count: int, like: Array) -> Array:
    return jnp.zeros((count, *like.shape[1:]), like.dtype)


def _summed(curve: Array, shares: Array) -> Array:
    return _sliding_sum(jnp.concatenate([_zeros(len(shares) - 1, curve), curve]), shares[::-1])


def _forward(curve: Array, shares: Array) -> Any:
    return _summed(curve, shares), (curve, shares)


def _backward(kept: Any, by_result: Array) -> tuple[Array, Array]:
    """JAX's own derivative would keep every window."""
    curve, shares = kept
    padded = jnp.concatenate([by_result, _zeros(len(shares) - 1, curve)])
    by_shares = _sliding_sum(padded, curve).reshape(len(shares), -1).sum(1)
    return _sliding_sum(padded, shares), by_shares


_reversibly_summed = jax.custom_vjp(_summed)
_reversibly_summed.defvjp(_forward, _backward)
