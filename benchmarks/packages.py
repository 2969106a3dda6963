"""Beside the epidemic packages that a user might otherwise pick: summerepi2 and epydemix."""

import json
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
from epibatch.engine import Scenario, run
from epibatch.engine.common.days import ONE_DAY

from . import ode
from .peers import seirs2
from .support.harness import CORES, TOLERANCES, Rival, compile_seconds, loosest, process_pool, race

SUMMER = Path(sys.prefix, "summer", "bin", "python")
PEOPLE, FIRST, DAYS, BETA, GAMMA = 100_000, 50, 120, 0.3, 0.1
# By steps a day: the runs of epibatch, and those of epydemix on each core.
RUNS = {1: (8192, 60), 10: (1024, 8)}


def main() -> None:
    if SUMMER.exists():
        _deterministic()
    else:
        print("\nsummerepi2 is left out: `make bench` installs it.")
    _stochastic()


def _deterministic() -> None:
    sample = ode.points(ode.SAMPLE)
    error = partial(ode.peak_error, seirs2.scipy_peaks(sample, 1e-12))
    command = [SUMMER, "-P", Path(__file__).parent / "peers/summer.py"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as peer:

        def peaks(solver: str, rtol: float, batches: int = 1) -> list[float]:
            request = json.dumps([solver, rtol, [sample.tolist()] * batches])
            print(request, file=peer.stdin, flush=True)
            return json.loads(peer.stdout.readline())[0]

        rivals = [ode.peak_sweep(error)]
        for solver, settings in (("rk4", [0]), ("odeint", TOLERANCES)):
            compiling = compile_seconds(partial(peaks, solver, settings[0]))
            rtol, worst = loosest(settings, lambda x, solver=solver: error(peaks(solver, x)))
            work, count = partial(peaks, solver, rtol, 8 * CORES), 8 * CORES * len(sample)
            rivals.append(
                Rival(f"summerepi2, `{solver}`, under `vmap`", work, count, worst, compiling)
            )
        race("SEIRS-2, 365 days, peak only", rivals, rounds=5)


def epydemix_peaks(steps: int, seed: int) -> np.ndarray:
    from epydemix import EpiModel

    model = EpiModel(
        compartments=list("SIR"),
        parameters={"beta": BETA, "gamma": GAMMA},
        default_population_size=PEOPLE,
    )
    model.add_transition("S", "I", "mediated", ("beta", "I"))
    model.add_transition("I", "R", "spontaneous", "gamma")
    start = {"S": [PEOPLE - FIRST], "I": [FIRST], "R": [0]}
    results = model.run_simulations(
        "2021-01-01",
        str(np.datetime64("2021-01-01") + DAYS * ONE_DAY),
        {name: np.array(count) for name, count in start.items()},
        Nsim=RUNS[steps][1],
        dt=1 / steps,
        rng=seed,
    )
    return results.get_stacked_compartments()["I_total"].max(1)


def _stochastic() -> None:
    with process_pool() as pool:
        for steps, (count, each) in RUNS.items():
            ours = Scenario(
                model="sir",
                engine="stochastic",
                days=DAYS,
                population=PEOPLE,
                replicates=count,
                parameters={"beta": BETA, "gamma": GAMMA},
                initial={"I": FIRST},
                stochastic={"steps_per_day": steps},
            )

            def peer(steps: int = steps) -> np.ndarray:
                return np.ravel(list(pool.map(partial(epydemix_peaks, steps), range(CORES))))

            compiling = compile_seconds(partial(run, ours, runs=[0]))
            peaks = run(ours)["I"].values.max(1), peer()
            rivals = [
                Rival("epibatch", partial(run, ours), count, None, compiling),
                Rival("epydemix", peer, CORES * each),
            ]
            title = f"Stochastic SIR, {PEOPLE:,} people, {DAYS} days, steps of {1 / steps:g} day"
            race(title, rivals, rounds=5)
            means = [f"{x.mean():,.0f} ± {x.std() / len(x) ** 0.5:.0f}" for x in peaks]
            print("\nThe mean peak is {} in epibatch and {} in epydemix.".format(*means))
