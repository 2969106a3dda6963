"""Generated counts in zones with pooled shares reported, and their posterior by quadrature."""

import numpy as np
import pandas as pd
from epibatch.engine import Model, Scenario
from scipy import special, stats

WEEKS = np.arange(0, 29, 7)
MODEL = Model(
    compartments=["I", "R"],
    parameters={"gamma": 0.05, "rho": 0.2},
    flows=[{"from": "I", "to": "R", "rate": "gamma", "name": "out"}],
)
# The priors are uniform in the logarithm of the typical share, and in the spread.
TYPICAL, SPREAD = (0.05, 0.5), (1.01, 2.5)


def events(people):
    return np.diff(people * (1 - np.exp(-0.05 * WEEKS)))


def counts_of(shares, people, rng):
    """By zone and week."""
    return rng.poisson(np.outer(shares, events(people)))


def scenario_of(counts, people, **fit):
    zones = [f"z{number}" for number in range(len(counts))]
    dates = pd.Timestamp("2030-01-01") + pd.to_timedelta(WEEKS, "D")
    rows = [
        (date, zone, count)
        for zone, own in zip(zones, counts, strict=True)
        for date, count in zip(dates, [0, *own], strict=True)
    ]
    prior = {"median": "typical", "factor": "spread"}
    fit = {"zone": "zone", "loss": "poisson", "starts": 2} | fit
    fit["data"] = pd.DataFrame(rows, columns=["date", "zone", "cases"])
    fit["observe"] = {"cases": {"output": "rho * total_out", "kind": "new"}}
    fit["free"] = {
        "typical": {"min": TYPICAL[0], "max": TYPICAL[1], "log": True},
        "spread": {"min": SPREAD[0], "max": SPREAD[1]},
        "rho": {"min": 1e-4, "max": 100, "by": "zone", "prior": prior},
    }
    return Scenario(model=MODEL, zones={"population": dict.fromkeys(zones, people)}, fit=fit)


def spread_quantiles(counts, people, shares):
    """Each zone's share is integrated out on a grid of its logarithm, and then the typical one."""
    spreads = np.linspace(*SPREAD, 300)
    centres = np.linspace(*np.log(TYPICAL), 200)
    logs = np.linspace(np.log(2e-3), np.log(10), 4000)
    means = np.exp(logs) * events(people).sum()
    by_zone = stats.poisson.pmf(counts.sum(1), means[:, None])
    log_density = []
    for spread in spreads:
        laws = stats.norm.pdf(logs, centres[:, None], np.log(spread))
        log_density.append(special.logsumexp(np.log(laws @ by_zone + 1e-300).sum(1)))
    density = np.exp(log_density - np.max(log_density))
    chances = np.r_[0, np.cumsum(density[1:] + density[:-1])]
    return np.interp(shares, chances / chances[-1], spreads)
