"""Coordinates without a funnel, for keys that a prior pools.

Where the data are weak, pooled values shrink together with their spread, and a sampler should see
them in units of it. Where the data are strong, it should see them as they are. So each key is
measured from its conditional mean, in its conditional standard deviations, which does both
(Papaspiliopoulos, Roberts and Sköld 2007). With the prior's mean m and deviation σ, and the data's
estimate y and precision τ:

    position = s² (m / σ² + τ y) + s z,        1 / s² = 1 / σ² + τ

All of these are taken in the sampler's logits, and any values of τ and y leave the posterior exact.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from ....engine.distributions.arrays import array_namespace
from .sampler_space import EDGE, SamplerSpace

# The standard deviation of the logit of a uniform share, which a wider prior comes to.
WIDEST = 1.8


class Recentring(NamedTuple):
    """Arrays are by dimension of a position. For NumPy and JAX arrays."""

    # 1 for a pooled key that no prior reads. Any other keeps its position.
    applies: Any
    precision: Any
    # The precision times the data's estimate.
    pull: Any

    @classmethod
    def around(cls, space: SamplerSpace, centre: np.ndarray, precision: np.ndarray) -> Self:
        """From one fit's optimum, and the `precision` matrix of the positions there."""
        if not space.prior.pooling:
            return cls._make(np.zeros((3, 0)))
        pooled = sum(group.keys.sum(0) for group in space.prior.pooling) + np.zeros(space.keys)
        read = [place for group in space.prior.pooling for place in group.family.reads]
        pooled[read] = 0
        applies = np.pad(pooled, (0, len(centre) - space.keys))
        mean, deviation = _prior_in_logits(space, centre, applies)
        others = np.setdiff1d(np.arange(len(centre)), read)
        variance = np.ones(len(centre))
        variance[others] = np.diag(np.linalg.inv(precision[np.ix_(others, others)]))
        of_data = np.maximum(1 / variance - 1 / deviation**2, 0)
        pull = of_data * centre + (centre - mean) / deviation**2
        return cls(applies, applies * of_data, applies * pull)

    def position(self, space: SamplerSpace, recentred: Any) -> tuple[Any, Any]:
        """Also gives the logarithm of the Jacobian's determinant."""
        if not space.prior.pooling:
            return recentred, 0.0
        mean, deviation = self._conditional(space, recentred)
        return mean + deviation * recentred, array_namespace(deviation).log(deviation).sum(-1)

    def recentred(self, space: SamplerSpace, position: np.ndarray) -> np.ndarray:
        if not space.prior.pooling:
            return position
        mean, deviation = self._conditional(space, position)
        return (position - mean) / deviation

    def precision_of(
        self, space: SamplerSpace, centre: np.ndarray, precision: np.ndarray
    ) -> np.ndarray:
        """The `precision` matrix of the positions at `centre`, in these coordinates."""
        if not space.prior.pooling:
            return precision
        step = 1e-6
        moved = self.recentred(space, centre) + step * np.eye(len(centre))
        jacobian = (self.position(space, moved)[0] - centre) / step
        return jacobian @ precision @ jacobian.T

    def _conditional(self, space: SamplerSpace, position: Any) -> tuple[Any, Any]:
        """Its mean and deviation. They read only dimensions that are the same in both forms."""
        mean, deviation = _prior_in_logits(space, position, self.applies)
        variance = 1 / (1 / deviation**2 + self.precision)
        return variance * (mean / deviation**2 + self.pull), variance**0.5


def _prior_in_logits(space: SamplerSpace, position: Any, applies: Any) -> tuple[Any, Any]:
    """Its mean and deviation where it `applies`, and elsewhere 0 and 1."""
    xp = array_namespace(position)
    values = space.values(position)
    box = space.box
    is_own = applies[: space.keys] > 0
    typical = width = 0 * values
    for group in space.prior.pooling:
        own_typical, own_width = group.at(values).typical_and_width()
        typical = typical + own_typical * group.keys.sum(0)
        width = width + own_width * group.keys.sum(0)
    typical = xp.where(is_own, typical, box.values(box.width / 2))
    share = xp.clip(box.coordinates(typical) / box.width, EDGE, 1 - EDGE)
    by_logit = (
        box.jacobian_diagonal(box.values(box.width * share)) * box.width * share * (1 - share)
    )
    deviation = xp.where(is_own, width / by_logit, 1)
    deviation = xp.where(is_own, deviation / xp.sqrt(1 + (deviation / WIDEST) ** 2), 1)
    mean = xp.where(is_own, xp.log(share / (1 - share)), 0)
    scales = 0 * position[..., space.keys :]
    return xp.concatenate([mean, scales], -1), xp.concatenate([deviation, scales + 1], -1)
