"""A stiff sweep, beside SciPy's LSODA with the Jacobian written out."""

from functools import partial

import numpy as np
from epibatch.engine import Scenario, run
from scipy.integrate import odeint

from .support.harness import (
    CORES,
    TOLERANCES,
    Rival,
    compile_seconds,
    loosest,
    process_pool,
    race,
    spread,
)

DAYS, ONSET, GAMMA, SEED, RUNS = 365, 2000.0, 0.1, 1e-4, 40_000


def scenario(runs: int) -> Scenario:
    keys = {"sweep": {"values": {"beta": np.linspace(0.2, 0.6, runs)}}, "output": {"peak": ["I"]}}
    parameters = {"alpha": ONSET, "gamma": GAMMA}
    return Scenario(model="seir", days=DAYS, parameters=parameters, initial={"E": SEED}, **keys)


def scipy_peaks(betas: np.ndarray, rtol: float) -> np.ndarray:
    def field(y: np.ndarray, t: float, beta: float) -> tuple[float, ...]:
        S, E, I = y.tolist()
        return -beta * S * I, beta * S * I - ONSET * E, ONSET * E - GAMMA * I

    def jacobian(y: np.ndarray, t: float, beta: float) -> list[list[float]]:
        S, _, I = y.tolist()
        return [[-beta * I, 0, -beta * S], [beta * I, -ONSET, beta * S], [0, ONSET, -GAMMA]]

    start, days = [1 - SEED, SEED, 0], np.arange(DAYS + 1.0)
    solve = partial(odeint, field, start, days, Dfun=jacobian, rtol=rtol, atol=rtol * 1e-5)
    return np.array([solve(args=(beta,))[:, 2].max() for beta in betas.tolist()])


def main() -> None:
    betas, small, large = np.linspace(0.2, 0.6, 64), scenario(64), scenario(RUNS)
    exact = scipy_peaks(betas, 1e-11)

    def error(peaks: np.ndarray) -> float:
        return float(np.max(np.abs(peaks / exact - 1)))

    compiling = compile_seconds(lambda: run(small))
    ours = Rival(
        "epibatch", lambda: run(large), RUNS, error(run(small)["peak_I"].values), compiling
    )
    rtol, worst = loosest(TOLERANCES, lambda rtol: error(scipy_peaks(betas, rtol)))
    with process_pool() as pool:
        work = partial(spread, pool, scipy_peaks, [betas] * 4 * CORES, rtol)
        work()
        scipy = Rival("SciPy `odeint` (LSODA) loop", work, 4 * CORES * len(betas), worst)
        race(
            f"SEIR with an onset rate of {ONSET:,.0f} a day, {DAYS} days, peak only", [ours, scipy]
        )
