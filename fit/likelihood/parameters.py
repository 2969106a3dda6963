"""What a fit estimates: its free keys, with knots and zones written out, and their priors."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...engine.common.days import ONE_DAY
from ...engine.common.errors import InputError, located
from ...engine.scenario.scenario import Scenario
from ...engine.schema.fit import Free
from ...engine.schema.interventions import MAX_CHANGES
from ..optimisers.coordinates import Box, Priors
from .knots import Knots, Law, levels_of
from .priors import centre_and_deviation

# By default the logarithm changes by about this much in a fortnight.
DRIFT = 0.5
MAX_UNKNOWNS = 2000
# The prior is wide, and only keeps a ratio finite where the dates of the reports hide it.
WEEKDAY_RATIO = {"min": 1e-3, "max": 1e3, "log": True, "prior": {"median": 1, "factor": 10}}
STARTING = ("initial.", "population")
# The tables of `Priors`.
PLAIN, ON_LOGS, RATES = range(3)


def _spread_evenly(count: int, dimensions: int, seed: int) -> np.ndarray:
    """In the unit cube: multiples of the roots of primes, shifted at random (Richtmyer 1951).

    SciPy has finer sequences, but importing them is a twentieth of a whole first fit.
    """
    primes = (n for n in itertools.count(2) if all(n % k for k in range(2, math.isqrt(n) + 1)))
    steps = np.sqrt(list(itertools.islice(primes, dimensions)))
    return (np.random.default_rng(seed).random(dimensions) + np.outer(np.arange(count), steps)) % 1


class FreeParameters:
    """The free keys in one order, with their bounds and their priors."""

    def __init__(
        self,
        scenario: Scenario,
        span: int,
        labels: Mapping[str, Sequence[str]],
        day_zero: np.datetime64,
    ) -> None:
        assert scenario.spec.fit
        self._day_zero = day_zero
        self.keys: list[str] = []
        # The tables that [schedules] gains.
        self.schedules: dict[str, dict[str, Any]] = {}
        self.knots: dict[str, Knots] = {}
        # Per key: its bounds, whether it is Gaussian in the logarithm, and the entry it came from.
        self._rows: list[tuple[float, float, bool, int]] = []
        # Per term of the penalty: weights by place, the table that they go in, and the centre.
        self._terms: list[tuple[dict[int, float], int, float]] = []
        # By place, the entry whose prior a key has. Knots that follow another have none.
        self.declared: dict[int, Free] = {}
        for entry, (key, free) in enumerate(scenario.spec.fit.free.items()):
            with located(key):
                if free.by and free.by not in labels:
                    raise InputError(f'by = "{free.by}" needs [{free.by}s]')
                if free.by or not free.every:
                    for name in [f"{key}.{x}" for x in labels[free.by]] if free.by else [key]:
                        self._add_prior(self._add(name, free, entry), free)
                if free.every:
                    self._add_knots(scenario, key, free, entry, span)
        for name in scenario.spec.fit.series:
            for key in scenario.spec.fit.weekday_keys(name):
                if key not in scenario.spec.parameters:
                    ratio = Free.model_validate(WEEKDAY_RATIO)
                    self._add_prior(self._add(key, ratio, -1), ratio)
        if len(self.keys) > MAX_UNKNOWNS:
            raise InputError(f"{len(self.keys):,} numbers are free; the limit is {MAX_UNKNOWNS:,}")
        self.lower, self.upper, self.logarithmic, self._entry = (
            np.array([row[column] for row in self._rows]) for column in range(4)
        )
        people = [scenario.full_key(x).startswith(STARTING) for x in scenario.spec.fit.free]
        people = np.array([*people, False])[self._entry.astype(int)]
        # The keys that count people, on an engine that has only whole ones.
        self.whole = people & scenario.spec.traits.is_random
        self.box = Box.between(self.lower.astype(float), self.upper.astype(float))
        table = np.zeros((3, len(self._terms), len(self.keys)))
        for term, (weights, kind, _) in enumerate(self._terms):
            table[kind, term, list(weights)] = list(weights.values())
        self.priors = Priors(*table)
        self.centres = np.array([centre for *_, centre in self._terms])

    @property
    def per_logarithm(self) -> np.ndarray:
        """The keys whose penalty, or lack of one, is that of a density in their logarithm."""
        flat = [place for place, free in self.declared.items() if free.log and not free.prior]
        walking = ~np.isin(np.arange(len(self.keys)), list(self.declared))
        logs = [place for place, free in self.declared.items() if free.prior and free.prior.median]
        return walking | np.isin(np.arange(len(self.keys)), flat + logs)

    def columns(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.keys, np.atleast_2d(values).T, strict=True))

    def spread(self, count: int, seed: int) -> np.ndarray:
        """Well-spread points, half of them even in the values. Knots and zones start out level."""
        entries = max(self._entry.max(), 0) + 1
        units = _spread_evenly(1 << (count - 1).bit_length() - 1, entries, seed)
        units = np.where(self._entry < 0, 0.5, units[:, self._entry])
        even = self.lower + (self.upper - self.lower) * units
        # A handful of first cases among millions lies far below where coordinates turn even.
        tiny = np.where(
            self.lower == 0,
            self.upper * 1e-6 ** (1 - units),
            self.box.values(units * self.box.width),
        )
        points = np.concatenate([np.where(self._entry < 0, 1, even), tiny])
        return np.where(self.whole, points.round(), points)

    def _add(self, key: str, free: Free, entry: int) -> int:
        on_logs = free.log or bool(free.every) or bool(free.prior and free.prior.median)
        self.keys.append(key)
        self._rows.append((free.min, free.max, on_logs, entry))
        return len(self.keys) - 1

    def _add_prior(self, place: int, free: Free) -> None:
        self.declared[place], prior = free, free.prior
        if prior and prior.rate:
            self._terms.append(({place: prior.rate}, RATES, 0.0))
        elif prior:
            centre, sd = centre_and_deviation(prior)
            self._terms.append(({place: 1 / sd}, ON_LOGS if prior.median else PLAIN, centre / sd))

    def _add_knots(self, scenario: Scenario, key: str, free: Free, entry: int, span: int) -> None:
        """With `by`, each place has its own level, and all share one curve of factors from 1."""
        table, _, name = scenario.full_key(key).partition(".")
        if table != "parameters" or "." in name:
            raise InputError("only a whole parameter can change with time")
        if name in scenario.spec.schedules:
            raise InputError("`every` makes its schedule, so take it out of [schedules]")
        every = free.every or 1
        days = np.arange(0, span + every, every)
        if len(days) > MAX_CHANGES:
            raise InputError(f"that makes {len(days):,} knots; the limit is {MAX_CHANGES}")
        kind = "factors" if free.by else "values"
        level = 1.0 if free.by else float(np.sqrt(free.min * free.max))
        self.schedules[name] = {
            "days": days.tolist(),
            kind: [level] * len(days),
            "shape": "exponential",
        }
        law = Law(
            1.0 if free.persistence is None else free.persistence,
            free.momentum or 0.0,
            free.drift or DRIFT * math.sqrt(every / 14),
        )
        towards, learns = free.towards, bool(free.learn)
        if free.by:
            ratio, days, entry = free.max / free.min, days[1:], -1
            free = Free.model_validate(
                {"min": 1 / ratio, "max": ratio, "log": True, "every": every}
            )
        places = [self._add(f"schedules.{name}.{kind}.{d // every}", free, entry) for d in days]
        if kind == "values":
            self._add_prior(places[0], free)
        terms = len(self._terms) + np.arange(len(places) - (kind == "values"))
        levels = levels_of(scenario, towards, self._day_zero + days * ONE_DAY)
        self.knots[name] = knots = Knots(np.array(places), terms, days, levels, law, learns)
        for row in knots.weights(law):
            weights = {places[at]: row[at] for at in np.flatnonzero(row)}
            self._terms.append((weights, ON_LOGS, float(row @ levels)))

    def scheduled(self, scenario: Scenario) -> Scenario:
        """The scenario with the knots' schedules, and the parameters of weekday patterns."""
        assert scenario.spec.fit
        fit, changes = scenario.spec.fit, {f"schedules.{n}": x for n, x in self.schedules.items()}
        ratios = {key for name in fit.series for key in fit.weekday_keys(name)}
        ratios -= scenario.spec.parameters.keys()
        return scenario.replace(changes | {f"parameters.{key}": 1.0 for key in sorted(ratios)})

    def walked_on(
        self, values: np.ndarray, day: int, laws: Mapping[str, Law], rng: np.random.Generator
    ) -> np.ndarray:
        """Draws whose knots past `day` go on by their law, or by the one learnt in `laws`."""
        values, bounds = values.copy(), np.array([self.lower, self.upper])
        for name, knots in self.knots.items():
            knots.walk_on(values, day, laws.get(name, knots.law), bounds, rng)
        return values
