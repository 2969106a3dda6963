"""Generated reports, by plain loops and SciPy."""

import numpy as np
import pandas as pd
from epibatch.engine import Scenario
from scipy import stats
from scipy.integrate import odeint, quad

PEOPLE, FIRST, GAMMA = 1e6, 200, 0.125
DAY_ZERO = np.datetime64("2030-01-01")


def infections(beta, days):
    """The running total of an SIR wave."""

    def field(y, t):
        return [-beta * y[0] * y[1] / PEOPLE, (beta * y[0] / PEOPLE - GAMMA) * y[1]]

    S = odeint(field, [PEOPLE - FIRST, FIRST], np.arange(days + 1), rtol=1e-11)[:, 0]
    return S[0] - S


def shares_of(mean, sd, days):
    """An event at an even time of its day, and a gamma delay."""
    cdf = stats.gamma((mean / sd) ** 2, scale=sd**2 / mean).cdf
    return np.diff([0, *(quad(cdf, day, day + 1)[0] for day in range(days))])


def delayed(daily, shares):
    return np.array(
        [sum(w * daily[t - d] for d, w in enumerate(shares[: t + 1])) for t in range(len(daily))]
    )


def save(days, **columns):
    dates = pd.Index(DAY_ZERO + np.asarray(days), name="date")
    pd.DataFrame(columns, dates).to_csv("generated.csv")


def wave(observe, free=None, parameters=None, **fit):
    return Scenario(
        model="sir",
        population=PEOPLE,
        initial={"I": FIRST},
        parameters={"beta": 0.25, "gamma": GAMMA} | (parameters or {}),
        start=None if "run_in" in fit else str(DAY_ZERO),
        fit={"data": "generated.csv", "observe": observe, "free": free or {}, "starts": 4} | fit,
    )
