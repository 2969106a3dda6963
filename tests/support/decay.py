"""The simplest model to fit, whose solution is known: A(t) = A(0) exp(−k c t)."""

import numpy as np
from epibatch.engine import Model, Scenario
from epibatch.engine.common.days import ONE_DAY

DAYS = np.array([0, 1, 3, 4, 8, 9, 13, 17, 18, 22, 27, 30])
DECAY = Model(
    compartments=["B", "A"],
    parameters={"k": 0.1, "c": 1.0},
    flows=[{"name": "loss", "from": "A", "to": "B", "rate": "k * c"}],
)
FREE = {"k": {"min": 0.001, "max": 2}, "initial.A": {"min": 0, "max": 5000}}


def table(days=DAYS, **columns):
    rows = zip(
        np.datetime64("2021-01-01") + np.asarray(days) * ONE_DAY, *columns.values(), strict=True
    )
    return "\n".join(",".join(map(str, row)) for row in [("day", *columns), *rows])


def decay(free=FREE, observe=None, **fit):
    fit = {"data": "cases.csv", "observe": observe or {"A": "a"}, "free": free, "starts": 8} | fit
    return Scenario(model=DECAY, population=5000, initial={"A": 800}, fit=fit)


def curve(k, first, days=DAYS):
    return first * np.exp(-k * days)
