"""The priors of a fit: each key's within its bounds, and all of them together as residuals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from ...engine.distributions.arrays import array_namespace
from ...engine.distributions.priors import Prior
from ...engine.schema.fit import Fit
from ...engine.schema.free import Free
from .formulas import Formula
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
    def of(cls, free: Free, prior: Prior | None) -> "KeyPrior":
        return cls(free.min, free.max, prior, prior.is_on_logs if prior else free.log)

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
        if self.prior and self.prior.is_skewed:
            log_density -= self.prior.remainder(value)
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
class Family:
    """A class of prior, as part of a tree of arrays.

    With `formulas`, it *pools* its keys: its arguments are expressions of other free keys.
    """

    prior: type[Prior]
    formulas: tuple[tuple[str, Formula], ...] = ()

    @property
    def reads(self) -> list[int]:
        """The places of the free keys in its arguments."""
        return sorted({place for _, formula in self.formulas for place in formula.reads})

    @property
    def spreads(self) -> list[int]:
        """Those of them that say how far its keys lie apart."""
        formula = dict(self.formulas).get(self.prior.spread or "")
        return formula.reads if formula else []

    def at(self, values: Any) -> Prior:
        """Of a family with formulas. Its arguments get a last axis of 1, for the keys."""
        return self.prior(**{name: x.signed(values)[..., None] for name, x in self.formulas})


class Group(NamedTuple):
    """The keys whose priors are of one family. Its numbers are not compiled in."""

    family: Family
    # Each by member.
    arguments: dict[str, Any]
    # By member and key, and by member and residual: 1 at its own.
    keys: Any
    residuals: Any

    @property
    def has_remainder(self) -> bool:
        """Whether that is no constant."""
        return bool(self.family.formulas) or self.family.prior.is_skewed

    def at(self, values: Any) -> Prior:
        return (
            self.family.at(values) if self.family.formulas else self.family.prior(**self.arguments)
        )

    def by_each_argument(self, values: Any, function: Callable[[Prior], Any]) -> Any:
        """The derivatives of `function`, by any leading axes, member and key, through the prior's
        arguments. They are differences, since NumPy's arrays must serve too."""
        xp = array_namespace(values)
        jacobian = 0.0
        for place in self.family.reads:
            direction = np.eye(values.shape[-1])[place]
            step = (1e-6 * xp.abs(values[..., place]) + 1e-12)[..., None]
            above = function(self.at(values + step * direction))
            below = function(self.at(values - step * direction))
            jacobian += ((above - below) / (2 * step))[..., None] * direction
        return jacobian


class JointPrior(NamedTuple):
    """All the priors and the knots' random walks, for NumPy and JAX arrays:

        −log density = Σ (residuals − centres)² / 2 + remainder + constant

    That is a density in the logarithm of knots and of keys that are on logs. The centres stand
    apart, in `Targets`, since a bootstrap draws them anew.
    """

    groups: tuple[Group, ...]
    # By residual and key: the weight of a knot's logarithm.
    walks: Any

    @classmethod
    def of(
        cls, keys: int, priors: Mapping[int, tuple[int, Prior | Family]], knots: Sequence[Knots]
    ) -> "JointPrior":
        """`priors` has, by the place of a residual, that of its key and the key's prior."""
        count = len(priors) + sum(len(own.residuals) for own in knots)
        walks = np.zeros((count, keys))
        for own in knots:
            walks[own.residuals[:, None], own.places] = own.weights(own.walk)
        groups = []
        rows_by_family: dict[Family, list[int]] = {}
        for row, (_, prior) in priors.items():
            family = prior if isinstance(prior, Family) else Family(type(prior))
            rows_by_family.setdefault(family, []).append(row)
        for family, rows in rows_by_family.items():
            arguments = [{} if family.formulas else asdict(priors[row][1]) for row in rows]
            group = Group(
                family=family,
                arguments={name: np.array([x[name] for x in arguments]) for name in arguments[0]},
                keys=np.eye(keys)[[priors[row][0] for row in rows]],
                residuals=np.eye(count)[rows],
            )
            groups.append(group)
        return cls(tuple(groups), walks)

    @property
    def pooling(self) -> list[Group]:
        return [group for group in self.groups if group.family.formulas]

    @property
    def has_remainder(self) -> bool:
        return any(group.has_remainder for group in self.groups)

    def residuals(self, values: Any) -> Any:
        """By any leading axes of `values`, and residual."""
        residuals = array_namespace(values).log(self._knot_values(values)) @ self.walks.T
        for group in self.groups:
            residuals += group.at(values).residual(values @ group.keys.T) @ group.residuals
        return residuals

    def jacobian(self, values: Any) -> Any:
        """By any leading axes of `values`, residual and key."""
        jacobian = self.walks / self._knot_values(values)[..., None, :]
        for group in self.groups:
            own = values @ group.keys.T
            slopes = group.at(values).slope(own) @ group.residuals
            jacobian += slopes[..., None] * (group.residuals.T @ group.keys)
            if group.family.formulas:
                by_key = group.by_each_argument(values, lambda prior, own=own: prior.residual(own))
                jacobian += group.residuals.T @ by_key
        return jacobian

    def remainder(self, values: Any) -> Any:
        """By any leading axes of `values`."""
        remainder = 0 * values[..., 0]
        for group in self.groups:
            if group.has_remainder:
                remainder += group.at(values).remainder(values @ group.keys.T).sum(-1)
        return remainder

    def remainder_gradient(self, values: Any) -> Any:
        gradient = 0 * values
        for group in self.groups:
            own = values @ group.keys.T
            if group.has_remainder:
                gradient += group.at(values).remainder_slope(own) @ group.keys
            if group.family.formulas:
                by_key = group.by_each_argument(values, lambda prior, own=own: prior.remainder(own))
                gradient += by_key.sum(-2)
        return gradient

    def penalty(self, values: Any, centres: Any) -> Any:
        penalty = ((self.residuals(values) - centres) ** 2).sum(-1) / 2
        return penalty + self.remainder(values) if self.has_remainder else penalty

    def _knot_values(self, values: Any) -> Any:
        """1 in place of every other key, which may have no logarithm."""
        return array_namespace(values).where(self.walks.any(0), values, 1)


def prior_warnings(fit: Fit) -> list[str]:
    """One for each prior whose centre is cut off. A half-normal one is just inside."""
    warnings = []
    for key, free in fit.free.items():
        is_fixed = free.prior and not free.prior.texts
        prior = free.prior.build(free.prior.arguments) if free.prior and is_fixed else None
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
