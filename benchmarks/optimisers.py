"""The three optimisers from the same starts, with 4, 40 and 400 unknowns."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from epibatch.engine.common import hardware
from epibatch.engine.jobs.runner import Runner
from epibatch.fit.calibration import check_fit
from epibatch.fit.methods.search import Optimum, find_optimum, screen
from epibatch.fit.optimisers.choice import NAMED

from .support.generated_fits import zones_fit
from .support.harness import Rival, rates, seconds
from .support.tables import print_table

STARTS = 2


def _noted(work: Callable[[], Optimum], ends: list[float]) -> None:
    ends.append(work().optima.objective[0])


def main(sizes: tuple[int, ...] = (4, 40, 400)) -> None:
    rows = []
    for size in sizes:
        with tempfile.TemporaryDirectory() as folder, hardware.computing("float64"):
            scenario = zones_fit(Path(folder), size, STARTS).replace({"fit.restarts": 0})
            multi_starts = [
                screen(check_fit(scenario, optimiser=name).search, Runner()) for name in NAMED
            ]
            works = [partial(find_optimum, one, Runner()) for one in multi_starts]
            first = [seconds(work) for work in works]
            ends: list[list[float]] = [[] for _ in works]
            rivals = [
                Rival("", partial(_noted, *pair), 1) for pair in zip(works, ends, strict=True)
            ]
            waits = 1 / rates(rivals, rounds=5 if size < 100 else 1)
        losses = [own[0] for own in ends]
        rows += [
            (f"{size}", f"`{name}`", f"{wait:.3f} s", f"{cold:.1f} s", f"{loss - min(losses):.0e}")
            for name, wait, cold, loss in zip(NAMED, waits, first, losses, strict=True)
        ]
    header = ("unknowns", "optimiser", "warm", "first call", "log-likelihood below the best")
    print_table(f"SIR with a β for each zone, {STARTS} starts, generated data", header, rows)
