"""SEIRS-2 on lattices, beside one-attempt-at-a-time loops in Numba."""

from functools import partial
from typing import Any

import numba
import numpy as np
from epibatch.engine import Scenario, run
from epibatch.engine.graphs.neighbourhoods import discs

from .peers.splitmix import advanced
from .support.harness import CORES, Rival, compile_seconds, race
from .support.tables import print_table

DAYS, SIDE = 60, 700
BETA, ALPHA, GAMMA, PHI = 0.5, 0.1, 1 / 14, 1 / 120


@numba.njit(inline="always")
def _neighbour(sites: np.ndarray, row: int, column: int, steps: np.ndarray, rank: int) -> int:
    # A negative index wraps round by itself.
    row, column, side = row + steps[rank, 0], column + steps[rank, 1], len(sites)
    return sites[row - side if row >= side else row, column - side if column >= side else column]


@numba.njit(parallel=True, fastmath=True)
def numba_peaks(runs: int, side: int, steps: np.ndarray, days: int, counting: bool) -> np.ndarray:
    """The highest share in I. `counting` looks at all the neighbours in place of a random one."""
    size, peaks = side * side, np.zeros(runs)
    for number in numba.prange(runs):
        sites = np.zeros((side, side), np.int8)
        for _ in range(size // 1000):
            sites[np.random.randint(side), np.random.randint(side)] = 1
        identified, generator = 0, np.uint64(np.random.randint(1 << 62))
        for _ in range(days):
            for _ in range(size):
                generator, random = advanced(generator)
                bits = np.int64(random)
                row, column = (bits & 0xFFFFF) * side >> 20, (bits >> 20 & 0xFFFFF) * side >> 20
                state, point = sites[row, column], (bits >> 40 & 0xFFFFFF) * 2.0**-24
                if state == 0:
                    if counting:
                        met = 0
                        for rank in range(len(steps)):
                            met += _neighbour(sites, row, column, steps, rank) == 1
                        if point < BETA * met / len(steps):
                            sites[row, column] = 1
                    elif point < BETA:
                        rank = int(point / BETA * len(steps))
                        if _neighbour(sites, row, column, steps, rank) == 1:
                            sites[row, column] = 1
                elif state == 1:
                    if point < ALPHA + GAMMA:
                        sites[row, column] = 2 if point < ALPHA else 3
                        identified += point < ALPHA
                elif state == 2:
                    if point < GAMMA:
                        sites[row, column] = 3
                        identified -= 1
                elif point < PHI:
                    sites[row, column] = 0
            peaks[number] = max(peaks[number], identified / size)
    return peaks


def wave(runs: int, **lattice: object) -> Scenario:
    keys: dict[str, Any] = {"parameters": {"beta": BETA, "alpha": ALPHA}, "initial": {"E": 1e-3}}
    return Scenario(
        model="seirs2",
        engine="lattice",
        days=DAYS,
        replicates=runs,
        lattice=lattice,
        output={"peak": ["I"]},
        **keys,
    )


def ours(name: str, runs: int, side: int, neighbours: int) -> Rival:
    scenario = wave(runs, size=side, neighbours=neighbours)
    compiling = compile_seconds(partial(run, scenario, runs=[0]))
    return Rival(name, partial(run, scenario), runs * side**2 * DAYS / 1e6, None, compiling)


def main() -> None:
    runs, packed = 3 * CORES, discs(SIDE).offsets[:192]
    steps = np.stack([packed >> 16, packed & 0xFFFF], 1) - SIDE
    compiling = compile_seconds(lambda: numba_peaks(CORES, SIDE, steps, 1, False))
    day = SIDE**2 / 1e6
    rivals = [
        ours("epibatch, q = 192", runs, SIDE, 192),
        Rival(
            "Numba, drawing one neighbour",
            partial(numba_peaks, runs, SIDE, steps, DAYS, False),
            runs * DAYS * day,
            None,
            compiling,
        ),
        # It is too slow for a whole run, so this gives its rate over the first days.
        Rival(
            "Numba, counting the neighbours (2 days)",
            partial(numba_peaks, CORES, SIDE, steps, 2, True),
            CORES * 2 * day,
        ),
        ours("epibatch, q = 8", runs, SIDE, 8),
        ours("epibatch, q = 768", runs, SIDE, 768),
        ours("epibatch, 1,000 lattices of 64 × 64, q = 192", 1000, 64, 192),
    ]
    race(f"SEIRS-2 on {SIDE} × {SIDE} sites, {DAYS} days", rivals, "million site-days/s", rounds=5)
    _bias(steps)


def _bias(steps: np.ndarray, runs: int = 32) -> None:
    peaks = {"one attempt at a time (Numba)": numba_peaks(runs, SIDE, steps, DAYS, False)}
    for groups in (128, 16, 4, 1):
        found = run(wave(runs, size=SIDE, neighbours=192, groups=groups))["peak_I"].values
        peaks[f"`groups = {groups}`"] = found / SIDE**2
    rows = [
        (name, f"{x.mean():.4f} ± {x.std(ddof=1) / runs**0.5:.4f}") for name, x in peaks.items()
    ]
    print_table("The bias of updating in groups, q = 192", ("", "peak share in I"), rows)
