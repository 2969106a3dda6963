"""Arithmetic whose derivative is 0 where nobody is, and the true one would be infinite.

`I^0.97` has an infinite slope at I = 0. No parameter changes an empty compartment, so the chain
rule multiplies that slope by 0, and the NaN would spoil every derivative of the run.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax


class FlatAtZero:
    """jax.numpy, for `expression.evaluate`. Every value is the same; only derivatives differ."""

    def __getattr__(self, name: str) -> Any:
        return getattr(jnp, name)

    def power(self, base: Any, exponent: Any) -> Array:
        if isinstance(exponent, int):
            return jnp.power(base, exponent)
        is_singular = (base == 0) & (exponent < 1)
        at_zero = lax.stop_gradient(jnp.power(0.0, exponent))
        return jnp.where(is_singular, at_zero, jnp.power(jnp.where(is_singular, 1, base), exponent))

    def sqrt(self, value: Any) -> Array:
        is_singular = value == 0
        return jnp.where(is_singular, 0, jnp.sqrt(jnp.where(is_singular, 1, value)))


class FlatQuotients(FlatAtZero):
    """The same for a quotient too, which a cap can keep finite, as in `min(1, beds / I)`."""

    def divide(self, dividend: Any, divisor: Any) -> Array:
        is_singular = divisor == 0
        at_zero = lax.stop_gradient(dividend * jnp.inf)
        return jnp.where(is_singular, at_zero, dividend / jnp.where(is_singular, 1, divisor))
