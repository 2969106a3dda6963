"""Four problems of the PEtab benchmark collection, with restarts and without.

Their data are read from `petab` in the data folder. The best known values are from Grein et al.
2026, at second hand, who call a problem solved within 1.92 of them.
"""

import time
from pathlib import Path

import numpy as np
from epibatch.engine import Scenario
from epibatch.fit import calibrate

from .support.tables import print_table

FOLDER = Path(__file__).parent / "petab"
# By problem: the lowest known negative log-likelihood, and the seeds that are tried.
PROBLEMS = {
    "rahman": (21.153, 10),
    "oliveira": (7904.93, 10),
    "okuonghae": (373.55, 10),
    "giordano": (-3488.34, 1),
}
SOLVED = 1.92


def fit_once(name: str, seed: int, restarts: int | None = None) -> tuple[float, float]:
    """How far the fit ends above the best known, and its seconds."""
    scenario = Scenario.load(FOLDER / f"{name}.toml", {"seed": seed, "fit.restarts": restarts})
    began = time.perf_counter()
    result = calibrate(scenario)
    return float(result["start_loss"][0]) - PROBLEMS[name][0], time.perf_counter() - began


def main() -> None:
    rows = []
    for name, (_, seeds) in PROBLEMS.items():
        # Whatever both searches compile is not timed.
        calibrate(Scenario.load(FOLDER / f"{name}.toml", {"fit.max_steps": 2}))
        row = [f"`{name}`"]
        for restarts in (None, 0):
            gaps, seconds = np.transpose([fit_once(name, seed, restarts) for seed in range(seeds)])
            row += [
                f"{np.sum(gaps < SOLVED)} of {seeds}",
                f"{gaps.max():.2f}",
                f"{seconds.mean():.1f} s",
            ]
        rows.append(tuple(row))
    header = ("problem", "solved", "worst gap", "time", "without restarts", "worst gap", "time")
    print_table("Hard fits with default settings, by seed", header, rows)
