"""The cheapest measure for 32 caps as one batch, beside SciPy's SLSQP around odeint."""

from functools import partial

import numba
import numpy as np
from epibatch.engine import Scenario
from epibatch.fit import optimise
from scipy.integrate import odeint
from scipy.optimize import minimize

from .support.harness import Rival, compile_seconds, process_pool, race

BETA, GAMMA, FIRST, DAYS, EVERY, MOST = 0.3, 0.1, 1e-4, 250, 5, 0.9
CAPS = np.linspace(0.03, 0.15, 32)
# The trapezoid rule, which is exact for straight lines between the knots.
WEIGHTS = EVERY * np.r_[0.5, np.ones(DAYS // EVERY - 1), 0.5]


@numba.njit(cache=False)
def _field(y: np.ndarray, t: float, knots: np.ndarray) -> tuple[float, float]:
    before = min(int(t / EVERY), len(knots) - 2)
    cut = knots[before] + (t / EVERY - before) * (knots[before + 1] - knots[before])
    new = BETA * (1 - cut) * y[0] * y[1]
    return -new, new - GAMMA * y[1]


def _ill(knots: np.ndarray, rtol: float) -> np.ndarray:
    days = np.arange(DAYS + 1.0)
    return odeint(_field, [1 - FIRST, FIRST], days, (knots,), rtol=rtol, atol=1e-14)[:, 1]


def slsqp(cap: float, rtol: float, step: float) -> np.ndarray:
    """From one start. The cost has its exact gradient, and the limits their logarithms."""
    limit = {"type": "ineq", "fun": lambda knots: np.log(cap / _ill(knots, rtol))}
    return minimize(
        lambda knots: WEIGHTS @ knots / DAYS,
        np.full(len(WEIGHTS), MOST / 2),
        jac=lambda knots: WEIGHTS / DAYS,
        bounds=[(0, MOST)] * len(WEIGHTS),
        constraints=limit,
        method="SLSQP",
        options={"eps": step, "ftol": 1e-5, "maxiter": 300},
    ).x


def main(rtol: float = 1e-7, step: float = 1e-3) -> None:
    goal = {"cost": "cut", "limits": {"I": 0.05}, "starts": 1}
    goal["controls"] = {"cut": {"min": 0, "max": MOST, "every": EVERY}}
    scenario = Scenario(
        model="sir",
        days=DAYS,
        parameters={"beta": BETA, "gamma": GAMMA, "cut": 0},
        initial={"I": FIRST},
        schedules={"beta": "beta * (1 - cut)"},
        sweep={"values": {"optimise.limits.I": CAPS}},
        optimise=goal,
    )
    knots: dict[str, np.ndarray] = {}

    def ours(starts: int) -> None:
        plans = optimise(scenario.replace({"optimise.starts": starts}))
        knots[f"epibatch from {starts}"] = plans["control_cut"].values[:, ::EVERY]

    with process_pool() as pool:

        def peer() -> None:
            knots["SLSQP"] = np.array([*pool.map(partial(slsqp, rtol=rtol, step=step), CAPS)])

        list(pool.map(partial(slsqp, rtol=1e-3, step=0.1), CAPS[-4:]))
        rivals = [
            Rival(name, work, len(CAPS), None, compile_seconds(work))
            for name, work in (
                ("epibatch, one start", partial(ours, 1)),
                ("epibatch, its usual four starts", partial(ours, 4)),
            )
        ]
        rivals.append(Rival("SLSQP around `odeint`, with the slopes in Numba", peer, len(CAPS)))
        race("The cheapest measure for 32 caps, on 51 knots", rivals, "plans/s", rounds=1)
    print()
    for name, found in knots.items():
        excess = max(_ill(own, 1e-11).max() / cap - 1 for own, cap in zip(found, CAPS, strict=True))
        costs = found @ WEIGHTS / (knots["SLSQP"] @ WEIGHTS) - 1
        beside = f"costs {costs.min():+.2%} to {costs.max():+.2%} beside SLSQP, and " * (
            name != "SLSQP"
        )
        print(f"- {name}: {beside}the highest peak lies {excess:+.3%} from its cap.")
