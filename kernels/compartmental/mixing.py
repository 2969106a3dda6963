"""Who meets whom: commuting between zones, and contacts between ages or other groups.

Arrays have the zone as their first axis and the age as their last, where they have them.
With T[i, j] the share of zone i's residents who spend the day in j, and X the infectious, a
resident of i meets the share (Ilnytskyi et al. 2021, chapter 4)

    Σ_j T[i, j] (Σ_k T[k, j] X[k]) / (Σ_k T[k, j] N[k])
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

ByZone = Float[Array, "zone *age"]


class Dense(NamedTuple):
    """Commuting as a matrix: the share of each row's residents who spend the day in each column."""

    shares: Float[Array, "origin destination"]

    def to_destinations(self, amounts: ByZone) -> ByZone:
        return jnp.einsum("i...,ij->j...", amounts, self.shares, precision="highest")

    def to_origins(self, amounts: Array) -> Array:
        return jnp.einsum("j...,ij->i...", amounts, self.shares, precision="highest")


class Sparse(NamedTuple):
    """The same as a list of links."""

    origins: Int[Array, " link"]
    destinations: Int[Array, " link"]
    shares: Float[Array, " link"]

    def to_destinations(self, amounts: Array) -> Array:
        return self._carry(amounts, self.origins, self.destinations)

    def to_origins(self, amounts: Array) -> Array:
        return self._carry(amounts, self.destinations, self.origins)

    def _carry(self, amounts: Array, sources: Array, targets: Array) -> Array:
        shares = self.shares.reshape(-1, *[1] * (amounts.ndim - 1))
        carried = shares * amounts.at[sources].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        return jax.ops.segment_sum(carried, targets, len(amounts), mode="promise_in_bounds")


def inverse(people: Array) -> Array:
    """1 / people, and 0 where there is nobody, with a finite gradient either way."""
    return jnp.where(people > 0, 1 / jnp.where(people > 0, people, 1), 0)


def present(commuting: Dense | Sparse, scale: Array, residents: ByZone) -> ByZone:
    """Who is in each zone by day, when `scale` times the usual share of people leave home."""
    return (1 - scale) * residents + commuting.to_destinations(scale * residents)


def experienced(commuting: Dense | Sparse, scale: Array, by_day: ByZone) -> ByZone:
    """The mean of `by_day` over the places where each zone's residents spend the day."""
    return (1 - scale) * by_day + scale * commuting.to_origins(by_day)


class Folded(NamedTuple):
    """Both journeys as one symmetric matrix for each age, while nothing here changes."""

    shares: Float[Array, "*age zone other"]

    def met(self, people: ByZone) -> ByZone:
        """The share of `people` among those whom each zone's residents meet by day."""
        return jnp.einsum("j...,...ij->i...", people, self.shares, precision="highest")


def folded(commuting: Dense, scale: np.ndarray, residents: np.ndarray) -> Folded:
    """For NumPy's arrays, and a `scale` by zone. It uses no BLAS, whose bits can vary."""
    shares = np.diag(1 - scale) + scale[:, None] * np.asarray(commuting.shares)
    by_day = np.einsum("ij,i...->...j", shares, residents)
    per_present = np.divide(1, by_day, out=np.zeros_like(by_day), where=by_day > 0)
    return Folded._make([np.einsum("...ik,jk->...ij", shares * per_present[..., None, :], shares)])


def across_ages(
    contacts: Float[Array, "age met"], shares: Float[Array, "*zone met"]
) -> Float[Array, "*zone age"]:
    """Σ_b C[a, b] X[b] / N[b]: the daily contacts of one person with the infectious."""
    return jnp.einsum("...b,ab->...a", shares, contacts, precision="highest")


def across(contacts: Float[Array, "level met"], shares: Array, axis: int) -> Array:
    """The same along any `axis`. One after another, these are the Kronecker product's mixing."""
    return jnp.moveaxis(across_ages(contacts, jnp.moveaxis(shares, axis, -1)), -1, axis)
