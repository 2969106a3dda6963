"""Whole people, and what all the engines that draw them share. Bounds are four standard errors."""

import numpy as np
import oracles
import pytest
import xarray as xr
from epibatch.analysis import analyse, plot
from epibatch.engine import InputError, Model, Scenario, run, simulate
from one_event import gillespie, same_law

ENGINES = {
    "stochastic": {"engine": "stochastic"},
    "events": {"engine": "stochastic", "stochastic": {"method": "exact"}},
    "lattice": {"engine": "lattice"},
    "stepped": {"engine": "network", "network": {"contact": "share", "dynamics": "stepped"}},
    "exact, fresh graphs": {"engine": "network", "network": {"contact": "share", "fresh": True}},
}


def town(**keys):
    output = {"series": ["S", "I", "R", "infection", "total_infection"]}
    usual = {"model": "sir", "days": 40, "population": 400, "initial": {"I": 8}, "replicates": 70}
    return Scenario(
        **usual | {"engine": "stochastic", "parameters": {"beta": 0.5}, "output": output} | keys
    )


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize("keys", ENGINES.values(), ids=ENGINES)
def test_counts_are_whole_and_a_run_is_the_same_in_any_company(keys):
    among = run(town(**keys))
    counts = among[["S", "I", "R", "infection"]].to_dataarray()
    assert ((counts >= 0) & (counts % 1 == 0)).all()
    assert (among["S"] + among["I"] + among["R"] == 400).all()
    np.testing.assert_array_equal(among["infection"][:, 1:], -among["S"].diff("time"))
    np.testing.assert_array_equal(among["total_infection"], 392 - among["S"])
    assert len(np.unique(among["I"], axis=0)) == 70

    xr.testing.assert_equal(
        run(town(**keys), runs=[7, 66]).isel(run=[7, 66]), among.isel(run=[7, 66])
    )
    for shard in range(2):
        sharded = run(town(**keys), "out.zarr", shard=(shard, 2))
    xr.testing.assert_equal(sharded, among)
    assert not run(town(seed=1, **keys))["I"].equals(among["I"])


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize("name", list(ENGINES)[:4])
def test_interventions_act_and_one_of_zero_strength_changes_nothing(name):
    schedules = {"gamma": {"days": [5], "factors": [1]}}
    triggers = {"rule": {"watch": "I", "on": 60, "off": 0, "factors": {"beta": 1}}}
    sweep = {"values": {"triggers.rule.factors.beta": [1, 0]}}
    both = run(town(schedules=schedules, triggers=triggers, sweep=sweep, **ENGINES[name]))
    np.testing.assert_array_equal(both["I"][:70], run(town(**ENGINES[name]))["I"])
    strict = both.isel(run=slice(70, None))
    day = strict["on_day_rule"][:, 0]
    assert day.notnull().sum() > 60
    np.testing.assert_array_equal(day, (strict["I"] >= 60).argmax("time").where(day.notnull()))
    assert (strict["infection"].where(strict["time"] > day, 0) == 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", [{"steps_per_day": 40}, {}, {"method": "exact"}], ids=str)
def test_it_has_the_law_of_gillespies_method_with_births_and_deaths(method):
    def events(state):
        S, I, R = state
        deaths = [(0.03 * x, -np.eye(3, dtype=int)[k]) for k, x in enumerate(state)]
        return [
            (0.6 * S * I / max(S + I + R, 1), (-1, 1, 0)),
            (0.2 * I, (0, -1, 1)),
            (2, (1, 0, 0)),
            *deaths,
        ]

    flows = Model.load("sir").spec.document()["flows"] + [
        {"from": name, "rate": 0.03} for name in "SIR"
    ]
    model = Model(
        compartments=["S", "I", "R"],
        parameters={"beta": 0.6, "gamma": 0.2},
        flows=[*flows, {"to": "S", "rate": 2}],
    )
    keys = {
        "population": 60,
        "initial": {"I": 4},
        "stochastic": method,
        "parameters": {},
    }
    ours = run(town(model=model, days=8, replicates=1500, **keys)).isel(time=-1)
    plain = np.array([gillespie((56, 4, 0), events, 8, seed) for seed in range(1500)])
    for column, name in enumerate("SIR"):
        same_law(ours[name], plain[:, column])


def test_one_person_with_two_fast_exits_is_never_lost_or_doubled():
    flows = [{"from": "A", "to": "B", "rate": 90}, {"from": "A", "to": "C", "rate": 30}]
    model = Model(compartments=["Z", "A", "B", "C"], flows=flows)
    result = run(
        Scenario(
            model=model,
            engine="stochastic",
            days=2,
            population=2,
            initial={"A": 1},
            replicates=1000,
        )
    )
    assert (result[list("ABC")].to_dataarray() >= 0).all()
    assert (result["A"] + result["B"] + result["C"] == 1).all()
    assert result["B"][:, -1].mean() == pytest.approx(0.75, abs=4 * np.sqrt(0.75 * 0.25 / 1000))


@pytest.mark.slow
def test_a_large_population_over_zones_approaches_the_ode(write):
    write("trips.csv", "o,d,n\na,b,3e7\nb,a,1e7")
    zones = {"population": {"a": 3e8, "b": 7e8 + 1, "empty": 0}, "mobility": "trips.csv"}
    scenario = Scenario(
        model="seir", days=120, zones=zones, initial={"I": {"a": 1e6}, "R": 1001}, stages={"E": 2}
    )
    ours = run(scenario.replace({"engine": "stochastic", "stochastic.steps_per_day": 100}))
    assert ours["R"][0, 0].values.tolist() == [300, 701, 0]
    assert oracles.error(ours["I"][0].T, run(scenario)["I"][0].T) < 0.01


@pytest.mark.slow
@pytest.mark.newest
def test_early_extinction_has_the_chance_of_a_branching_process(cli):
    changes = {"days": 80, "sweep.values.beta": [0.4, 1.0], "replicates": 10_000}
    result = run(Scenario.load(oracles.EXAMPLES / "extinction.toml", changes), "out.zarr")
    found = analyse(result, kind="extinction")
    exact = np.array([0.5, 0.2])
    assert (abs(found["chance"] - exact) < 3.5 * np.sqrt(exact * (1 - exact) / 10_000)).all()
    width = 2 * 1.645 * np.sqrt(found["chance"] * (1 - found["chance"]) / 10_000)
    np.testing.assert_allclose(found["upper"] - found["lower"], width, rtol=1e-3)
    # A plot samples more runs than these.
    result = run(Scenario.load(oracles.EXAMPLES / "extinction.toml", changes | {"replicates": 400}))
    medians = analyse(result)["value"].sel(quantile=0.5)
    np.testing.assert_array_equal(medians[1], np.median(result["I"][400:], 0))
    np.testing.assert_array_equal(plot(result).axes[0].lines[1].get_ydata(), medians[1])
    for kind in ("bands", "extinction"):
        for out in ("found.csv", "found.png"):
            assert "0.4" in cli("analyse", "out.zarr", "--kind", kind, "-o", out).out


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"population": None, "initial": {}}, "needs a number of whole people"),
        ({"initial": {"I": 2.5}}, "initial.I is 2.5, but people are whole"),
        ({"precision": "float32"}, "needs float64"),
        ({"engine": "lattice", "model": "msir"}, r"flow \(birth\) → M: the lattice engine"),
        ({"engine": "network", "zones": {"population": {"a": 5}}}, r"cannot honour \[zones\]"),
        ({"engine": "lattice", "output": {"r0": True}}, "R0 assumes mixing"),
        ({"engine": "lattice", "initial": {"I": 0.1}}, "rounds to none"),
        ({"engine": "lattice", "population": None, "initial": {"I": 2.5}}, "counts whole sites"),
        (
            {"engine": "network", "population": None, "initial": {"I": 1001}},
            "more than the population",
        ),
        ({"engine": "network", "network": {"immune": 1.5}}, "must be from 0 to 1"),
    ],
)
def test_what_an_engine_cannot_honour_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        run(town(**keys))


def test_simulate_refuses_a_random_engine(x64):
    with pytest.raises(InputError, match="use run"):
        simulate(town())
