"""The cheapest measure, against a closed form, brute force and fresh draws."""

import itertools
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from epibatch.analysis import plot
from epibatch.engine import InputError, Model, Scenario, open_results, run
from epibatch.fit import calibrate, optimise
from oracles import EXAMPLES, integrate
from reports import infections, save, wave
from scipy.optimize import brentq

CHEAPEST = EXAMPLES / "cheapest_measure.toml"


def least_cost(beta, gamma, cap, first=1e-4):
    """Miclo, Spiro and Weibull 2022."""
    herd = gamma / beta
    reached = brentq(lambda s: 1 - s + herd * np.log(s / (1 - first)) - cap, herd, 1)
    return (reached - herd - herd * np.log(reached / herd)) / (gamma * cap)


def replayed(cut, beta=0.3, gamma=0.1):
    def field(t, y):
        new = beta * (1 - np.interp(t, np.arange(len(cut)), cut)) * y[0] * y[1]
        return [-new, new - gamma * y[1]]

    return integrate(field, [1 - 1e-4, 1e-4], len(cut) - 1, max_step=1, rtol=1e-9)[1]


def test_the_known_least_cost_is_found_stored_and_drawn(cli):
    assert least_cost(0.3, 0.1, 0.05) == pytest.approx(50.10, abs=0.005)
    assert "its limit is 0.05" in cli("optimise", CHEAPEST, "-o", "plan.zarr").out
    plan = open_results("plan.zarr")
    cut = plan["control_cut"].values
    assert plan["cost"] == pytest.approx(50.10, rel=0.02)
    assert plan["cost"] == pytest.approx(np.trapezoid(cut))
    np.testing.assert_allclose(plan["curve_I"], replayed(cut), atol=5e-6)
    assert replayed(cut).max() <= 0.05
    assert len(plot(plan).axes) == 2
    assert cli("export", "plan.zarr", "-o", "plan.csv").code == 0
    np.testing.assert_allclose(pd.read_csv("plan.csv")["control_cut"], cut)
    assert optimise(CHEAPEST, "plan.zarr", progress=pytest.fail)["cost"] == plan["cost"]


@pytest.mark.slow
def test_random_epidemics_meet_the_closed_form_and_shards_agree(cli):
    rng = np.random.default_rng(0)
    gamma, r0, cap = rng.uniform([0.08, 2, 0.04], [0.16, 3.5, 0.1], (6, 3)).T
    points = {"beta": r0 * gamma, "gamma": gamma, "optimise.limits.I": cap}
    pd.DataFrame(points).to_csv("points.csv", index=False)
    shutil.copy(CHEAPEST, "s.toml")
    changes = {"sweep.design": "table", "sweep.table": "points.csv", "days": 300}
    # The best plan begins with a jump, which a short epidemic needs close knots to follow.
    changes["optimise.controls.cut.every"] = 2
    plans = optimise(Scenario.load("s.toml", changes))
    wanted = list(map(least_cost, r0 * gamma, gamma, cap))
    np.testing.assert_allclose(plans["cost"], wanted, rtol=0.02)
    for cut, *own, limit in zip(plans["control_cut"].values, r0 * gamma, gamma, cap, strict=True):
        assert replayed(cut, *own).max() <= limit * 1.0001
    flags = [word for key, x in changes.items() for word in ("--set", f"{key}={x}")]
    for shard in ("1/2", "0/2"):
        assert cli("optimise", "s.toml", "-o", "p.zarr", "--shard", shard, *flags).code == 0
    np.testing.assert_array_equal(open_results("p.zarr")["cost"], plans["cost"])
    assert plot(plans).axes and plot(plans, kind="tradeoff").axes


def test_a_limit_that_no_plan_meets_is_said(cli):
    done = cli("optimise", CHEAPEST, "-o", "p.zarr", "--set", "optimise.controls.cut.max=0.2")
    assert done.code == 3 and "No plan was found that meets the limits" in done.err
    plan = open_results("p.zarr")
    assert not plan["feasible"]
    assert plan["excess"] == pytest.approx(plan["curve_I"].max() / 0.05 - 1)
    assert plan["curve_I"].max() <= 1.01 * replayed(np.full(251, 0.2)).max()


@pytest.mark.slow
def test_the_day_of_a_pulse_is_a_control():
    """A(20) = 0.5 exp(−0.2 (20 − day))."""
    goal = {"final_cost": "(A - 0.2) ** 2", "controls": {"pulses.0.day": {"min": 1, "max": 19}}}
    model = Model(compartments=["B", "A"], flows=[{"from": "A", "rate": 0.2}])
    pulses = [{"day": 5, "from": "B", "to": "A", "share": 0.5}]
    plan = optimise(Scenario(model=model, days=20, pulses=pulses, optimise=goal))
    assert plan["control_pulses.0.day"][0] == pytest.approx(20 + np.log(0.4) / 0.2, abs=0.01)


@pytest.mark.slow
def test_a_vaccine_plan_is_no_worse_than_the_best_order_of_priority():
    groups = {"child": 2e5, "young": 3e5, "middle": 3e5, "old": 2e5}
    contacts = np.array([[9, 3, 3, 0.6], [2, 8, 3, 0.8], [2, 3, 5, 1], [0.6, 1.2, 1.5, 2]])
    scenario = Scenario(
        model=str(EXAMPLES / "vaccine_model.toml"),
        days=300,
        ages={"population": groups, "contacts": contacts},
        parameters={"ifr": dict(zip(groups, [1e-4, 1e-3, 5e-3, 4e-2], strict=True)), "doses": 4000},
        initial={"E": 100},
        output={"final": ["deaths"], "sum_over": "age"},
    )
    orders = itertools.permutations(groups)
    deaths = [run(scenario.replace({"ages.priority": x}))["final_deaths"].item() for x in orders]
    goal = {"final_cost": "deaths", "limits": {"doses": 4000}}
    goal["controls"] = {"doses": {"min": 0, "max": 4000, "every": 10, "by": "age"}}
    plan = optimise(scenario.replace({"optimise": goal}))
    assert plan["control_doses"].sum("age").max() <= 4000
    assert plan["cost"] <= min(deaths) < 0.8 * max(deaths)
    assert plot(plan).axes


@pytest.mark.slow
def test_a_vaccine_plan_starts_from_the_oldest_first(reference_data):
    scenario = Scenario.load(EXAMPLES / "ukraine_vaccine.toml")
    plan = optimise(scenario)
    rule = {"optimise": None, "doses": 100_000, "ages.priority": plan["age"].values[::-1]}
    rule["output"] = {"final": ["deaths"], "sum_over": "age"}

    def deaths(first_day):
        later = {"schedules.doses": {"days": [0, first_day], "values": [0, 100_000]}}
        return run(scenario.replace(rule | later))["final_deaths"].item()

    # Knots two days apart blur each turn, which must cost less than six hours' delay of it all.
    assert plan["cost"] < deaths(0.25)
    assert plan["control_doses"].sum("age").max() <= 100_000


@pytest.mark.slow
def test_a_plan_for_most_draws_holds_in_as_many_fresh_ones():
    days, rng = np.arange(0, 29, 2), np.random.default_rng(0)
    means = np.diff(infections(0.25, 28)[days], prepend=0)
    save(days, cases=rng.negative_binomial(20, 20 / (20 + means + 1e-9)))
    free = {"beta": {"min": 0.1, "max": 1}, "initial.I": {"min": 10, "max": 5000}}
    observe = {"cases": {"output": "total_infection", "kind": "new"}}
    fit = calibrate(wave(observe, free, loss="negative_binomial", draws=2400), "fit.zarr")
    keys = {"model": "sir", "days": 200, "parameters": {"cut": 0}}
    goal = {"cost": "cut", "limits": {"I": 6e4}, "level": 0.9, "starts": 2}
    goal["controls"] = {"cut": {"min": 0, "max": 0.8, "every": 10, "from": "2030-01-29"}}
    sweep, schedules = {"fit": "fit.zarr", "draws": 400}, {"beta": "beta * (1 - cut)"}
    plan = optimise(Scenario(**keys, sweep=sweep, schedules=schedules, optimise=goal))
    assert plan["feasible"] and plan["held"] >= 0.9
    cut, (beta, first) = plan["control_cut"].fillna(0).values, fit["draws"].values[400:].T

    def field(t, y):
        new = beta * (1 - (t >= 28) * np.interp(t, np.arange(201), cut)) * y[0] * y[1] / 1e6
        return [-new, new - 0.125 * y[1]]

    ill = integrate(field, [1e6 - first, first], 200, rtol=1e-8, max_step=1)[1]
    assert 0.85 <= np.mean(ill.max(1) <= 6e4) <= 0.95
    assert not json.loads(plan.attrs["warnings"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"engine": "stochastic"}, "replay it here as a schedule"),
        ({"optimise.controls.cut.max": 1.5}, "at its `max`.*the rate is -0.15"),
        ({"optimise.controls.cut.by": "age"}, r"needs \[ages\]"),
        ({"optimise.controls.cut.from": 400}, "must be a whole day from 0 to 249"),
        ({"optimise.limits": {"J": 1}}, "optimise.limits.J: unknown name"),
        ({"sweep.values.cut": [0, 0.1]}, "both swept and controlled"),
        ({"sweep.values.days": [100, 200]}, "sets the shape of a run"),
        (
            {
                "schedules.beta": "beta",
                "optimise.cost": "I + 0 * gamma",
                "gamma": "0.1 + 0 * cut",
                "schedules.gamma": "0.1",
            },
            "no flow, cost or limit reads it",
        ),
        ({"triggers.q": {"watch": "I", "on": 1, "off": 0, "values": {"beta": 0}}}, "no gradient"),
    ],
)
def test_what_cannot_be_planned_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        optimise(Scenario.load(CHEAPEST, changes))
