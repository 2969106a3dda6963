"""SEIRS-2 in summerepi2, whose pins need an environment of their own.

Each line of input is JSON with a solver, a tolerance and rows of beta and alpha. Each line of
output holds their peaks of I.
"""

import json
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import jax
import numpy as np
from summer2 import CompartmentalModel
from summer2.parameters import Parameter


@cache
def peaks(solver: str, rtol: float) -> Callable[[np.ndarray], jax.Array]:
    model = CompartmentalModel((0, 365), list("SEIR"), ["E"])
    model.set_initial_population({"S": 1 - 1e-5, "E": 1e-5})
    model.add_infection_frequency_flow("infection", Parameter("beta"), "S", "E")
    model.add_transition_flow("identification", Parameter("alpha"), "E", "I")
    for source, target, rate in (("E", "R", 1 / 14), ("I", "R", 1 / 14), ("R", "S", 1 / 120)):
        model.add_transition_flow(source + target, rate, source, target)
    options = {"solver": solver, "solver_args": {"rtol": rtol, "atol": rtol * 1e-5}}
    # The pure function under its runner can be batched, which its public `run` cannot.
    run = model.get_runner({"beta": 0.3, "alpha": 0.1}, jit=False, **options)._run_func
    return jax.jit(jax.vmap(lambda x: run({"beta": x[0], "alpha": x[1]})["outputs"][:, 2].max()))


def answer(solver: str, rtol: float, batches: list[list[list[float]]]) -> list[list[float]]:
    solve = peaks(solver, rtol)
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        return list(threads.map(lambda batch: solve(np.array(batch)).tolist(), batches))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for line in sys.stdin:
        print(json.dumps(answer(*json.loads(line))), flush=True)
