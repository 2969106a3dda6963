"""Naming one zone or age group changes that place alone."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from epibatch.engine import InputError, Model, Scenario, run
from epibatch.fit import calibrate
from hypothesis import given, settings
from hypothesis import strategies as st

# So many people that ten days of doses leave their shares as they were, to a part in a million.
ZONES = {"population": {"a": 1e9, "b": 1e9, "c": 2e9}}
AGES = {"population": {"young": 1, "old": 3}, "contacts": [[1, 0.5], [0.2, 1]]}
DOSES = {"name": "dose", "from": "S", "to": "V", "count": "doses"}
FROM_DAY_4 = {"days": [4]}


def campaign(flow=DOSES, **keys):
    """1,000 doses a day for ten days. By default the zones get 2,500, 2,500 and 5,000."""
    model = Model(compartments=["S", "V"], parameters={"doses": 1000}, flows=[flow])
    usual = {"days": 10, "zones": ZONES, "output": {"final": ["V"]}}
    return Scenario(model=model, **usual | keys)


def trigger(**keys):
    """It is in force from day 4."""
    return {"rule": {"watch": "t", "on": 4, "off": -1} | keys}


NAMINGS = {
    "factor": ({"schedules": {"doses.a": FROM_DAY_4 | {"factors": [0.5]}}}, 1000 + 750),
    "value": ({"schedules": {"doses.a": FROM_DAY_4 | {"values": [100]}}}, 1000 + 600),
    "expression": ({"schedules": {"doses.a": "doses * 2"}}, 5000),
    "constant": ({"schedules": {"doses.a": "30"}}, 300),
    "trigger's factor": ({"triggers": trigger(factors={"doses.a": 0.5})}, 1000 + 750),
    "trigger's value": ({"triggers": trigger(values={"doses.a": 100})}, 1000 + 600),
    "sweep": ({"sweep": {"values": {"doses.a": [100]}}}, 1000),
    "table": ({"parameters": {"doses": {"a": 100}}}, 1000),
    "definition": (
        {"parameters": {"doses": "2 * half", "half": 500}, "sweep": {"values": {"half.a": [50]}}},
        1000,
    ),
    "factor on a value": (
        {
            "parameters": {"doses": {"a": 100}},
            "schedules": {"doses.a": FROM_DAY_4 | {"factors": [2]}},
        },
        400 + 1200,
    ),
}


@pytest.mark.parametrize("name", NAMINGS)
@pytest.mark.parametrize("flow", [DOSES, {"to": "V", "count": "doses"}], ids=["moved", "born"])
def test_the_other_zones_keep_their_shares_of_a_count(name, flow):
    keys, in_a = NAMINGS[name]
    found = run(campaign(flow, **keys))["final_V"][0]
    np.testing.assert_allclose(found, [in_a, 2500, 5000], rtol=1e-5)


@pytest.mark.parametrize("name", ["factor", "value", "sweep"])
def test_so_they_do_on_the_other_engines_and_over_ages(name):
    keys, in_a = NAMINGS[name]
    expected = np.outer([in_a, 2500, 5000], [0.25, 0.75])
    daily = run(campaign(engine="discrete", ages=AGES, **keys))["final_V"][0]
    np.testing.assert_allclose(daily, expected, rtol=1e-5)
    whole = run(campaign(engine="stochastic", ages=AGES, replicates=200, **keys))["final_V"]
    # Each cell is rounded up or down in each of 80 half steps.
    np.testing.assert_allclose(whole.mean("run"), expected, atol=4 * np.sqrt(80 / 4 / 200))


def test_halving_one_zones_doses(case):
    assert run(case("count_becomes_per_place", "halved.toml"))["final_V"].sum() == pytest.approx(
        9375, rel=1e-3
    )


def test_an_order_of_priority_holds_beside_a_named_zone():
    ages = AGES | {"priority": ["old"]}
    for name in ("factor", "value"):
        keys, in_a = NAMINGS[name]
        found = run(campaign(ages=ages, **keys))["final_V"][0]
        np.testing.assert_allclose(found, np.outer([in_a, 2500, 5000], [0, 1]), rtol=1e-5)


def test_a_count_that_every_place_is_given_is_each_ones_own():
    for doses, expected in (
        ({"a": 5, "*": 7}, [50, 70, 70]),
        ({"a": 1, "b": 2, "c": 3}, [10, 20, 30]),
    ):
        np.testing.assert_allclose(
            run(campaign(parameters={"doses": doses}))["final_V"][0], expected
        )


def test_a_count_of_the_state_is_halved_in_one_zone_alone():
    flow = DOSES | {"count": "doses * S / 4e9"}
    found = run(campaign(flow, **NAMINGS["factor"][0]))["final_V"][0]
    np.testing.assert_allclose(found, [1750, 2500, 5000], rtol=1e-5)


@pytest.mark.slow
def test_one_zones_count_is_fitted_beside_the_others_shares():
    days = np.arange(1, 11)
    data = pd.DataFrame({"V": (750 + 100) * days}, pd.date_range("2030-01-02", periods=10))
    fit = {"data": data, "observe": {"V": "V"}, "free": {"doses.a": {"min": 0, "max": 900}}}
    found = calibrate(campaign(start="2030-01-01", fit=fit | {"starts": 2, "draws": 20}))
    assert found["estimate"].item() == pytest.approx(100, rel=1e-4)


def test_what_cannot_be_told_is_named():
    both = {"schedules": {"doses.a": "30", "doses.old": "20"}, "ages": AGES}
    with pytest.raises(InputError, match="places of different kinds"):
        run(campaign(**both))
    model = Model(
        compartments=["S", "V"],
        parameters={"doses": 1000, "uptake": 0.5},
        flows=[DOSES | {"count": "doses * uptake"}],
    )
    found = run(Scenario(model=model, days=3, zones=ZONES, parameters={"uptake": {"a": 0.6}}))
    assert "a value for a gives that place the whole count" in found.attrs["warnings"]
    overlapping = campaign(ages=AGES, sweep={"values": {"initial.V.a": [1], "initial.V.old": [2]}})
    assert "shares cells with an earlier key" in run(overlapping).attrs["warnings"]


def test_a_swept_start_or_pulse_in_one_zone_leaves_the_others():
    pulse = {"day": 2, "from": "S", "to": "V", "count": 10, "zone": "b"}
    sweep = {"values": {"initial.V.a": [0, 70], "pulses.0.count": [10, 500]}}
    scenario = campaign(initial={"V": 400}, pulses=[pulse], sweep=sweep)
    expected = [[2500 + start, 2600 + count, 5200] for start in (0, 70) for count in (10, 500)]
    np.testing.assert_allclose(run(scenario)["final_V"], expected, rtol=1e-5)


def test_a_sweep_of_the_recovered_alone_says_that_nobody_is_infected():
    scenario = Scenario(model="sir", days=9, sweep={"values": {"initial.R": [0, 0.5]}})
    (warning,) = json.loads(run(scenario).attrs["warnings"])
    assert re.search(r"nobody is infected on day 0\. Give initial\.I too", warning)
    seeded = run(scenario.replace({"initial.I": 0.001}))
    assert seeded.attrs["warnings"] == "[]" and (seeded["I"] > 0).all()


TOWN = Model(
    compartments=["S", "I", "R"],
    parameters={"beta": 0.4, "gamma": 0.1, "doses": 30, "imports": 1, "births": 2, "beds": 50},
    flows=[
        {"from": "S", "to": "I", "rate": "beta", "contact": "I"},
        {"from": "I", "to": "R", "rate": "gamma"},
        {"from": "S", "to": "R", "count": "doses"},
        {"to": "I", "count": "imports"},
        {"to": "S", "rate": "births"},
    ],
)


@st.composite
def idle_interventions(draw):
    name = draw(st.sampled_from(list(TOWN.parameters)))
    place = draw(st.sampled_from(["", ".a", ".old", ".b.young"]))
    day = draw(st.integers(0, 12))
    pulse = {"day": day, "from": "S", "to": "R", draw(st.sampled_from(["share", "count"])): 0}
    return draw(
        st.sampled_from(
            [
                {f"schedules.{name}{place}": {"days": [day], "factors": [1]}},
                {f"schedules.{name}{place}": f"{name} * 1"},
                {"triggers.idle": {"watch": "I", "on": 40, "off": 0, "factors": {name + place: 1}}},
                {"pulses": [pulse | {"zone": "a"}]},
            ]
        )
    )


@pytest.mark.slow
@settings(max_examples=12)
@given(idle_interventions(), st.sampled_from(["discrete", "discrete", "ode"]))
def test_an_intervention_that_does_nothing_changes_no_number(changes, engine):
    scenario = Scenario(
        model=TOWN,
        engine=engine,
        days=12,
        zones={"population": {"a": 1000, "b": 3000}},
        ages=AGES | {"years": {"young": 1}},
        initial={"I": {"a": 10}},
        triggers={"full": {"watch": "I / beds", "on": 1, "off": 0, "factors": {"beta": 0.5}}},
        output={"series": ["S", "I", "R"]},
    )
    nested = {}
    for key, value in changes.items():
        table, _, name = key.partition(".")
        nested |= {table: {name: value}} if table == "schedules" else {key: value}
    plain, idle = (run(one)[["S", "I", "R"]] for one in (scenario, scenario.replace(nested)))
    # Two solutions of an ODE may each be off by the tolerance.
    xr.testing.assert_allclose(idle, plain, rtol=2e-4 if engine == "ode" else 1e-12)
