"""The trial of fused kernels against XLA on this process's device. It prints one line of JSON."""

import json
import time
from typing import Any

import numpy as np

from ..common import hardware
from ..problem.compartmental import Problem
from ..scenario.scenario import Scenario
from .base import Results
from .registry import engine_for

RUNS = 2000
AGES = {"population": dict.fromkeys("abcde", 20000.0), "contacts": (0.1 + 0.5 * np.eye(5)).tolist()}
TRIGGER = {"watch": "I", "on": 2000, "off": 500, "factors": {"beta": 0.2}}
TRIALS: dict[str, dict[str, Any]] = {
    "ode": {"schedules": {"gamma": "0.1 + 0.02 * sin(t / 9) * exp(-t / 90)"}},
    "trigger": {"triggers": {"rule": TRIGGER}},
    "ages": {"ages": AGES},
    "discrete": {"engine": "discrete"},
    "stochastic": {"engine": "stochastic"},
}
# Rounding may tip a draw or a change of resolution, and that run then goes its own way.
LEAST_AGREEMENT = 0.99


def _computed(keys: dict[str, Any], backend: str) -> tuple[Results, float]:
    usual = {"model": "sir", "days": 60, "population": 1e5, "initial": {"I": 50}}
    scenario = Scenario(**usual, **keys, backend=backend, output={"series": ["I"], "final": ["R"]})
    engine, varied = engine_for(Problem(scenario, ["beta"])), {"beta": np.linspace(0.1, 0.5, RUNS)}
    with hardware.computing("float64"):
        engine.compute(varied, np.arange(RUNS))
        began = time.perf_counter()
        return engine.compute(varied, np.arange(RUNS)), RUNS / (time.perf_counter() - began)


def main() -> None:
    faults, speeds = [], {}
    for name, keys in TRIALS.items():
        (ours, fused), (theirs, xla) = (_computed(keys, backend) for backend in ("fused", "xla"))
        speeds[name], agrees = {"fused": fused, "xla": xla}, ours.status == theirs.status
        for key, values in theirs.values.items():
            close = np.isclose(ours.values[key], values, rtol=1e-6, atol=1e-6, equal_nan=True)
            agrees &= close.reshape(RUNS, -1).all(1)
        if agrees.mean() < LEAST_AGREEMENT:
            faults.append(f"{np.sum(~agrees):,} of {RUNS:,} runs of `{name}` differ from XLA's")
    print(json.dumps({"fault": "; ".join(faults), "speeds": speeds}))


if __name__ == "__main__":
    main()
