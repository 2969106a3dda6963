"""A fit from 64 starts, beside SciPy's `least_squares` around `odeint` from the same starts."""

from functools import partial

import numpy as np
import pandas as pd
from epibatch.engine import Scenario
from epibatch.engine.common import hardware
from epibatch.engine.jobs.runner import Runner
from epibatch.fit import calibrate
from epibatch.fit.calibration import check_fit
from epibatch.fit.methods.search import find_optimum, screen
from scipy.integrate import odeint
from scipy.optimize import least_squares

from .support.harness import TOLERANCES, Rival, loosest, process_pool, rates, ratio_text, seconds
from .support.tables import print_table
from .whole_command import EXAMPLES

STARTS, PEOPLE = 64, 700_000
# The slowest start sets a batch's time, so one set of starts would say little.
SEEDS = range(8)
ALPHA, GAMMA, HIDDEN = 0.125, 0.059, 0.5
# The keys of the example `lviv`, on data that need no download.
BOUNDS = {"beta": (0.01, 5), "delta": (0.001, 0.99), "initial.I": (0, 2e5), "initial.E": (0, 2e5)}
# A start has reached the optimum if its sum of squares is within this share of the lowest.
SAME = 1e-3


def identified(days: np.ndarray, rtol: float, values: np.ndarray) -> np.ndarray:
    beta, delta, I, E = values.tolist()
    force = beta * HIDDEN * (1 - delta) / PEOPLE

    def field(y: np.ndarray, t: float) -> tuple[float, ...]:
        S, E, I = y.tolist()
        return -force * S * I, force * S * I - ALPHA * E, ALPHA * E - GAMMA * I

    return delta * odeint(field, [PEOPLE - E - I, E, I], days, rtol=rtol, atol=rtol)[:, 2]


def scipy_fit(days: np.ndarray, seen: np.ndarray, rtol: float, start: np.ndarray) -> np.ndarray:
    return least_squares(
        lambda values: identified(days, rtol, values) - seen,
        start,
        bounds=np.transpose(list(BOUNDS.values())),
        x_scale="jac",
    ).x


def main() -> None:
    table = pd.read_csv(EXAMPLES / "simulated_wave.csv", parse_dates=["date"])
    days = (table["date"] - table["date"][0]).dt.days.to_numpy(float)
    seen = table["simulated_active"].to_numpy(float)
    free = {key: {"min": low, "max": high} for key, (low, high) in BOUNDS.items()}
    scenario = Scenario.load(EXAMPLES / "simulated_wave.toml", {"fit.free": free})
    scenarios = [scenario.replace({"fit.starts": STARTS, "seed": seed}) for seed in SEEDS]
    cold = seconds(partial(calibrate, scenarios[0]))
    result = calibrate(scenarios[0])
    with hardware.computing("float64"):
        multi_starts = [screen(check_fit(one).search, Runner()) for one in scenarios]

    def descend() -> list[np.ndarray]:
        with hardware.computing("float64"):
            return [find_optimum(one, Runner()).optima.values for one in multi_starts]

    curve = partial(identified, days, values=result["estimate"].values)
    exact = curve(1e-12)
    rtol, _ = loosest(TOLERANCES, lambda rtol: np.abs(curve(rtol) - exact).max() / exact.max())
    with process_pool() as pool:

        def peer() -> list[np.ndarray]:
            work = partial(scipy_fit, days, seen, rtol)
            return [np.array(list(pool.map(work, x.starts, chunksize=4))) for x in multi_starts]

        works = {
            "epibatch, the descents": descend,
            "SciPy, the descents": peer,
            "epibatch's whole `calibrate`": lambda: [
                calibrate(one)["start_estimate"].values for one in scenarios
            ],
        }
        squares = [
            np.array(
                [np.sum((identified(days, 1e-10, end) - seen) ** 2) for end in np.vstack(work())]
            )
            for work in works.values()
        ]
        waits = 1 / rates([Rival(name, work, len(SEEDS)) for name, work in works.items()], 5)
    rows = [
        (
            name,
            f"{wait:.3f} s",
            ratio_text(waits[1] / wait),
            f"{np.sqrt(ends.min() / len(seen)):.3f}",
            f"{np.mean(ends <= (1 + SAME) * np.min(squares)):.0%}",
        )
        for name, wait, ends in zip(works, waits, squares, strict=True)
    ]
    header = ("", "warm time for a set", "lead over SciPy", "best RMSE", "starts at the optimum")
    print_table(
        f"SEI(HU)R(DP), four free keys, {len(SEEDS)} sets of {STARTS} starts, generated data",
        header,
        rows,
    )
    print(f"\nThe first `calibrate`, with compiling, takes {cold:.1f} s.")
