"""The mean field of Potts spins on an annealed graph, with T, J and H in one unit of energy.

With h = (J k S x + H S) / T for a site of degree k and strength S, the order x solves
x = ⟨k S (1 − e⁻ʰ) / (1 + (q − 1) e⁻ʰ)⟩ / ⟨k⟩ (Ilnytskyi et al. 2021, chapter 3).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

# The smallest order that is told from none.
FAINTEST = 1e-100
SCANNED = 64


class Classes(NamedTuple):
    """Kinds of site."""

    share: Float[Array, " kind"]
    degree: Float[Array, " kind"]
    strength: Float[Array, " kind"]

    def mean(self, values: Array) -> Array:
        return jnp.sum(self.share * values)


def instability(sites: Classes, states: int, coupling: Array | float) -> Array:
    """The temperature below which disorder is unstable: T_c, unless the order jumps."""
    reach = sites.degree * sites.strength
    return coupling * sites.mean(reach**2) / sites.mean(sites.degree) / states


def solve(
    sites: Classes, states: int, temperature: Array, coupling: Array, field: Array
) -> dict[str, Array]:
    """The state of lowest free energy, per site. J must be above 0, and H not below."""
    reach, links = sites.degree * sites.strength, sites.mean(sites.degree)

    def push(x: Array, temperature: Array, field: Array) -> Array:
        return (coupling * reach * x + field * sites.strength) / temperature

    def polarised(x: Array, temperature: Array, field: Array) -> Array:
        lead = -jnp.expm1(-push(x, temperature, field))
        return lead / (states - (states - 1) * lead)

    def excess(x: Array, temperature: Array = temperature, field: Array = field) -> Array:
        return sites.mean(reach * polarised(x, temperature, field)) / links - x

    def free_energy(x: Array) -> Array:
        """Less that of x = 0 without a field."""
        h = push(x, temperature, field)
        gain = (1 - 1 / states) * h + jnp.log1p(jnp.expm1(-h) * (1 - 1 / states))
        return coupling * links * (1 - 1 / states) * x**2 / 2 - temperature * sites.mean(gain)

    top = sites.mean(reach) / links
    if states == 2:
        root = _root(excess, FAINTEST * top, top)
    else:
        # Beyond two states, a faint order and a strong one can both be stable.
        grid = top * jnp.append(FAINTEST, jnp.arange(1, SCANNED + 1) / SCANNED)
        rising = lax.map(excess, grid[:-1]) > 0
        ends = (
            jnp.maximum(jnp.argmin(jnp.append(rising, False)) - 1, 0),
            jnp.max(jnp.arange(SCANNED) * rising),
        )
        faint, strong = (_root(excess, grid[at], grid[at + 1]) for at in ends)
        root = jnp.where(free_energy(strong) < free_energy(faint), strong, faint)

    def measured(temperature: Array, field: Array) -> tuple[Array, Array]:
        # A Newton step that moves nothing, but carries the root's derivatives.
        moved = excess(root, temperature, field)
        x = root - (moved - lax.stop_gradient(moved)) / jax.grad(excess)(root)
        order = sites.mean(sites.strength * polarised(x, temperature, field))
        aligned = links * (top**2 + (states - 1) * x**2) / (2 * states)
        return order, -coupling * aligned - field * (
            sites.mean(sites.strength) + (states - 1) * order
        ) / states

    one, zero = jnp.ones_like(root), jnp.zeros_like(root)
    (order, energy), (_, capacity) = jax.jvp(measured, (temperature, field), (one, zero))
    response = jax.jvp(measured, (temperature, field), (zero, one))[1][0]
    return {
        "order": order,
        "energy": energy,
        "susceptibility": response * states / (states - 1),
        "heat_capacity": capacity,
    }


def _root(excess: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """By bisection of the logarithm. 0 if `excess` is nowhere above 0."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0] * ends[1])
        above = excess(middle) > 0
        return jnp.where(above, middle, ends[0]), jnp.where(above, ends[1], middle)

    return jnp.where(excess(low) > 0, lax.fori_loop(0, 56, halve, (low, high))[1], 0)
