"""What a fit estimates: its free keys, with knots and zones written out, and their priors."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...engine.common.days import ONE_DAY
from ...engine.common.errors import InputError, located
from ...engine.distributions.arrays import array_namespace
from ...engine.distributions.priors import Prior
from ...engine.scenario.scenario import Scenario
from ...engine.schema.fit import Free
from ...engine.schema.interventions import MAX_CHANGES
from ..optimisers.coordinates import Box
from .priors import JointPrior, KeyPrior
from .random_walk import Knots, RandomWalk, levels_of

# By default the logarithm changes by about this much in a fortnight.
DRIFT = 0.5
MAX_UNKNOWNS = 2000
# The prior is wide, and only keeps a ratio finite where the dates of the reports hide it.
WEEKDAY_RATIO = {"min": 1e-3, "max": 1e3, "log": True, "prior": {"median": 1, "factor": 10}}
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
    # By place. Knots that follow another have none.
    key_priors: dict[int, KeyPrior]
    # By parameter: its knots, and the table that [schedules] gains for them.
    knots: dict[str, Knots]
    schedules: dict[str, dict[str, Any]]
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
        return has_prior_on_logs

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

        It is normalised, but for what the bounds cut off a random walk.
        """
        xp = array_namespace(values)
        log_density = sum(own.log_prob(values[place]) for place, own in self.key_priors.items())
        noise = self.prior.residuals(values) - self.centres
        for knots in self.knots.values():
            steps = len(knots.residuals)
            log_density -= (noise[knots.residuals] ** 2).sum() / 2
            log_density -= steps * np.log(knots.walk.drift * np.sqrt(2 * np.pi))
            log_density -= xp.log(values[knots.places[len(knots.places) - steps :]]).sum()
        return log_density

    def sample_prior(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """By draw and key. A random walk may leave its bounds."""
        values = np.empty((count, len(self.keys)))
        for place, key_prior in self.key_priors.items():
            values[:, place] = key_prior.quantile(rng.random(count))
        for knots in self.knots.values():
            for knot, place in enumerate(knots.places):
                if place not in self.key_priors:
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
        return np.where(self.is_whole, points.round(), points)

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
        changes |= {f"parameters.{key}": 1.0 for key in sorted(_free_weekday_ratios(scenario))}
        return scenario.replace(changes)


def build_space(
    scenario: Scenario, span: int, labels: Mapping[str, Sequence[str]], day_zero: np.datetime64
) -> ParameterSpace:
    """Knots cover `span` days from `day_zero`. `labels` are those of the zones and ages."""
    assert scenario.spec.fit
    builder = _Builder(scenario, span, day_zero)
    for entry, (key, free) in enumerate(scenario.spec.fit.free.items()):
        with located(key):
            if free.by and free.by not in labels:
                raise InputError(f'by = "{free.by}" needs [{free.by}s]')
            if free.by:
                for label in labels[free.by]:
                    builder.add_with_prior(f"{key}.{label}", free, entry)
            if free.every:
                builder.add_knots(key, free, entry)
            if not (free.by or free.every):
                builder.add_with_prior(key, free, entry)
    for key in _free_weekday_ratios(scenario):
        builder.add_with_prior(key, Free.model_validate(WEEKDAY_RATIO), NO_ENTRY)
    return builder.space()


class _Key(NamedTuple):
    name: str
    lower: float
    upper: float
    is_log_scaled: bool
    entry: int


class _Builder:
    def __init__(self, scenario: Scenario, span: int, day_zero: np.datetime64) -> None:
        self._scenario = scenario
        self._span = span
        self._day_zero = day_zero
        self._keys: list[_Key] = []
        self._key_priors: dict[int, KeyPrior] = {}
        # By the place of a residual: that of its key, and the key's prior.
        self._priors: dict[int, tuple[int, Prior]] = {}
        self._centres: list[float] = []
        self._knots: dict[str, Knots] = {}
        self._schedules: dict[str, dict[str, Any]] = {}

    def add_with_prior(self, name: str, free: Free, entry: int) -> int:
        """Gives the key's place."""
        key_prior = KeyPrior.of(free)
        is_log_scaled = free.log or bool(free.every) or key_prior.is_on_logs
        place = self._add(_Key(name, free.min, free.max, is_log_scaled, entry))
        self._key_priors[place] = key_prior
        if key_prior.prior:
            self._priors[len(self._centres)] = place, key_prior.prior
            self._centres.append(0.0)
        return place

    def add_knots(self, key: str, free: Free, entry: int) -> None:
        """With `by`, each place has its own level, and all share one curve of factors from 1."""
        assert free.every
        table, _, name = self._scenario.full_key(key).partition(".")
        if table != "parameters" or "." in name:
            raise InputError("only a whole parameter can change with time")
        if name in self._scenario.spec.schedules:
            raise InputError("`every` makes its schedule, so take it out of [schedules]")
        days = np.arange(0, self._span + free.every, free.every)
        if len(days) > MAX_CHANGES:
            raise InputError(f"that makes {len(days):,} knots; the limit is {MAX_CHANGES}")

        kind = "factors" if free.by else "values"
        names = [f"schedules.{name}.{kind}.{knot}" for knot in range(len(days))]
        if free.by:
            placeholder = 1.0
            ratio = free.max / free.min
            places = [self._add(_Key(x, 1 / ratio, ratio, True, NO_ENTRY)) for x in names[1:]]
        else:
            placeholder = float(np.sqrt(free.min * free.max))
            places = [self.add_with_prior(names[0], free, entry)]
            places += [self._add(_Key(x, free.min, free.max, True, entry)) for x in names[1:]]
        self._schedules[name] = {
            "days": days.tolist(),
            kind: [placeholder] * len(days),
            "shape": "exponential",
        }

        walk = RandomWalk(
            persistence=1.0 if free.persistence is None else free.persistence,
            momentum=free.momentum or 0.0,
            drift=free.drift or DRIFT * math.sqrt(free.every / 14),
        )
        free_days = days[len(days) - len(places) :]
        knots = Knots(
            places=np.array(places),
            residuals=len(self._centres) + np.arange(len(days) - 1),
            days=free_days,
            levels=levels_of(self._scenario, free.towards, self._day_zero + free_days * ONE_DAY),
            walk=walk,
            is_learnt=bool(free.learn),
        )
        self._knots[name] = knots
        self._centres += (knots.weights(walk) @ knots.levels).tolist()

    def space(self) -> ParameterSpace:
        keys = self._keys
        if len(keys) > MAX_UNKNOWNS:
            raise InputError(f"{len(keys):,} numbers are free; the limit is {MAX_UNKNOWNS:,}")
        counts_people = [
            key.entry != NO_ENTRY and self._scenario.full_key(key.name).startswith(STARTING)
            for key in keys
        ]
        lower = np.array([key.lower for key in keys], float)
        upper = np.array([key.upper for key in keys], float)
        return ParameterSpace(
            keys=[key.name for key in keys],
            box=Box.between(lower, upper),
            is_log_scaled=np.array([key.is_log_scaled for key in keys], bool),
            is_whole=np.array(counts_people, bool) & self._scenario.spec.traits.is_counted,
            entry=np.array([key.entry for key in keys], int),
            key_priors=self._key_priors,
            knots=self._knots,
            schedules=self._schedules,
            prior=JointPrior.of(len(keys), self._priors, list(self._knots.values())),
            centres=np.array(self._centres),
        )

    def _add(self, key: _Key) -> int:
        self._keys.append(key)
        return len(self._keys) - 1


def _free_weekday_ratios(scenario: Scenario) -> list[str]:
    """Those that [parameters] does not fix."""
    fit = scenario.spec.fit
    assert fit
    ratios = [key for name in fit.series for key in fit.weekday_keys(name)]
    return [key for key in ratios if key not in scenario.spec.parameters]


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
