"""What a fit estimates: its free keys, with knots and zones written out, and their priors."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from ...engine.common.errors import InputError
from ...engine.distributions.arrays import array_namespace
from ...engine.scenario.scenario import Scenario
from ..optimisers.coordinates import Box
from .priors import Group, JointPrior, KeyPrior
from .random_walk import Knots, RandomWalk

# The full keys of starting values begin so.
STARTING = ("initial.", "population")
# In place of an entry of [fit.free], for a ratio or a factor that a search starts at 1.
NO_ENTRY = -1


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """The free keys in one order. Arrays are by key, and `values` have the keys as last axis."""

    keys: list[str]
    box: Box
    # Whether a key's uncertainty is taken to be Gaussian in its logarithm.
    is_log_scaled: np.ndarray
    # Whether it counts people, on an engine that has only whole ones.
    is_whole: np.ndarray
    # The place in [fit.free] of the entry that it comes from.
    entry: np.ndarray
    # By place. Knots that follow another have none, and neither have pooled keys.
    key_priors: dict[int, KeyPrior]
    # By parameter: its knots, and the table that [schedules] gains for them.
    knots: dict[str, Knots]
    schedules: dict[str, dict[str, Any]]
    # The parameters that those read, beside the scenario's.
    brought: list[str]
    prior: JointPrior
    # By residual of the prior.
    centres: np.ndarray

    @property
    def lower(self) -> np.ndarray:
        return self.box.lower

    @property
    def upper(self) -> np.ndarray:
        return self.box.upper

    @property
    def has_prior_on_logs(self) -> np.ndarray:
        """Whether the prior's penalty, or the lack of one, is that of a density in log value."""
        has_prior_on_logs = np.full(len(self.keys), True)
        for place, key_prior in self.key_priors.items():
            has_prior_on_logs[place] = key_prior.is_on_logs
        for group in self.prior.pooling:
            has_prior_on_logs[group.keys.argmax(1)] = group.family.prior.is_on_logs
        return has_prior_on_logs

    @property
    def is_spread(self) -> np.ndarray:
        """Whether it says how far pooled keys lie apart. No descent moves it: at the joint optimum
        they would all be equal, and their spread 0."""
        spreads = [place for group in self.prior.pooling for place in group.family.spreads]
        return np.isin(np.arange(len(self.keys)), spreads)

    def with_first_spreads(self, values: np.ndarray) -> np.ndarray:
        """All starts have the same, so that their objectives can be compared."""
        values = values.copy()
        for place in np.flatnonzero(self.is_spread).tolist():
            uniform = KeyPrior(self.lower[place], self.upper[place], None, False)
            prior = self.key_priors.get(place, uniform)
            values[..., place] = prior.quantile(np.array(0.5 if prior.prior else 0.25))
        return values

    def contains(self, values: np.ndarray) -> np.ndarray:
        """By any leading axes: whether all keys are within their bounds."""
        return np.all((self.lower <= values) & (values <= self.upper), axis=-1)

    def columns(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.keys, np.atleast_2d(values).T, strict=True))

    def on_scale(self, values: np.ndarray) -> np.ndarray:
        """Each value, or its logarithm if the key is log-scaled."""
        logs = np.log(np.where(self.is_log_scaled, values, 1))
        return np.where(self.is_log_scaled, logs, values)

    def from_scale(self, scaled: np.ndarray) -> np.ndarray:
        """The bounds are the user's statement of what is possible, so values end there."""
        values = np.where(self.is_log_scaled, np.exp(np.minimum(scaled, 700)), scaled)
        return np.clip(values, self.lower, self.upper)

    @property
    def scaled_bounds(self) -> np.ndarray:
        """By end and key."""
        return self.on_scale(np.array([self.lower, self.upper]))

    def log_prior(self, values: Any) -> Any:
        """The log-density of one vector of values within the bounds. For NumPy and JAX arrays.

        It is normalised, but for what the bounds cut off a random walk or a pooling prior.
        """
        xp = array_namespace(values)
        log_density = sum(own.log_prob(values[place]) for place, own in self.key_priors.items())
        for group in self.prior.pooling:
            prior, own = group.at(values), values @ group.keys.T
            log_density -= (prior.residual(own) ** 2 / 2 + prior.remainder(own)).sum()
            log_density -= xp.log(own).sum() if prior.is_on_logs else 0
        noise = self.prior.residuals(values) - self.centres
        for knots in self.knots.values():
            steps = len(knots.residuals)
            log_density -= (noise[knots.residuals] ** 2).sum() / 2
            log_density -= steps * np.log(knots.walk.drift * np.sqrt(2 * np.pi))
            log_density -= xp.log(values[knots.places[len(knots.places) - steps :]]).sum()
        return log_density

    def sample_prior(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """By draw and key. A random walk and pooled keys may leave their bounds."""
        values = np.zeros((count, len(self.keys)))
        for place, key_prior in self.key_priors.items():
            values[:, place] = key_prior.quantile(rng.random(count))
        pooled = [place for group in self.prior.pooling for place in group.keys.argmax(1)]
        for group in each_after_its_arguments(self.prior.pooling):
            shares = rng.random((count, len(group.keys)))
            values[:, group.keys.argmax(1)] = group.at(values).distribution().ppf(shares)
        for knots in self.knots.values():
            for knot, place in enumerate(knots.places):
                if place not in self.key_priors and place not in pooled:
                    noise = rng.standard_normal(count)
                    values[:, place] = knots.walked(values, knot, knots.walk, noise)
        return values

    def spread(self, count: int, seed: int) -> np.ndarray:
        """Well-spread points, half of them even in the values. Knots and zones start out level."""
        starts_at_one = self.entry == NO_ENTRY
        half = (1 << (count - 1).bit_length()) // 2
        shares = _spread_evenly(half, max(self.entry.max(), 0) + 1, seed)
        shares = np.where(starts_at_one, 0.5, shares[:, self.entry])
        even = np.where(starts_at_one, 1, self.lower + (self.upper - self.lower) * shares)
        # A handful of first cases among millions lies far below where coordinates turn even.
        from_tiny = self.upper * 1e-6 ** (1 - shares)
        in_logs = np.where(self.lower == 0, from_tiny, self.box.values(shares * self.box.width))
        points = np.concatenate([even, in_logs])
        return self.with_first_spreads(np.where(self.is_whole, points.round(), points))

    def walked_on(
        self,
        draws: np.ndarray,
        day: int,
        learnt: Mapping[str, RandomWalk],
        rng: np.random.Generator,
    ) -> np.ndarray:
        """`draws` whose knots past `day` go on by their random walk, or by a `learnt` one."""
        draws = draws.copy()
        for name, knots in self.knots.items():
            walk = learnt.get(name, knots.walk)
            for knot in (1 + np.flatnonzero(knots.days[:-1] >= day)).tolist():
                place = knots.places[knot]
                moved = knots.walked(draws, knot, walk, rng.standard_normal(len(draws)))
                draws[:, place] = np.clip(moved, self.lower[place], self.upper[place])
        return draws

    def added_to(self, scenario: Scenario) -> Scenario:
        """The scenario with the knots' schedules, and the parameters of weekday patterns."""
        changes: dict[str, Any] = {f"schedules.{n}": table for n, table in self.schedules.items()}
        changes |= {f"parameters.{name}": 1.0 for name in self.brought}
        return scenario.replace(changes)


def each_after_its_arguments(groups: list[Group]) -> list[Group]:
    group_of = {place: n for n, group in enumerate(groups) for place in group.keys.argmax(1)}
    reads = {
        n: {group_of[x] for x in own.family.reads if x in group_of} for n, own in enumerate(groups)
    }
    try:
        return [groups[number] for number in TopologicalSorter(reads).static_order()]
    except CycleError:
        raise InputError("a prior depends, perhaps through others, on its own key") from None


def _spread_evenly(count: int, dimensions: int, seed: int) -> np.ndarray:
    """In the unit cube: multiples of the roots of primes, shifted at random (Richtmyer 1951).

    SciPy has finer sequences, but importing them is a twentieth of a whole first fit.
    """
    primes = itertools.islice(filter(_is_prime, itertools.count(2)), dimensions)
    steps = np.sqrt(list(primes))
    shift = np.random.default_rng(seed).random(dimensions)
    return (shift + np.outer(np.arange(count), steps)) % 1


def _is_prime(number: int) -> bool:
    return all(number % divisor for divisor in range(2, math.isqrt(number) + 1))
