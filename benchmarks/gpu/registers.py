"""The registers and spills of a fused kernel, as ptxas assembles it."""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from epibatch.engine import Model, Scenario
from epibatch.engine.common import hardware
from epibatch.engine.compiling.batching import Call, integration
from epibatch.engine.compiling.layout import layout_for
from epibatch.engine.problem.compartmental import Problem
from epibatch.engine.simulators.stochastic import StochasticEngine
from epibatch.kernels.compartmental.steppers import Daily, PairedRK4
from epibatch.kernels.fused.machine import CUDA, assembly
from epibatch.kernels.fused.module import lower

PTXAS = Path(__file__).parents[2] / ".venv/cuda/nvidia/cu13/bin/ptxas"


class Assembled(NamedTuple):
    """One thread on an A100."""

    registers: int
    # Its local arrays and its spilled registers.
    frame_bytes: int


def assembled(ptx: str) -> Assembled:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernel.ptx")).write_text(ptx)
        words = [PTXAS, "-v", "-arch=sm_80", path, "-o", path.with_suffix(".cubin")]
        said = subprocess.run(words, capture_output=True, text=True, check=True).stderr
    registers = re.findall(r"Used (\d+) reg", said)[0]
    frame = re.findall(r"(\d+) bytes stack frame", said)[0]
    return Assembled(int(registers), int(frame))


def ptx_of(call: Call) -> str:
    with hardware.computing("float64"):
        traced = call.kernel.route(call.shared, call.columns).traced()
        return assembly(lower(traced, 1, "cuda"), CUDA)


def calls(name: str) -> list[Call]:
    """Of the ODE, discrete and stochastic engines, with every parameter swept."""
    keys = {"model": name, "days": 365, "population": 10**6}
    varied = {key: np.array([value]) for key, value in Model.load(name).parameters.items()}
    ode, daily, drawn = (
        Problem(Scenario(**keys, engine=engine), varied)
        for engine in ("ode", "discrete", "stochastic")
    )
    with hardware.computing("float64"):
        return [
            integration(ode, PairedRK4(light=True), layout_for(ode), varied),
            integration(daily, Daily(), layout_for(daily), varied),
            StochasticEngine(drawn).runs.call(varied, np.arange(1)),
        ]
