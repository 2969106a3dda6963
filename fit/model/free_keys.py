"""From the entries of [fit.free] to a `ParameterSpace`, with places and knots written out."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...engine.common.days import ONE_DAY
from ...engine.common.errors import InputError, located
from ...engine.distributions.priors import Prior
from ...engine.problem.compartmental import Problem
from ...engine.scenario.axes import Axes
from ...engine.scenario.scenario import Scenario
from ...engine.schema.free import Free, PriorSpec, own_factor_of
from ...engine.schema.interventions import MAX_CHANGES
from ...engine.schema.section import validate
from ..optimisers.coordinates import Box
from .formulas import Formula
from .parameters import NO_ENTRY, STARTING, ParameterSpace, each_after_its_arguments
from .priors import Family, JointPrior, KeyPrior
from .random_walk import Knots, RandomWalk, levels_of

# By default the logarithm changes by about this much in a fortnight.
DRIFT = 0.5
MAX_UNKNOWNS = 2000
# The prior is wide, and only keeps a ratio finite where the dates of the reports hide it.
WEEKDAY_RATIO = {"min": 1e-3, "max": 1e3, "log": True, "prior": {"median": 1, "factor": 10}}
COMPLETENESS = {"min": 1e-4, "max": 1e4, "log": True, "prior": {"median": 1, "factor": math.e}}


def build_space(
    scenario: Scenario, span: int, axes: Axes, day_zero: np.datetime64, problem: Problem | None
) -> ParameterSpace:
    """Knots cover `span` days from `day_zero`.

    A prior's expressions are read against the `problem` of these very keys. Without it the space
    only tells its keys, from which that problem can be made.
    """
    assert scenario.spec.fit
    builder = _Builder(scenario, span, day_zero, problem)
    for entry, (key, free) in enumerate(scenario.spec.fit.free.items()):
        with located(key):
            if free.by:
                axes.require("by", free.by)
                for levels in axes.combinations([free.by]):
                    builder.add_with_prior(f"{key}.{axes.path_of(levels)}", free, entry)
            if free.every:
                builder.add_knots(key, free, entry)
            if free.zone_drift:
                builder.add_own_curves(key, free, axes)
            if not (free.by or free.every):
                builder.add_with_prior(key, free, entry)
    for key, free in keys_of_the_reports(scenario).items():
        builder.add_with_prior(key, Free.model_validate(free), NO_ENTRY)
    return builder.space()


class _Key(NamedTuple):
    name: str
    lower: float
    upper: float
    is_log_scaled: bool
    entry: int


class _Builder:
    def __init__(
        self, scenario: Scenario, span: int, day_zero: np.datetime64, problem: Problem | None
    ) -> None:
        self._problem = problem
        self._brought = sorted(keys_of_the_reports(scenario))
        self._scenario = scenario
        self._span = span
        self._day_zero = day_zero
        self._keys: list[_Key] = []
        self._key_priors: dict[int, KeyPrior] = {}
        # By the place of a residual: that of its key, and the key's prior.
        self._priors: dict[int, tuple[int, Prior | Family]] = {}
        self._centres: list[float] = []
        self._knots: dict[str, Knots] = {}
        self._schedules: dict[str, dict[str, Any]] = {}

    def add_with_prior(self, name: str, free: Free, entry: int) -> int:
        """Gives the key's place."""
        is_on_logs = free.prior and free.prior.family.is_on_logs
        is_log_scaled = bool(free.log or free.every or is_on_logs)
        place = self._add(_Key(name, free.min, free.max, is_log_scaled, entry))
        with located("prior"):
            prior = free.prior and self._prior_of(free.prior)
        if not isinstance(prior, Family):
            self._key_priors[place] = KeyPrior.of(free, prior)
        if prior:
            self._priors[len(self._centres)] = place, prior
            self._centres.append(0.0)
        return place

    def _prior_of(self, spec: PriorSpec) -> Prior | Family | None:
        """A family if any of its arguments reads a free key."""
        if not spec.texts:
            return spec.build(spec.arguments)
        if self._problem is None:
            return None
        formulas = {key: Formula.of(str(x), self._problem) for key, x in spec.arguments.items()}
        if any(formula.reads for formula in formulas.values()):
            return Family(spec.family, tuple(formulas.items()))
        numbers = {key: float(formula.signed(np.zeros(1))) for key, formula in formulas.items()}
        return validate(PriorSpec, spec.document() | numbers).build(numbers)

    def add_own_curves(self, key: str, free: Free, axes: Axes) -> None:
        """A factor for each place on the shared curve, which starts at 1 and takes a random walk.

        Each of its knots is a parameter with a value by place.
        """
        assert free.by and free.zone_drift
        if free.by not in axes.cells:
            raise InputError(
                f"`zone_drift` is for zones, ages and other axes with contacts. For a curve of "
                f"each {free.by}, give each a parameter of its own."
            )
        name = self._scenario.full_key(key).partition(".")[2]
        factor = own_factor_of(name, free.by)
        days = self._schedules[name]["days"]
        by_knot = [f"{factor}_{knot}" for knot in range(1, len(days))]
        taken = sorted({factor, *by_knot} & self._scenario.parameters.keys())
        if taken:
            raise InputError(f"`zone_drift` needs the name {taken[0]}, so rename that parameter")
        self._brought += [factor, *by_knot]
        self._schedules[name]["expression"] = f"{name} * {factor}"
        self._schedules[factor] = {"days": days, "factors": [1.0, *by_knot], "shape": "exponential"}

        paths = [axes.path_of(levels) for levels in axes.combinations([free.by])]
        ratio = free.max / free.min
        keys = [
            _Key(f"{x}.{path}", 1 / ratio, ratio, True, NO_ENTRY) for x in by_knot for path in paths
        ]
        places = np.reshape([self._add(own) for own in keys], (len(by_knot), len(paths)))
        for path, own in zip(paths, places.T, strict=True):
            self._knots[f"{name}.{path}"] = Knots(
                places=own,
                residuals=len(self._centres) + np.arange(len(own)),
                days=np.array(days[1:]),
                levels=np.zeros(len(own)),
                walk=RandomWalk(persistence=1.0, momentum=0.0, drift=free.zone_drift),
                is_learnt=False,
            )
            self._centres += [0.0] * len(own)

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
        space = ParameterSpace(
            keys=[key.name for key in keys],
            box=Box.between(lower, upper),
            is_log_scaled=np.array([key.is_log_scaled for key in keys], bool),
            is_whole=np.array(counts_people, bool) & self._scenario.spec.traits.is_counted,
            entry=np.array([key.entry for key in keys], int),
            key_priors=self._key_priors,
            knots=self._knots,
            schedules=self._schedules,
            brought=self._brought,
            prior=JointPrior.of(len(keys), self._priors, list(self._knots.values())),
            centres=np.array(self._centres),
        )
        each_after_its_arguments(space.prior.pooling)
        return space

    def _add(self, key: _Key) -> int:
        self._keys.append(key)
        return len(self._keys) - 1


def keys_of_the_reports(scenario: Scenario) -> dict[str, dict[str, Any]]:
    """Those that weekdays and learnt truncations bring, unless [parameters] fixes them."""
    fit = scenario.spec.fit
    assert fit
    keys = {key: WEEKDAY_RATIO for name in fit.series for key in fit.weekday_keys(name)}
    keys |= dict.fromkeys(filter(None, map(fit.completeness_key, fit.series)), COMPLETENESS)
    return {key: free for key, free in keys.items() if key not in scenario.spec.parameters}
