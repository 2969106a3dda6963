"""SEI(HU)R(DP) over 16 age groups with generated contacts, beside Numba."""

from functools import partial

import numba
import numpy as np
from epibatch.engine import Scenario, run

from .support.harness import Rival, compile_seconds, loosest, race

AGES, DAYS, RUNS, EACH, FIRST = 16, 365, 16_384, 50_000.0, 10.0
ALPHA, GAMMA, HIDDEN = 0.125, 0.059, 0.5 * (1 - 0.15)
CONTACTS = np.exp(-np.abs(np.subtract.outer(*[np.arange(AGES)] * 2)) / 3) / 5


@numba.njit(inline="always", fastmath=True)
def _slopes(y: np.ndarray, beta: float, met: np.ndarray, k: np.ndarray) -> None:
    k[0] = 0
    for other in range(AGES):
        for age in range(AGES):
            k[0, age] += met[other, age] * y[2, other]
    for age in range(AGES):
        new, onset = beta * k[0, age] * y[0, age], ALPHA * y[1, age]
        k[0, age], k[1, age], k[2, age] = -new, new - onset, onset - GAMMA * y[2, age]


@numba.njit(parallel=True, fastmath=True)
def numba_peaks(betas: np.ndarray, substeps: int) -> np.ndarray:
    peaks, h = np.full((len(betas), AGES), 0.0), 1 / substeps
    met = np.ascontiguousarray(CONTACTS.T) * HIDDEN / EACH
    for number in numba.prange(len(betas)):
        y, end, stage, k = (
            np.zeros((3, AGES)),
            np.zeros((3, AGES)),
            np.zeros((3, AGES)),
            np.zeros((3, AGES)),
        )
        y[0], y[1] = EACH - FIRST, FIRST
        for step in range(1, DAYS * substeps + 1):
            for row in range(3):
                for age in range(AGES):
                    stage[row, age] = end[row, age] = y[row, age]
            for weight, length in ((h / 6, h / 2), (h / 3, h / 2), (h / 3, h), (h / 6, 0.0)):
                _slopes(stage, betas[number], met, k)
                for row in range(3):
                    for age in range(AGES):
                        end[row, age] += weight * k[row, age]
                        stage[row, age] = y[row, age] + length * k[row, age]
            y, end = end, y
            if step % substeps == 0:
                for age in range(AGES):
                    peaks[number, age] = max(peaks[number, age], y[2, age])
    return peaks


def scenario(runs: int) -> Scenario:
    return Scenario(
        model="seihurdp",
        days=DAYS,
        ages={"population": {f"a{age}": EACH for age in range(AGES)}, "contacts": CONTACTS},
        parameters={"alpha": ALPHA, "gamma": GAMMA, "w_H": 0.5, "delta": 0.15},
        initial={"E": FIRST * AGES},
        sweep={"values": {"beta": np.linspace(0.3, 0.7, runs)}},
        output={"peak": ["I"]},
    )


def main() -> None:
    betas, small, large = np.linspace(0.3, 0.7, 32), scenario(32), scenario(RUNS)
    first = compile_seconds(partial(numba_peaks, betas, 1))
    exact = numba_peaks(betas, 32)

    def error(peaks: np.ndarray) -> float:
        return float(np.max(np.abs(peaks / exact - 1)))

    compiling = compile_seconds(lambda: run(small))
    ours = Rival(
        "epibatch", lambda: run(large), RUNS, error(run(small)["peak_I"].values), compiling
    )
    substeps, worst = loosest((1, 2, 4), lambda steps: error(numba_peaks(betas, steps)))
    work = partial(numba_peaks, np.linspace(0.3, 0.7, RUNS), substeps)
    peer = Rival("Numba `prange` RK4", work, RUNS, worst, first)
    race(f"SEI(HU)R(DP) over {AGES} ages, {DAYS} days, peak by age", [ours, peer])
