"""Features together, where faults hide."""

import numpy as np
import pytest
from epibatch.engine import InputError, Model, Scenario, run
from epibatch.fit import calibrate
from oracles import EXAMPLES, error
from reports import delayed, save, shares_of

MODEL = {
    "compartments": ["S", "I", "R", "V"],
    "parameters": {"beta": 0.3, "gamma": 0.12, "doses": 300},
    "flows": [
        {"from": "S", "to": "I", "rate": "beta", "contact": "I", "name": "infection"},
        {"from": "I", "to": "R", "rate": "gamma"},
    ],
}
AGES = {
    "ages.population": {"young": 6000, "old": 14_000},
    "ages.contacts": [[0.9, 0.7], [0.3, 0.6]],
}
FEATURES = {
    "a count": {},
    "a definition": {"parameters.r": 2.4, "parameters.beta": "r * gamma"},
    "stages": {"stages": {"I": 2}},
    "ages": AGES,
    "ageing": AGES | {"ages.years": {"young": 0.5}},
    "a priority": AGES | {"ages.priority": ["old"]},
    "settings": AGES
    | {
        "ages.contacts": {"home": [[0.4, 0.7], [0.3, 0.6]], "school": [[0.5, 0], [0, 0]]},
        "schedules.contact_scale_school": "exp(-t / 20)",
    },
    "zones": {"zones": {"population": {"a": 5000, "b": 15_000}, "mobility": [[0, 500], [900, 0]]}},
    "a file": {"schedules.beta": {"file": 1 + 0.3 * np.sin(np.arange(41)), "multiplies": True}},
    "a schedule": {
        "schedules.gamma": {"days": [7.5, 20], "factors": [1.3, 0.9], "shape": "linear"}
    },
    "pulses": {
        "pulses": [
            {"day": 6.25, "from": "S", "to": "I", "count": 1500},
            {"day": 15, "from": "S", "to": "V", "share": 0.2},
        ]
    },
    "a trigger": {
        "triggers.q": {"watch": "I / N", "on": 0.08, "off": 0.03, "factors": {"beta": 0.3}}
    },
}


def combined(names, engine):
    count = [{"from": "S", "to": "V", "count": "doses"}] * ("a count" in names)
    model = Model(**MODEL | {"flows": MODEL["flows"] + count})
    scenario = Scenario(model=model, engine=engine, days=40, population=20_000, initial={"I": 100})
    return scenario.replace({key: x for name in names for key, x in FEATURES[name].items()})


@pytest.mark.parametrize(
    "seed", [pytest.param(x, marks=[pytest.mark.slow] * (x > 1)) for x in range(12)]
)
def test_features_at_random_agree_between_the_back_ends_or_are_refused_by_name(seed):
    rng = np.random.default_rng(seed)
    names = [name for name in FEATURES if rng.random() < 0.45]
    engine = ["discrete", "ode", "stochastic", "ode", "lattice", "stochastic"][seed % 6]
    if "a priority" in names and "a count" not in names:
        refusal = "ages.priority|cannot honour"
    else:
        refusal = "cannot honour" if engine == "lattice" else ""
    if refusal:
        with pytest.raises(InputError, match=refusal):
            run(combined([*names, "pulses"], engine))
        return
    fused, xla = (run(combined(names, engine).replace({"backend": x})) for x in ("fused", "xla"))
    assert fused["status"] == xla["status"] == 1, names
    people = fused[list("SIRV")].to_dataarray()
    np.testing.assert_allclose(
        people, xla[list("SIRV")].to_dataarray(), atol=1e-3, err_msg=str(names)
    )
    assert people.min() >= -1e-6
    np.testing.assert_allclose(people.sum(set(people.dims) - {"time"}), 20_000, rtol=1e-9)


def test_a_pulse_sets_off_a_trigger_on_the_fused_path():
    found = run(combined(["pulses", "a trigger"], "ode").replace({"backend": "fused"}))
    assert found["on_day_q"][0, 0] == 6.25
    measure = {"days": [6.25, found["off_day_q"][0, 0].fillna(99).item()], "factors": [0.3, 1]}
    wanted = run(combined(["pulses"], "ode").replace({"schedules.beta": measure}))
    assert error(found["I"], wanted["I"]) < 1e-4


@pytest.mark.slow
def test_a_delay_with_gaps_is_fitted_by_age():
    scenario = combined(["ages"], "ode").replace({"start": "2030-01-01", "days": 80})
    totals = run(scenario.replace({"output.series": ["total_infection"]}))["total_infection"][
        0
    ].values
    daily = np.transpose([delayed(np.diff(x, prepend=0), shares_of(5, 2, 81)) for x in totals.T])
    # Nothing is reported on two days of seven, and the next report holds their cases.
    open_days = np.flatnonzero(np.arange(81) % 7 < 5)
    reports = np.full(daily.shape, np.nan)
    reports[open_days] = np.diff(daily.cumsum(0)[open_days], axis=0, prepend=0)
    save(np.repeat(np.arange(81), 2), age=["young", "old"] * 81, cases=reports.ravel())
    observed = {
        "output": "total_infection",
        "kind": "new",
        "gaps": "accumulate",
        "delay": {"mean": "wait", "sd": 2},
    }
    free = {"beta": {"min": 0.1, "max": 1, "by": "age"}, "wait": {"min": 1, "max": 12}}
    fit = {
        "data": "generated.csv",
        "age": "age",
        "observe": {"cases": observed},
        "free": free,
        "starts": 4,
    }
    found = calibrate(scenario.replace({"parameters.wait": 3, "fit": fit}))
    np.testing.assert_allclose(found["estimate"], [0.3, 0.3, 5], rtol=2e-3)


@pytest.mark.slow
def test_a_plan_is_replayed_on_the_stochastic_engine(cli):
    assert cli("optimise", EXAMPLES / "cheapest_measure.toml", "-o", "plan.zarr").code == 0
    assert cli("export", "plan.zarr", "-o", "plan.csv").code == 0
    cut = {"file": "plan.csv", "column": "control_cut", "shape": "linear"}
    keys = {
        "model": "sir",
        "days": 250,
        "population": 1e8,
        "initial": {"I": 1e4},
        "output": {"peak": ["I"]},
    }
    keys |= {
        "parameters": {"beta": 0.3, "gamma": 0.1, "cut": 0},
        "schedules": {"beta": "beta * (1 - cut)", "cut": cut},
    }
    peaks = run(Scenario(**keys, engine="stochastic", replicates=64))["peak_I"]
    assert peaks.mean() == pytest.approx(5e6, rel=0.01) and peaks.std() > 0
