"""The registers and spills of each built-in model's fused kernel, as ptxas assembles it."""

import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from epibatch.engine import Model, Scenario
from epibatch.engine.common import hardware
from epibatch.engine.problem.compartmental import Problem
from epibatch.engine.scenario.model import built_in_models
from epibatch.engine.simulators.batching import Call, integration
from epibatch.engine.simulators.layout import layout_for
from epibatch.engine.simulators.stochastic import StochasticEngine
from epibatch.kernels.compartmental.steppers import Daily, PairedRK4
from epibatch.kernels.fused.launch import ptx

from ..support.tables import print_table

PTXAS = Path(__file__).parents[2] / ".venv/cuda/nvidia/cu13/bin/ptxas"


def assembled(call: Call) -> tuple[int, int]:
    """For an A100: the registers of a thread, and the bytes that it spills."""
    with tempfile.TemporaryDirectory() as folder, hardware.computing("float64"):
        traced = call.kernel.route(call.shared, call.columns).traced
        (path := Path(folder, "kernel.ptx")).write_text(ptx(traced, 1000))
        words = [PTXAS, "-v", "-arch=sm_80", path, "-o", path.with_suffix(".cubin")]
        said = subprocess.run(words, capture_output=True, text=True, check=True).stderr
    found = (
        re.findall(pattern, said)[0] for pattern in (r"Used (\d+) reg", r"(\d+) bytes spill st")
    )
    return int(next(found)), int(next(found))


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


def main() -> None:
    names = [name for name in built_in_models() if Model.load(name).flows]
    rows = [(f"`{x}`", *("{} ({})".format(*assembled(call)) for call in calls(x))) for x in names]
    title = "Registers of a thread (and bytes spilled), with all series and every parameter swept"
    print_table(title, ("model", "`ode`", "`discrete`", "`stochastic`"), rows)
