"""Conflict migration (Salo 2021): people move towards the zones where some groups are."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from .mixing import inverse


def attraction(groups: Sequence[Array], coefficients: Sequence[Array]) -> Array:
    """Each zone's weight: 1, plus each coefficient times the zone's share of that group."""
    weight = jnp.ones((), groups[0].dtype)
    for group, coefficient in zip(groups, coefficients, strict=True):
        in_zone = group.sum(tuple(range(1, group.ndim)), keepdims=True)
        weight = weight + coefficient * in_zone * inverse(in_zone.sum())
    return weight


def moved(people: Array, weight: Array) -> Array:
    """`people` times `weight`, scaled back to their old number in each age group."""
    drawn = people * weight
    total = drawn.sum(0, keepdims=True)
    # With no weight anywhere that they live, people have nowhere to go.
    return jnp.where(total > 0, drawn * (people.sum(0, keepdims=True) * inverse(total)), people)
