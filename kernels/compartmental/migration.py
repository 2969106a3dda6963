"""Conflict migration (Salo 2021): people move towards the zones where some groups are."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .mixing import ByZone, inverse


def attraction(groups: Sequence[ByZone], coefficients: Sequence[Float[Array, ""]]) -> ByZone:
    """Each zone's weight, w[i] = 1 + Σ_g c[g] X_g[i] / Σ_j X_g[j], for the groups X_g in people."""
    weight = jnp.ones((), groups[0].dtype)
    for group, coefficient in zip(groups, coefficients, strict=True):
        in_zone = group.sum(tuple(range(1, group.ndim)), keepdims=True)
        weight = weight + coefficient * in_zone * inverse(in_zone.sum())
    return weight


def moved(people: ByZone, weight: ByZone) -> ByZone:
    """`people` times `weight`, scaled back to their old number in each age group."""
    drawn = people * weight
    total = drawn.sum(0, keepdims=True)
    # With no weight anywhere that they live, people have nowhere to go.
    return jnp.where(total > 0, drawn * (people.sum(0, keepdims=True) * inverse(total)), people)
