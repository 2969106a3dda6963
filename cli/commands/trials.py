"""The doctor's trials: a brief run of each engine, and a gradient, each with a known answer.

They run in a process of their own, which a broken driver may crash. It prints a JSON line for the
device, and then one for each trial.
"""

import json
import math
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..options import Device
from ..process import choose_device

RATE, DAYS, PEOPLE = 0.1, 10, 1024
SURVIVING = math.exp(-RATE * DAYS)
TEMPERATURE = 2.0


class Trial(NamedTuple):
    # Gives a number for each run.
    work: Callable[[], np.ndarray]
    expected: float
    # The relative error allowed in their mean, against the closed form and against the CPU.
    slack: float


def _decay(**keys: Any) -> Any:
    """People leave A at the rate k, so the share exp(−k t) is left."""
    from ...engine import Model, Scenario

    flows = [{"from": "A", "to": "B", "rate": "k"}]
    model = Model(compartments=["A", "B"], parameters={"k": RATE}, flows=flows)
    return Scenario(model=model, days=DAYS, population=PEOPLE, output={"final": ["A"]}, **keys)


def _left(**keys: Any) -> np.ndarray:
    from ...engine import run

    return run(_decay(**keys))["final_A"].values / PEOPLE


def _order() -> np.ndarray:
    from ...engine import Scenario, run

    keys = {"network": {"graph": "square", "nodes": 256}, "spin": {"sweeps": 200}}
    scenario = Scenario(
        model="ising", engine="spin", parameters={"T": TEMPERATURE}, replicates=64, **keys
    )
    return run(scenario)["order"].values


def _slope() -> np.ndarray:
    import jax

    from ...engine import simulate

    with jax.enable_x64():
        scenario = _decay()
        slope = jax.grad(lambda k: simulate(scenario, {"k": k})["final_A"] / PEOPLE)(RATE)
        return np.atleast_1d(slope)


TRIALS = {
    "ode": Trial(partial(_left, replicates=16384), SURVIVING, 1e-4),
    "diffrax": Trial(partial(_left, solver="tsit5", replicates=256), SURVIVING, 1e-4),
    "discrete": Trial(
        partial(_left, engine="discrete", replicates=16384), (1 - RATE) ** DAYS, 1e-9
    ),
    "stochastic": Trial(partial(_left, engine="stochastic", replicates=256), SURVIVING, 0.02),
    "lattice": Trial(partial(_left, engine="lattice", replicates=256), SURVIVING, 0.02),
    "network": Trial(partial(_left, engine="network", replicates=64), SURVIVING, 0.03),
    # The spontaneous magnetisation of the square lattice (Onsager; Yang 1952).
    "spin": Trial(_order, (1 - math.sinh(2 / TEMPERATURE) ** -4) ** (1 / 8), 0.02),
    "gradient": Trial(_slope, -DAYS * SURVIVING, 1e-4),
}


def _tell(**fields: Any) -> None:
    print(json.dumps(fields), flush=True)


def main(device: str) -> None:
    from ...engine.common.errors import InputError

    try:
        choose_device(Device(device))
    except InputError as error:
        return _tell(refusal=str(error))
    import jax

    from ...engine.common import hardware
    from ...engine.compiling import gpu_trust

    kinds = [one.device_kind for one in jax.local_devices()]
    _tell(platform=jax.default_backend(), devices=kinds, cores=hardware.cores())
    if gpu_trust.is_cuda():
        _tell(name="fused", **gpu_trust.verdict(afresh=True))
    for name, trial in TRIALS.items():
        try:
            trial.work()
            began = time.perf_counter()
            values = trial.work()
            speed = len(values) / (time.perf_counter() - began)
            _tell(name=name, value=float(values.mean()), runs_per_second=speed)
        except Exception as error:
            # Whatever goes wrong is the finding, and the other trials may still tell something.
            _tell(name=name, error=f"{type(error).__name__}: {str(error)!s:.300}")


if __name__ == "__main__":
    main(sys.argv[1])
