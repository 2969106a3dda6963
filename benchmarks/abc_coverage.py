"""How often ABC's 90% intervals hold a lattice's true values, over generated data sets."""

import time

import numpy as np
import pandas as pd
from epibatch.engine import Scenario, run
from epibatch.fit import calibrate

from .support.tables import print_table

DAYS = np.arange(2, 21, 2)
TRUTH = {"beta": 0.7, "gamma": 0.15}
BOUNDS = {"beta": {"min": 0.1, "max": 2}, "gamma": {"min": 0.02, "max": 0.6}}
LATTICE = Scenario(
    model="sir",
    engine="lattice",
    start="2030-01-01",
    lattice={"size": 16, "groups": 4},
    parameters=TRUTH,
    initial={"I": 12},
)


def fitted_intervals(count: int, keys: tuple[str, ...], particles: int | None = None) -> np.ndarray:
    """By data set, end and key. Each set has Poisson counts around the ill of one random run."""
    ill = run(LATTICE.replace({"days": int(DAYS[-1]), "replicates": count, "seed": 999}))["I"]
    reports = np.random.default_rng(0).poisson(ill.values[:, DAYS])
    intervals = []
    for number, counts in enumerate(reports):
        fit = {
            "data": pd.DataFrame({"I": counts}, ill["date"].values[DAYS]),
            "observe": {"I": "I"},
            "loss": "poisson",
            "intervals": "abc",
            "particles": particles,
            "draws": 20,
            "free": {key: BOUNDS[key] for key in keys},
        }
        result = calibrate(LATTICE.replace({"fit": fit, "seed": number}))
        intervals.append([result["lower"].values, result["upper"].values])
    return np.array(intervals)


def main(count: int = 100) -> None:
    rows = []
    for keys in (("beta",), ("beta", "gamma")):
        began = time.perf_counter()
        lower, upper = fitted_intervals(count, keys).swapaxes(0, 1)
        seconds = (time.perf_counter() - began) / count
        for place, key in enumerate(keys):
            is_held = (lower[:, place] <= TRUTH[key]) & (TRUTH[key] <= upper[:, place])
            width = np.median(upper[:, place] - lower[:, place])
            free = ", ".join(keys)
            rows.append((free, key, f"{is_held.mean():.1%}", f"{width:.3f}", f"{seconds:.2f} s"))
    title = f"Coverage of ABC's 90% intervals, over {count:,} generated outbreaks on 16 × 16 sites"
    print_table(title, ("free", "key", "held", "median width", "a fit takes"), rows)
