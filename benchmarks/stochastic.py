"""Whole people in equal steps beside the same chain in Numba and NumPy, and by default."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numba
import numpy as np
from epibatch.engine import Scenario, run

from .support.harness import CORES, Rival, race

PEOPLE, FIRST, DAYS, BETA, ALPHA, GAMMA, RUNS = 100_000, 50, 120, 0.3, 0.25, 0.1, 32_768


@numba.njit(parallel=True, fastmath=True)
def numba_peaks(latent: bool, steps: int, count: int) -> np.ndarray:
    peaks, onset, recovery = np.zeros(count), -np.expm1(-ALPHA / steps), -np.expm1(-GAMMA / steps)
    for number in numba.prange(count):
        S, E, I, peak = PEOPLE - FIRST, 0, FIRST, FIRST
        for _ in range(DAYS):
            for _ in range(steps):
                new = np.random.binomial(S, -np.expm1(-BETA / steps / PEOPLE * I))
                ill = np.random.binomial(E, onset) if latent else new
                S, E, I = S - new, E + new - ill, I + ill - np.random.binomial(I, recovery)
            peak = max(peak, I)
        peaks[number] = peak
    return peaks


def numpy_peaks(latent: bool, steps: int, count: int, seed: int) -> np.ndarray:
    draw = np.random.default_rng(seed).binomial
    S, E, I, peaks = (np.full(count, x) for x in (PEOPLE - FIRST, 0, FIRST, FIRST))
    for _ in range(DAYS):
        for _ in range(steps):
            new = draw(S, -np.expm1(-BETA / steps / PEOPLE * I))
            ill = draw(E, -np.expm1(-ALPHA / steps)) if latent else new
            S, E, I = S - new, E + new - ill, I + ill - draw(I, -np.expm1(-GAMMA / steps))
        peaks = np.maximum(peaks, I)
    return peaks


def main() -> None:
    in_equal_steps()
    for model in ("sir", "seir"):
        by_default(model)


def by_default(model: str) -> None:
    """Large outbreaks. The peer's steps are as short as it takes to come within 1% of the peak."""
    is_latent = model == "seir"
    scenario = Scenario(
        model=model,
        engine="stochastic",
        days=DAYS,
        population=PEOPLE,
        replicates=RUNS // 2,
        parameters={"beta": BETA, "gamma": GAMMA} | ({"alpha": ALPHA} if is_latent else {}),
        initial={"I": FIRST},
        output={"peak": ["I"]},
    )
    exact = run(scenario.replace({"stochastic.method": "exact", "replicates": 512}))["peak_I"]
    steps = 1
    while abs(numba_peaks(is_latent, steps, 512).mean() / exact.mean() - 1) > 0.01:
        steps *= 2
    works = {
        "epibatch": lambda: run(scenario)["peak_I"].values,
        f"Numba `prange`, {steps} steps a day": partial(numba_peaks, is_latent, steps, RUNS // 8),
    }
    rivals = [Rival(name, work, len(work()), None, None) for name, work in works.items()]
    title = f"Stochastic {model.upper()}, {PEOPLE:,} people, {DAYS} days, the default method"
    race(title, rivals, rounds=5)
    means = ", ".join(_mean_and_error(work()) for work in works.values())
    print(f"\nThe mean peaks, in that order: {means}. Exactly: {_mean_and_error(exact.values)}.")


def _mean_and_error(peaks: np.ndarray) -> str:
    return f"{peaks.mean():,.0f} ± {peaks.std() / len(peaks) ** 0.5:.0f}"


def in_equal_steps() -> None:
    for model, steps in (("sir", 1), ("seir", 1), ("sir", 10)):
        latent, count = model == "seir", RUNS // steps
        scenario = Scenario(
            model=model,
            engine="stochastic",
            days=DAYS,
            population=PEOPLE,
            replicates=4 * count,
            parameters={"beta": BETA, "gamma": GAMMA} | ({"alpha": ALPHA} if latent else {}),
            initial={"I": FIRST},
            stochastic={"steps_per_day": steps},
            output={"peak": ["I"]},
        )
        with ThreadPoolExecutor(CORES) as threads:
            shared_out = partial(
                threads.map, partial(numpy_peaks, latent, steps, count // CORES), range(CORES)
            )
            works = {
                "epibatch": lambda scenario=scenario: run(scenario)["peak_I"].values,
                "Numba `prange`": partial(numba_peaks, latent, steps, count),
                "NumPy over runs, a thread for each core": lambda work=shared_out: np.ravel(
                    [*work()]
                ),
            }
            rivals = [Rival(name, work, len(work()), None, None) for name, work in works.items()]
            title = f"Stochastic {model.upper()}, {PEOPLE:,} people, {DAYS} days"
            title += f", steps of {1 / steps:g} day"
            race(title, rivals, rounds=5)
            peaks = [work() for work in works.values()]
        means = ", ".join(map(_mean_and_error, peaks))
        print(f"\nThe mean peaks, in that order: {means}.")
