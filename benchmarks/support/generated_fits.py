"""Fits to generated data, with any number of unknowns."""

from pathlib import Path

import numpy as np
import pandas as pd
from epibatch.engine import Scenario
from epibatch.engine.common.days import ONE_DAY
from scipy.integrate import odeint

PEOPLE, GAMMA, FIRST, DAYS = 100_000, 0.1, 50, np.arange(0, 61, 4)


def zones_fit(folder: Path, zones: int, starts: int) -> Scenario:
    """An SIR wave in each zone, with a β of its own, seen through Poisson counts of the ill."""
    rng = np.random.default_rng(zones)
    beta, names = rng.uniform(0.2, 0.4, zones), [f"z{index}" for index in range(zones)]

    def field(y: np.ndarray, t: float) -> np.ndarray:
        S, I = y.reshape(2, -1)
        return np.concatenate([-beta * S * I / PEOPLE, (beta * S / PEOPLE - GAMMA) * I])

    ill = odeint(field, np.repeat([PEOPLE - FIRST, FIRST], zones), DAYS, rtol=1e-10)[:, zones:]
    dates = pd.Index(np.datetime64("2021-01-01") + DAYS * ONE_DAY, name="date")
    path = folder / f"generated_{zones}.csv"
    pd.DataFrame(rng.poisson(ill), dates, names).to_csv(path)
    fit = {"data": path, "zone": "columns", "loss": "poisson", "starts": starts}
    fit |= {"observe": {"I": "I"}, "free": {"beta": {"min": 0.05, "max": 1, "by": "zone"}}}
    return Scenario(
        model="sir",
        parameters={"gamma": GAMMA},
        initial={"I": FIRST * zones},
        zones={"population": dict.fromkeys(names, PEOPLE)},
        fit=fit,
    )
