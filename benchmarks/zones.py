"""Zones: 124 beside SciPy and the matrix-multiply rate, and how sparse ones scale."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from epibatch.engine import Scenario, run
from epibatch.engine.problem.compartmental import Problem
from scipy.integrate import odeint

from .support.harness import (
    CORES,
    TOLERANCES,
    Rival,
    compile_seconds,
    loosest,
    process_pool,
    race,
    rates,
    spread,
)
from .support.tables import print_table
from .whole_command import EXAMPLES, measured

DAYS, RUNS = 120, 8192
ALPHA, GAMMA, HIDDEN = 0.125, 0.059, 0.5 * (1 - 0.15)


def city(runs: int) -> Scenario:
    changes = {
        "days": DAYS,
        "output": {"peak": ["I"]},
        "sweep.values.beta": np.linspace(0.3, 0.7, runs),
    }
    return Scenario.load(EXAMPLES / "city_seeded.toml", changes)


def scipy_peaks(
    folded: np.ndarray, start: np.ndarray, betas: np.ndarray, rtol: float
) -> np.ndarray:
    def field(y: np.ndarray, t: float, beta: float) -> np.ndarray:
        S, E, I = y.reshape(3, -1)
        infection, onset = beta * HIDDEN * (folded @ I) * S, ALPHA * E
        return np.concatenate([-infection, infection - onset, onset - GAMMA * I])

    solve = partial(odeint, field, start, np.arange(DAYS + 1.0), rtol=rtol, atol=rtol * 1e-3)
    return np.array([solve((beta,))[:, 2 * len(folded) :].max(0) for beta in betas])


def main() -> None:
    _dense()
    _sparse()


def _dense() -> None:
    small, large = city(16), city(RUNS)
    numbers = Problem(small).fixed
    shares, people = numbers.cells.commuting.trips.shares, numbers.cells.residents
    seeds = numbers.by_cell["initial.E"]
    folded = shares / (shares.T @ people) @ shares.T
    peer = partial(scipy_peaks, folded, np.concatenate([people - seeds, seeds, 0 * seeds]))
    betas = np.linspace(0.3, 0.7, 16)
    exact = peer(betas, 1e-11)

    def error(peaks: np.ndarray) -> float:
        return float(np.max(np.abs(peaks / exact - 1)))

    compiling = compile_seconds(lambda: run(small))
    ours = Rival(
        "epibatch", lambda: run(large), RUNS, error(run(small)["peak_I"].values), compiling
    )
    rtol, worst = loosest(TOLERANCES, lambda rtol: error(peer(betas, rtol)))
    with process_pool() as pool:
        work = partial(spread, pool, peer, [betas] * 8 * CORES, rtol)
        work()
        scipy = Rival("SciPy `odeint` loop, folded matrix", work, 8 * CORES * len(betas), worst)
        speed = race("SEI(HU)R(DP) over 124 zones, 120 days, peak by zone", [ours, scipy])[0]

    square = np.random.default_rng(0).random((2000, 2000))
    limit = rates([Rival("", lambda: square @ square, 2 * 2000**3)])[0]
    # Thirteen products in each stride of 8 days. The coarse solve's are float32, and are left out.
    useful = speed * DAYS / 8 * 13 * 2 * len(people) ** 2
    rows = [
        ("NumPy, 2,000 × 2,000", f"{limit / 1e9:.1f}", ""),
        (
            "epibatch's products in that sweep",
            f"{useful / 1e9:.1f}",
            f"{int(100 * useful / limit)}%",
        ),
    ]
    print_table("Multiplying float64 matrices", ("", "GFLOP/s", "share"), rows)


SPARSE = """
model = "seihurdp"
days = 120
parameters = { beta = 0.5 }
initial = { E = { z0 = 100 } }
zones = { table = "zones.csv", mobility = { generator = "gravity", links = 20 } }
"""


def _sparse() -> None:
    rows, rng = [], np.random.default_rng(0)
    for count in (1000, 3000, 10_000):
        with tempfile.TemporaryDirectory() as folder:
            table = {
                "zone": [f"z{index}" for index in range(count)],
                "population": rng.integers(1000, 9000, count),
            }
            pd.DataFrame(table | {"x": rng.random(count), "y": rng.random(count)}).to_csv(
                Path(folder, "zones.csv"), index=False
            )
            path = Path(folder, "scenario.toml")
            path.write_text(SPARSE)
            peak = measured(folder, "run", path, "-o", Path(folder, "out.zarr"))[1]
            run(path)
            wait = 1 / rates([Rival("", partial(run, path), 1)], rounds=3)[0]
        rows.append(
            (f"{count:,}", f"{wait:.2f} s", f"{1e3 * wait / count:.2f} ms", f"{peak:,.0f} MB")
        )
    header = ("zones", "one warm run", "per zone", "peak memory of the command")
    print_table("Generated zones with 20 links each, 120 days, all series", header, rows)
