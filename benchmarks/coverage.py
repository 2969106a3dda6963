"""How often 90% intervals hold the truth, over generated data sets that are fitted as one batch."""

import tempfile
from pathlib import Path

import numpy as np
from epibatch.engine import Scenario
from epibatch.engine.common import hardware
from epibatch.engine.common.days import ONE_DAY
from epibatch.engine.jobs.runner import Runner
from epibatch.fit.calibration import check_fit
from epibatch.fit.methods import bootstrap, laplace, profile
from epibatch.fit.methods.descent import minimise
from epibatch.fit.methods.search import find_optimum, screen
from epibatch.fit.model.posterior import Targets
from scipy.integrate import odeint

from .support.tables import print_table

LOSSES = ("squares", "poisson", "negative_binomial")
METHODS = ("laplace", "profile", "bootstrap")
PEOPLE, DAYS, LEVEL = 100_000, np.arange(0, 81, 2), 0.9
TRUTH = {"beta": 0.3, "gamma": 0.1, "initial.I": 50}
DISPERSION, DEVIATION = 20, 15


def generated(loss: str, count: int, rng: np.random.Generator) -> np.ndarray:
    """A tenth of the infectious in an SIR wave, by SciPy, with the noise that the loss assumes."""
    beta, gamma, first = TRUTH.values()

    def field(y: np.ndarray, t: float) -> list[float]:
        return [-beta * y[0] * y[1] / PEOPLE, (beta * y[0] / PEOPLE - gamma) * y[1]]

    mean = np.tile(odeint(field, [PEOPLE - first, first], DAYS, rtol=1e-10)[:, 1] / 10, (count, 1))
    if loss == "squares":
        return rng.normal(mean, DEVIATION)
    if loss == "poisson":
        return rng.poisson(mean).astype(float)
    return rng.negative_binomial(DISPERSION, DISPERSION / (DISPERSION + mean)).astype(float)


def coverage(loss: str, count: int, methods: tuple[str, ...] = METHODS) -> dict[str, np.ndarray]:
    """By method: for each parameter, the share of the intervals that hold its true value."""
    rng = np.random.default_rng(0)
    data = generated(loss, count, rng)
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            f"{np.datetime64('2021-01-01') + d * ONE_DAY},{x}"
            for d, x in zip(DAYS, data[0], strict=True)
        ]
        (path := Path(folder, "generated.csv")).write_text("\n".join(["date,seen", *rows]))
        fit = {"data": path, "loss": loss, "allow_falls": True, "starts": 4}
        fit["observe"] = {"seen": {"output": "I / 10"}}
        fit["free"] = {key: {"min": x / 20, "max": x * 10} for key, x in TRUTH.items()}
        problem = check_fit(Scenario(model="sir", population=PEOPLE, fit=fit))
    with hardware.computing("float64"):
        posterior, optima, *_ = find_optimum(screen(problem.search, Runner()), Runner())
        targets = Targets(data, np.zeros((count, 0)))
        best = minimise(posterior, np.repeat(optima.values[:1], count, 0), targets)
        fits = laplace.gaussians(posterior, best, targets, LEVEL)
        ends = {
            "laplace": lambda: laplace.intervals(posterior.space, fits),
            "profile": lambda: profile.profile(posterior, best, targets, fits, Runner()),
            "bootstrap": lambda: bootstrap.percentiles(
                bootstrap.bootstrap(posterior, best, targets, fits, 99, rng, Runner()), LEVEL
            ),
        }
        signs = {name: np.sign(ends[name]() - list(TRUTH.values())) for name in methods}
    return {name: ((x[:, 0] <= 0) & (x[:, 1] >= 0)).mean(0) for name, x in signs.items()}


def main(count: int = 1000) -> None:
    rows = [
        (loss, method, *(f"{share:.1%}" for share in shares))
        for loss in LOSSES
        for method, shares in coverage(loss, count).items()
    ]
    title = f"Coverage of 90% intervals, over {count:,} generated SIR waves"
    print_table(title, ("loss", "intervals", *TRUTH), rows)
