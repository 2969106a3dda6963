"""The priors of a fit: each key's within its bounds, and all of them together as residuals."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from ...engine.distributions.arrays import array_namespace
from ...engine.distributions.priors import Prior
from ...engine.schema.fit import Fit, Free
from .random_walk import Knots


@dataclass(frozen=True)
class KeyPrior:
    """One key's prior, cut off at its bounds. Without a `prior` it is uniform."""

    lower: float
    upper: float
    prior: Prior | None
    # Whether it is uniform, or has its residual, in the logarithm of the value.
    is_on_logs: bool

    @classmethod
    def of(cls, free: Free) -> "KeyPrior":
        if free.prior is None:
            return cls(free.min, free.max, None, free.log)
        prior = free.prior.build()
        return cls(free.min, free.max, prior, prior.is_on_logs)

    def quantile(self, share: np.ndarray) -> np.ndarray:
        if self.prior is None and self.is_on_logs:
            return self.lower * (self.upper / self.lower) ** share
        if self.prior is None:
            return self.lower + (self.upper - self.lower) * share
        distribution = self.prior.distribution()
        # Far in the upper tail, the distribution function has no digits left.
        if distribution.cdf(self.lower) > 0.5:
            high, low = distribution.sf([self.lower, self.upper])
            values = distribution.isf(high - share * (high - low))
        else:
            low, high = distribution.cdf([self.lower, self.upper])
            values = distribution.ppf(low + share * (high - low))
        return np.clip(values, self.lower, self.upper)

    def log_prob(self, value: Any) -> Any:
        """The normalised log-density of a value within the bounds. For NumPy and JAX arrays."""
        return self._unnormalised(value) - self._log_normaliser()

    def _unnormalised(self, value: Any) -> Any:
        log_density = 0 * value
        if self.prior:
            log_density -= self.prior.residual(value) ** 2 / 2
        if self.is_on_logs:
            log_density -= array_namespace(value).log(value)
        return log_density

    def _log_normaliser(self) -> float:
        if self.prior is None and self.is_on_logs:
            return np.log(np.log(self.upper / self.lower))
        if self.prior is None:
            return np.log(self.upper - self.lower)
        distribution = self.prior.distribution()
        if distribution.cdf(self.lower) > 0.5:
            larger, smaller = distribution.logsf([self.lower, self.upper])
        else:
            smaller, larger = distribution.logcdf([self.lower, self.upper])
        log_mass = larger + np.log1p(-np.exp(smaller - larger))
        anywhere = np.float64(distribution.median())
        return self._unnormalised(anywhere) - distribution.logpdf(anywhere) + log_mass


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Family:
    """Lets a class stand in a tree of arrays."""

    prior: type[Prior]


class _Group(NamedTuple):
    """The keys whose priors are of one family. Its numbers are not compiled in."""

    family: _Family
    # Each by member.
    arguments: dict[str, Any]
    # By member and key, and by member and residual: 1 at its own.
    keys: Any
    residuals: Any

    @property
    def prior(self) -> Prior:
        return self.family.prior(**self.arguments)


class JointPrior(NamedTuple):
    """All the priors and the knots' random walks, for NumPy and JAX arrays:

        −log density = Σ (residuals − centres)² / 2 + constant

    That is a density in the logarithm of knots and of keys that are on logs. The centres stand
    apart, in `Targets`, since a bootstrap draws them anew.
    """

    groups: tuple[_Group, ...]
    # By residual and key: the weight of a knot's logarithm.
    walks: Any

    @classmethod
    def of(
        cls, keys: int, priors: Mapping[int, tuple[int, Prior]], knots: Sequence[Knots]
    ) -> "JointPrior":
        """`priors` has, by the place of a residual, that of its key and the key's prior."""
        count = len(priors) + sum(len(own.residuals) for own in knots)
        walks = np.zeros((count, keys))
        for own in knots:
            walks[own.residuals[:, None], own.places] = own.weights(own.walk)
        groups = []
        for family in dict.fromkeys(type(prior) for _, prior in priors.values()):
            rows = [row for row, (_, prior) in priors.items() if type(prior) is family]
            arguments = [asdict(priors[row][1]) for row in rows]
            group = _Group(
                family=_Family(family),
                arguments={name: np.array([x[name] for x in arguments]) for name in arguments[0]},
                keys=np.eye(keys)[[priors[row][0] for row in rows]],
                residuals=np.eye(count)[rows],
            )
            groups.append(group)
        return cls(tuple(groups), walks)

    def residuals(self, values: Any) -> Any:
        """By any leading axes of `values`, and residual."""
        residuals = array_namespace(values).log(self._knot_values(values)) @ self.walks.T
        for group in self.groups:
            residuals += group.prior.residual(values @ group.keys.T) @ group.residuals
        return residuals

    def jacobian(self, values: Any) -> Any:
        """By any leading axes of `values`, residual and key."""
        jacobian = self.walks / self._knot_values(values)[..., None, :]
        for group in self.groups:
            slopes = group.prior.slope(values @ group.keys.T) @ group.residuals
            jacobian += slopes[..., None] * (group.residuals.T @ group.keys)
        return jacobian

    def penalty(self, values: Any, centres: Any) -> Any:
        return ((self.residuals(values) - centres) ** 2).sum(-1) / 2

    def _knot_values(self, values: Any) -> Any:
        """1 in place of every other key, which may have no logarithm."""
        return array_namespace(values).where(self.walks.any(0), values, 1)


def prior_warnings(fit: Fit) -> list[str]:
    """One for each prior whose centre is cut off. A half-normal one is just inside."""
    warnings = []
    for key, free in fit.free.items():
        prior = free.prior.build() if free.prior else None
        if prior is None or prior.centre is None:
            continue
        low, high = prior.residual(np.array([free.min, free.max]))
        deviations_outside = max(low, -high)
        if deviations_outside > 0.01 * min(1, high - low):
            warnings.append(
                f"The prior of {key} is centred on {prior.centre:g}, outside its bounds of "
                f"{free.min:g} to {free.max:g}. Only its tail within them counts, which pushes "
                "towards one bound."
            )
    return warnings
