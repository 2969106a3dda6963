"""A well-mixed ODE sweep through the public `run`, beside C, Numba, diffrax and SciPy."""

import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from epibatch.engine import Scenario, run
from epibatch.engine.common import hardware
from epibatch.engine.sweep.sweep import Sweep

from .peers import seirs2, yardstick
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

# The runs on which every rival's error is measured.
SAMPLE = (24, 16)


def axes(shape: tuple[int, int]) -> dict[str, np.ndarray]:
    return {"beta": np.linspace(0.2, 0.6, shape[0]), "alpha": np.linspace(0.02, 0.2, shape[1])}


def points(shape: tuple[int, int]) -> np.ndarray:
    return np.stack(np.meshgrid(*axes(shape).values(), indexing="ij"), -1).reshape(-1, 2)


def scenario(shape: tuple[int, int], **keys: Any) -> Scenario:
    sweep = {"values": axes(shape)}
    return Scenario(
        model="seirs2", days=seirs2.DAYS, initial={"E": seirs2.SEED}, sweep=sweep, **keys
    )


def main() -> None:
    exact = seirs2.scipy_series(points(SAMPLE), 1e-12)
    _peaks(exact[:, :, 2].max(1))
    _series(exact)


def peak_error(exact: np.ndarray, peaks: Any) -> float:
    return float(np.max(np.abs(np.asarray(peaks) / exact - 1)))


def peak_sweep(error: Callable[[Any], float]) -> Rival:
    small, large = (scenario(shape, output={"peak": ["I"]}) for shape in (SAMPLE, (1000, 1000)))
    compiling = compile_seconds(lambda: run(small))
    return Rival("epibatch", lambda: run(large), 10**6, error(run(small)["peak_I"]), compiling)


def _peaks(exact: np.ndarray) -> None:
    sample, error = points(SAMPLE), partial(peak_error, exact)
    ours, limit = peak_sweep(error), []
    if loop := yardstick.compiled():
        work = partial(loop, points((1000, 1000)))
        limit.append(Rival("the limit: RK4 in C", work, 10**6, error(loop(sample))))

    compiling = compile_seconds(lambda: seirs2.numba_peaks(sample, 1))
    substeps, worst = loosest((1, 2, 4), lambda n: error(seirs2.numba_peaks(sample, n)))
    many = points((500, 500))
    work = partial(seirs2.numba_peaks, many, substeps)
    numba = Rival("Numba `prange` RK4", work, len(many), worst, compiling)

    def diffrax_peaks(batch: np.ndarray, rtol: float) -> np.ndarray:
        with jax.enable_x64():
            return np.asarray(seirs2.diffrax_peaks(batch, rtol))

    with ThreadPoolExecutor(CORES) as threads, process_pool() as processes:
        compiling = compile_seconds(lambda: diffrax_peaks(sample, 1e-3))
        rtol, worst = loosest(TOLERANCES, lambda rtol: error(diffrax_peaks(sample, rtol)))
        work = partial(spread, threads, diffrax_peaks, [sample] * 4 * CORES, rtol)
        plain = Rival("`vmap(diffeqsolve)`, Tsit5", work, 4 * CORES * len(sample), worst, compiling)

        rtol, worst = loosest(TOLERANCES, lambda rtol: error(seirs2.scipy_peaks(sample, rtol)))
        work = partial(spread, processes, seirs2.scipy_peaks, [sample] * 2 * CORES, rtol)
        work()
        scipy = Rival("SciPy `odeint` loop", work, 2 * CORES * len(sample), worst)
        race("SEIRS-2, 365 days, peak only", [ours, *limit, numba, plain, scipy])


def _series(exact: np.ndarray) -> None:
    small, large, count = scenario(SAMPLE), scenario((400, 125)), 50_000
    compiling = compile_seconds(lambda: run(small))
    found = np.stack([run(small)[name] for name in "SEIR"], -1)
    error = float(np.max(np.abs(found - exact) / exact.max(1, keepdims=True)))
    block = np.random.default_rng(0).random((count // 100, seirs2.DAYS + 1))
    with tempfile.TemporaryDirectory() as folder:

        def only_write() -> None:
            for index in range(4 * 100):
                block.tofile(Path(folder, str(index)))

        def only_compute() -> None:
            sweep = Sweep(large)
            blocks = np.array_split(np.arange(count), -(-count // sweep.block_size()))
            hardware.in_threads(lambda runs: sweep.compute(runs).status, blocks)

        work = partial(run, large, Path(folder, "out.zarr"), overwrite=True)
        rivals = [
            Rival("epibatch, into a store on disk", work, count, error, compiling),
            Rival("computing them, and keeping nothing", only_compute, count),
            Rival("writing as many bytes, and nothing else", only_write, count),
        ]
        race("SEIRS-2, 365 days, all four series", rivals)
