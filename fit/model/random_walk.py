"""A parameter that changes with time: the random walk that is its prior, and its path ahead.

With x the logarithm of a knot over the level that it returns towards,

    x(next) = persistence · x + momentum · (x − x(before)) + drift · noise

where the noise is standard normal. A persistence of 1 without momentum is a plain random walk.
"""

from typing import Any, NamedTuple

import numpy as np

from ...engine.common.errors import InputError, located, require_known
from ...engine.expressions import expression
from ...engine.scenario.scenario import Scenario

DAY_OF_YEAR = "day_of_year"


class RandomWalk(NamedTuple):
    """Each is a number, or an array by draw."""

    persistence: Any
    momentum: Any
    drift: Any

    def expected(self, last: Any, before: Any) -> Any:
        return self.persistence * last + self.momentum * (last - before)


class Knots(NamedTuple):
    """One parameter's knots."""

    # Their places among the free keys, and those of their steps among the prior's residuals.
    places: np.ndarray
    residuals: np.ndarray
    days: np.ndarray
    # By knot: the logarithm of the level that it returns towards.
    levels: np.ndarray
    walk: RandomWalk
    # Whether the data may change the walk's drift and momentum.
    is_learnt: bool

    @property
    def are_factors(self) -> bool:
        """Factors start from a knot that is fixed at 1, so even the first is a step."""
        return len(self.residuals) == len(self.places)

    def weights(self, walk: RandomWalk) -> np.ndarray:
        """By any draw, step and knot: the matrix that turns the knots' x into the steps' noise."""
        x = np.eye(len(self.residuals) + 1)[:, -len(self.places) :]
        before = np.r_[x[:1], x[:-2]][: len(x) - 1]
        walk = RandomWalk._make(np.asarray(part)[..., None, None] for part in walk)
        return (x[1:] - walk.expected(x[:-1], before)) / walk.drift

    def walked(self, values: np.ndarray, knot: int, walk: RandomWalk, noise: Any) -> np.ndarray:
        """By row of `values`: this `knot`, as it follows from those before it."""

        def x(earlier: int) -> Any:
            if earlier < 0 and self.are_factors:
                return 0.0
            earlier = max(earlier, 0)
            return np.log(values[:, self.places[earlier]]) - self.levels[earlier]

        expected = walk.expected(x(knot - 1), x(knot - 2))
        return np.exp(self.levels[knot] + expected + walk.drift * noise)


def levels_of(scenario: Scenario, towards: str | None, dates: np.ndarray) -> np.ndarray:
    """The logarithm of the expression `towards` on each of the `dates`."""
    if towards is None:
        return np.zeros(len(dates))
    assert scenario.spec.fit
    full_keys = [scenario.full_key(key) for key in scenario.spec.fit.free]
    moving = {key.split(".")[1] for key in full_keys if "." in key}
    moving |= scenario.spec.schedules.keys()
    names = {DAY_OF_YEAR: (dates - dates.astype("datetime64[Y]")).astype(int) + 1.0}
    with located("towards"):
        tree = expression.parse(towards)
        require_known("parameter", expression.names(tree), [*scenario.parameters, DAY_OF_YEAR])
        for name in expression.names(tree) - {DAY_OF_YEAR}:
            value = scenario.parameters[name]
            if name in moving or isinstance(value, str | dict):
                raise InputError(f"{name} must be one fixed number here")
            names[name] = value
        with np.errstate(all="ignore"):
            levels = np.log(expression.evaluate(tree, names, np) + np.zeros(len(dates)))
        if not np.isfinite(levels).all():
            raise InputError("it must be above 0, and is not")
    return levels
