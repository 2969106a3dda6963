"""The default stochastic method against the exact laws of small models, at full sample sizes."""

import math

import numpy as np
import pytest
from epibatch.engine import Model, Scenario, run
from epibatch.kernels.stochastic.leaps import LEAP
from scipy.integrate import solve_ivp

EXTINCTION_RUNS, SUITE_RUNS = 100_000, 200_000


def chance_of_extinction(beta, gamma, alpha, first, days):
    """By the backward equations of the branching process, for a case in E and one in I."""

    def slopes(t, chances):
        exposed, infectious = chances
        new = exposed if alpha else infectious
        return [
            alpha * (infectious - exposed),
            gamma * (1 - infectious) + beta * infectious * (new - 1),
        ]

    return solve_ivp(slopes, (0, days), [0, 0], rtol=1e-10, atol=1e-12).y["EI".index(first), -1]


def test_the_backward_equations_give_the_closed_form_of_birth_and_death():
    fading = math.exp(-0.2 * 25)
    exact = 0.2 * (1 - fading) / (0.4 - 0.2 * fading)
    assert chance_of_extinction(0.4, 0.2, 0, "I", 25) == pytest.approx(exact, rel=1e-8)


# R0, the rate of recovery, and that of onset. The second takes the longest step that is allowed.
OUTBREAKS = [(2, 0.2, 0.3), (2, 0.4, 0.4), (1.1, 0.1, 0.3), (1.1, 1, 0.4), (3, 0.5, 0.2)]
OUTBREAKS += [(5, 0.2, 1), (10, 0.04, 0.4), (10, 0.4, 0.4)]


@pytest.mark.slow
@pytest.mark.parametrize(("model", "first"), [("sir", "I"), ("seir", "I"), ("seir", "E")])
@pytest.mark.parametrize(
    ("r0", "gamma", "alpha"),
    [pytest.param(*x, marks=[pytest.mark.newest] * (x == OUTBREAKS[0])) for x in OUTBREAKS],
)
def test_one_case_dies_out_as_often_as_it_should(model, first, r0, gamma, alpha):
    beta, alpha = r0 * gamma, alpha * (model == "seir")
    days = math.ceil(min(4 / (beta - gamma), 6 / gamma) + (2 / alpha if alpha else 0))
    infected = ["E", "I"] if alpha else ["I"]
    scenario = Scenario(
        model=model,
        engine="stochastic",
        days=days,
        population=1e13,
        replicates=EXTINCTION_RUNS,
        initial={first: 1},
        parameters={"beta": beta, "gamma": gamma} | ({"alpha": alpha} if alpha else {}),
        output={"final": infected},
    )
    result = run(scenario)
    died_out = float((sum(result[f"final_{name}"] for name in infected) == 0).mean())
    exact = chance_of_extinction(beta, gamma, alpha, first, days)
    error = math.sqrt(exact * (1 - exact) / EXTINCTION_RUNS)
    assert died_out == pytest.approx(exact, abs=3.5 * error)


def birth_and_death(first, birth, death):
    flows = [{"to": "X", "rate": f"{birth} * X"}, {"from": "X", "rate": death}]

    def moments(t):
        growth = np.exp((birth - death) * t)
        return first * growth, first * (birth + death) / (birth - death) * growth * (growth - 1)

    return flows, first, moments


def immigration_and_death(arrivals, death):
    flows = [{"to": "X", "rate": arrivals}, {"from": "X", "rate": death}]

    def moments(t):
        mean = arrivals / death * (1 - np.exp(-death * t))
        return mean, mean

    return flows, 0, moments


# The distinct laws among cases 001 and 002 of the Discrete Stochastic Models Test Suite (Evans,
# Gillespie and Wilkinson 2008). Their other cases write these same laws in other ways.
SUITE = {
    "birth-death": birth_and_death(100, 0.1, 0.11),
    "birth-death, fast": birth_and_death(100, 1, 1.1),
    "birth-death, few": birth_and_death(10, 0.1, 0.11),
    "birth-death, many": birth_and_death(10_000, 0.1, 0.11),
    "birth-death, halved": birth_and_death(100, 0.05, 0.055),
    "immigration-death": immigration_and_death(1, 0.1),
    "immigration-death, more": immigration_and_death(10, 0.1),
    "immigration-death, many": immigration_and_death(1000, 0.1),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.newest] * ("few" in x)) for x in SUITE]
)
def test_the_means_and_variances_of_the_test_suite(name):
    """Within four standard errors on each of 50 days. That of a variance is taken from the runs,
    since the suite's own assumes normal counts, which a line that is dying out does not have."""
    flows, first, moments = SUITE[name]
    counts = daily_counts(flows, first, 50)
    mean, variance = moments(np.arange(1, 51))
    squares = (counts - mean) ** 2
    assert np.abs((counts.mean(0) - mean) / np.sqrt(variance / SUITE_RUNS)).max() < 4
    assert np.abs((squares.mean(0) - variance) / squares.std(0) * np.sqrt(SUITE_RUNS)).max() < 4


@pytest.mark.slow
@pytest.mark.newest
def test_fast_growth_is_off_by_no_more_than_a_rule_of_second_order():
    """Such a rule errs by a sixth of the step's square for each e-fold of births, here four."""
    flows, first, moments = birth_and_death(100, 0.4, 0.2)
    counts, (mean, variance) = daily_counts(flows, first, 10)[:, -1], moments(10)
    bias = 4 * LEAP**2 / 6
    assert abs(counts.mean() - mean) < bias * mean + 4 * np.sqrt(variance / SUITE_RUNS)
    assert abs(counts.var() / variance - 1) < 2 * bias + 4 * np.sqrt(2 / SUITE_RUNS)


def test_an_event_does_not_lower_its_own_chance():
    """A lone case recovers at the rate that holds while it is ill, whatever holds after."""
    model = Model(compartments=["I", "R"], flows=[{"from": "I", "to": "R", "rate": "0.2 * I"}])
    keys = {"initial": {"I": 1, "R": 9}, "output": {"final": ["I"]}}
    result = run(Scenario(model=model, engine="stochastic", days=5, replicates=SUITE_RUNS, **keys))
    exact = math.exp(-1)
    error = math.sqrt(exact * (1 - exact) / SUITE_RUNS)
    assert float(result["final_I"].mean()) == pytest.approx(exact, abs=3.5 * error)


def daily_counts(flows, first, days):
    scenario = Scenario(
        model=Model(compartments=["Z", "X"], flows=flows),
        engine="stochastic",
        days=days,
        replicates=SUITE_RUNS,
        initial={"Z": 2, "X": first},
        output={"series": ["X"]},
    )
    return run(scenario)["X"].values[:, 1:]


CROWDED = [
    {"from": "S", "to": "I", "rate": 0.8, "contact": "I"},
    {"from": "I", "to": "R", "rate": "0.3 + 0.2 * I / (I + 5)"},
    {"from": "S", "to": "R", "rate": 0.02},
    {"to": "S", "rate": "0.02 * N"},
    {"from": "R", "rate": 0.1},
]
TWO_AGES = {"population": {"young": 1, "old": 2}, "contacts": [[0.7, 0.5], [0.25, 0.6]]}


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"model": Model(compartments=["S", "I", "R"], flows=CROWDED)},
        {
            "model": "seir",
            "ages": TWO_AGES,
            "parameters": {"beta": 0.8, "gamma": 0.4, "alpha": 0.5},
        },
    ],
    ids=["competing exits and rates that read the state", "ages"],
)
def test_leaps_have_the_moments_of_exact_events(keys):
    output = {"final": ["S", "I", "R"], "sum_over": ["age"] * ("ages" in keys)}
    usual = {"engine": "stochastic", "days": 15, "population": 300, "initial": {"I": 2}}
    scenario = Scenario(**usual, **keys, replicates=EXTINCTION_RUNS, output=output)
    leaps, events = run(scenario), run(scenario.replace({"stochastic.method": "exact"}))
    for name in ("final_S", "final_I", "final_R"):
        centre = float(events[name].mean())
        for statistic in (
            lambda x: x,
            lambda x, centre=centre: (x - centre) ** 2,
            lambda x: x == 0,
        ):
            ours, exact = (statistic(result[name].values) for result in (leaps, events))
            error = np.sqrt((ours.var() + exact.var()) / EXTINCTION_RUNS)
            assert abs(ours.mean() - exact.mean()) <= 4 * error, name
