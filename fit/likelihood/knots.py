"""A parameter that changes with time, and the one law that is its prior and its path ahead.

With x the logarithm of a knot over the level that it returns towards,

    x(next) = persistence · x + momentum · (x − x(before)) + drift · noise

A persistence of 1 without momentum is a random walk.
"""

from typing import Any, NamedTuple

import numpy as np

from ...engine.common.errors import InputError, located, unknown
from ...engine.scenario import expression
from ...engine.scenario.scenario import Scenario

DAY_OF_YEAR = "day_of_year"


class Law(NamedTuple):
    """Each is a number, or one for each draw."""

    persistence: Any
    momentum: Any
    drift: Any

    def expected(self, last: Any, before: Any) -> Any:
        return self.persistence * last + self.momentum * (last - before)


class Knots(NamedTuple):
    # Among the keys, and among the terms of the penalty.
    places: np.ndarray
    terms: np.ndarray
    days: np.ndarray
    # By knot: the logarithm of the level that it returns towards.
    levels: np.ndarray
    law: Law
    # Whether the data may change the law.
    learns: bool

    def weights(self, law: Law) -> np.ndarray:
        """By any draw, term and knot: what turns the knots' x into the noise between them.

        Factors have a term more, since they start from a knot that is fixed at 1.
        """
        x = np.eye(len(self.terms) + 1)[:, -len(self.places) :]
        law = Law(*(np.asarray(one)[..., None, None] for one in law))
        return (x[1:] - law.expected(x[:-1], np.r_[x[:1], x[:-2]][: len(x) - 1])) / law.drift

    def walk_on(
        self, values: np.ndarray, day: int, law: Law, bounds: np.ndarray, rng: np.random.Generator
    ) -> None:
        """In the draws `values`, replace the knots past those that reach back to `day`."""
        unseen = 1 + np.flatnonzero(self.days[:-1] >= day)
        for at, noise in zip(unseen, rng.standard_normal((len(unseen), len(values))), strict=True):
            earlier = [at - 1, max(at - 2, 0)]
            x = np.log(values[:, self.places[earlier]]) - self.levels[earlier]
            moved = np.exp(self.levels[at] + law.expected(*x.T) + law.drift * noise)
            values[:, self.places[at]] = np.clip(moved, *bounds[:, self.places[at]])


def levels_of(scenario: Scenario, towards: str | None, dates: np.ndarray) -> np.ndarray:
    """The logarithm of `towards` on each of the `dates`."""
    if towards is None:
        return np.zeros(len(dates))
    assert scenario.spec.fit
    moving = {
        scenario.full_key(key).split(".")[1]
        for key in scenario.spec.fit.free
        if "." in scenario.full_key(key)
    }
    names = {DAY_OF_YEAR: (dates - dates.astype("datetime64[Y]")).astype(int) + 1.0}
    with located("towards"):
        tree = expression.parse(towards)
        for name in expression.names(tree) - names.keys():
            if name not in scenario.parameters:
                raise unknown("parameter", name, [*scenario.parameters, DAY_OF_YEAR])
            value = scenario.parameters[name]
            if name in moving or name in scenario.spec.schedules or isinstance(value, str | dict):
                raise InputError(f"{name} must be one fixed number here")
            names[name] = value
        with np.errstate(all="ignore"):
            levels = np.log(expression.evaluate(tree, names, np) + np.zeros(len(dates)))
        if not np.isfinite(levels).all():
            raise InputError("it must be above 0, and is not")
    return levels
