"""A what-if keeps what its fit knew, or says what it does not."""

import json
import re
from functools import cache
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest
from epibatch.engine import Scenario, run
from epibatch.fit import calibrate
from hypothesis import given, settings
from hypothesis import strategies as st

DATES = pd.date_range("2030-01-01", periods=31)
LOCKDOWN = {"days": [10, 20], "factors": [0.4, 0.8]}
VACCINE = {"day": 5, "from": "S", "to": "R", "share": 0.2}
AGES = {"population": {"y": 5e4, "o": 5e4}, "contacts": [[8, 2], [2, 4]], "normalise": True}
RATES = {"parameters": {"beta": 0.3, "gamma": 0.1}}
PASTS = {
    "schedule": ({"schedules": {"beta": LOCKDOWN}}, {"schedules.beta.factors.0": (0.1, 1)}),
    "pulse": ({"pulses": [VACCINE], "stages": {"I": 2}}, {"pulses.0.share": (0, 0.9)}),
    "ages": ({"ages": AGES}, {"initial.I": (1, 900)}),
    "zones": (
        {
            "zones": {"table": pd.DataFrame({"zone": ["a", "b"], "population": [4e4, 6e4]})},
            "parameters": {"beta": 0.3, "gamma": 0.1, "cut": 0.3},
            "schedules": {"beta": "beta * (1 - cut)", "cut.a": {"days": [9], "values": [0.6]}},
        },
        {},
    ),
}


@cache
def fit_of(past):
    """To generated counts of the ill."""
    keys, free = PASTS[past]
    usual = RATES | {"population": 1e5, "initial": {"I": 100}}
    scenario = Scenario(model="sir", days=30, **usual | keys)
    ill = run(scenario)["I"].values[0].reshape(31, -1).sum(1)
    bounds = {"beta": (0.05, 1)} | free
    fit = {"data": pd.DataFrame({"I": ill.round()}, DATES), "observe": {"I": "I"}, "starts": 4}
    fit["free"] = {key: {"min": low, "max": high} for key, (low, high) in bounds.items()}
    return calibrate(scenario.replace({"fit": fit | {"draws": 20}}))


def what_if(past, **keys):
    return run(Scenario(model="sir", days=30, sweep={"fit": fit_of(past)}, **keys))


def ill_in(result):
    return result["I"].values[0].reshape(31, -1).sum(1)


def warnings_of(result):
    return " ".join(json.loads(result.attrs["warnings"]))


ADDITIONS = {
    "nothing": lambda keys: {},
    "its own tables again": lambda keys: keys,
    "a factor of 1": lambda keys: {"schedules": {"gamma": {"days": [3], "factors": [1]}}},
    "an idle expression": lambda keys: {"schedules": {"gamma": "gamma * 1"}},
    "a measure after the end": lambda keys: {
        "pulses": [VACCINE | {"day": 30, "share": 0}, *keys.get("pulses", [])]
    },
}


@pytest.mark.slow
@settings(max_examples=14)
@given(st.sampled_from(list(PASTS)), st.sampled_from(list(ADDITIONS)))
def test_a_what_if_that_adds_nothing_replays_its_fit(past, addition):
    replay = what_if(past, **ADDITIONS[addition](PASTS[past][0]))
    assert oracles.error(ill_in(replay), fit_of(past)["curve_I"].values) < 2e-4
    assert not warnings_of(replay)


@pytest.mark.slow
def test_a_schedule_names_the_lockdown_that_it_drops_and_an_expression_builds_on_it(case, cli):
    calibrate(case("whatif_drops_past", "fit.toml"), "fit.zarr")
    dropped = run("whatif.toml")
    assert dropped["final_I"].item() == pytest.approx(215_302, rel=1e-3)
    assert "drop schedules.beta.factors.0 (0.5, on day 30)" in warnings_of(dropped)
    (advice,) = re.findall(r'write beta = "(.*?)"', warnings_of(dropped))
    for changes in (
        {"schedules.beta": "beta * 1"},
        {"schedules.beta": advice, "parameters.factor": 1},
    ):
        kept = run(Scenario.load("whatif.toml", changes))
        assert kept["final_I"].item() == pytest.approx(80_541, rel=1e-3)
        assert not warnings_of(kept)

    said = cli("run", "replay.toml", "-o", "a.zarr", "--set", "beta=0.1").err
    (advice,) = re.findall(r"beta has no effect.*sweep it: (.*)", said)
    assert not cli("run", "replay.toml", "-o", "b.zarr", "--set", advice).err
    assert run(Scenario.load("replay.toml", {"sweep.values.beta": [0.1]}))["final_I"] < 100
    whole = run(Scenario.load("replay.toml", {"engine": "stochastic", "output.series": ["I"]}))
    assert whole["I"][0, 0] == whole["initial.I"] == 100


@pytest.mark.slow
@pytest.mark.newest
def test_no_fitted_value_lands_on_another_measure():
    later = what_if("schedule", schedules={"beta": {"days": [25], "factors": [1]}})
    assert "schedules.beta.factors.0" not in later.coords
    assert "factors.0 (as fitted, on day 10), schedules.beta.factors.1 (0.8" in warnings_of(later)
    unchecked = run(Scenario(model="sir", days=30, population=1e5, initial={"I": 100}, **RATES))
    np.testing.assert_allclose(ill_in(later), ill_in(unchecked), rtol=0.01)

    earlier = {"days": [2, 10, 20], "factors": [1, 0.9, 0.8]}
    moved = what_if("schedule", schedules={"beta": earlier})
    assert moved["schedules.beta.factors.1"].item() == pytest.approx(0.4, rel=0.01)
    assert (
        warnings_of(moved)
        == "schedules.beta.factors.1 has no effect: the fit's estimate replaces it."
    )

    other = what_if("pulse", pulses=[VACCINE | {"day": 25, "share": 0.5}])
    assert "drop pulses.0.share (as fitted, on day 5)" in warnings_of(other)
    # Half of the susceptible go, so R gains as many as are left, and the day's recoveries.
    assert other["R"][0, 25] - other["R"][0, 24] > other["S"][0, 25] > 0


@pytest.mark.slow
def test_other_cells_and_what_cannot_be_taken_over_are_named(write):
    changed = what_if("ages", ages=AGES | {"normalise": False})
    assert "differs from its fit in ages.normalise" in warnings_of(changed)
    assert "differs from its fit in population" in warnings_of(what_if("ages", population=2e5))
    assert "differs from its fit in ages" in warnings_of(what_if("pulse", ages=AGES))
    table = pd.DataFrame({"zone": ["a", "b"], "population": [9e4, 1e4]})
    assert "not the file that the fit read" in warnings_of(what_if("zones", zones={"table": table}))
    replaced = what_if("zones", schedules={"beta": "beta * 2"})
    assert 'replaces the fit\'s expression "beta * (1 - cut)"' in warnings_of(replaced)


@pytest.mark.slow
def test_a_what_if_elsewhere_finds_its_fits_zones(write):
    write("study/zones.csv", "zone;population\na;40.000\nb;60.000")
    write("study/ill.csv", "date,I\n2030-01-01,100\n2030-01-05,180\n2030-01-09,330")
    keys = (
        'model = "sir"\ninitial.I = 100\nzones.table = "zones.csv"\nfiles."zones.csv".decimal = ","'
    )
    keys += (
        '\n[fit]\ndata = "ill.csv"\nobserve.I = "I"\nfree.beta = { min = 0, max = 1 }\nstarts = 2'
    )
    fit = calibrate(write("study/fit.toml", keys), "fit.zarr")
    replay = run(
        write("other/s.toml", f'model = "sir"\ndays = 8\nsweep.fit = "{Path.cwd()}/fit.zarr"')
    )
    assert replay["residents"].values.tolist() == [4e4, 6e4]
    assert oracles.error(replay["I"][0].sum("zone"), fit["curve_I"].values) < 2e-4
