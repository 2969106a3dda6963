"""What schedules and triggers cost, beside the same sweep without them."""

from functools import partial

import numpy as np
from epibatch.engine import run

from .ode import scenario
from .support.harness import Rival, compile_seconds, rates
from .support.tables import print_table

SHAPE = (500, 400)
STEPS = {"schedules": {"beta": {"days": [45, 90, 200], "factors": [0.4, 0.7, 1.0]}}}
TRIGGER = {
    "triggers": {"lockdown": {"watch": "I", "on": 0.02, "off": 0.005, "factors": {"beta": 0.2}}}
}


def main() -> None:
    def swept(key: str, values: np.ndarray) -> dict:
        """In place of alpha, so that every run of a tile has its own times."""
        return {"sweep.values": {"beta": np.linspace(0.2, 0.6, SHAPE[0]), key: values}}

    plain = scenario(SHAPE, output={"peak": ["I"]})
    cases = {
        "no intervention": plain,
        "three step changes": plain.replace(STEPS),
        "the same, with the first one's day swept": plain.replace(
            STEPS | swept("schedules.beta.days.0", np.linspace(10, 80, SHAPE[1]))
        ),
        "a trigger, with its threshold swept": plain.replace(
            TRIGGER | swept("triggers.lockdown.on", np.linspace(0.01, 0.05, SHAPE[1]))
        ),
    }
    compiling = [compile_seconds(partial(run, case, runs=[0])) for case in cases.values()]
    measured = rates(
        [Rival(name, partial(run, case), int(np.prod(SHAPE))) for name, case in cases.items()],
        rounds=5,
    )
    rows = [
        (name, f"{round(rate, -3):,.0f}", f"{int(100 * rate / measured[0])}%", f"{wait:.1f} s")
        for name, rate, wait in zip(cases, measured, compiling, strict=True)
    ]
    print_table(
        "SEIRS-2, 365 days, peak only, with interventions",
        ("", "runs/s", "share", "compiling"),
        rows,
    )
