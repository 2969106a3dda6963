"""The stochastic engine's methods against closed forms. Bounds are four standard errors."""

import numpy as np
import pytest
from epibatch.engine import InputError, Model, Scenario, run


def counts(flows, method, initial, days, replicates=4000, **keys):
    model = Model(compartments=["Z", "A"], parameters={"k": 0.2}, flows=flows)
    keys |= {
        "initial": {"Z": 2, "A": initial},
        "stochastic": {"method": method},
        "output": {"final": ["A"]},
    }
    return run(
        Scenario(model=model, engine="stochastic", days=days, replicates=replicates, **keys)
    )["final_A"].values


def assert_moments(found, mean, variance):
    assert found.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / len(found)))
    squares = (found - mean) ** 2
    assert squares.mean() == pytest.approx(variance, abs=4 * squares.std() / np.sqrt(len(found)))


@pytest.mark.parametrize("method", ["exact", "auto"])
class TestClosedForms:
    def test_birth_and_death(self, method):
        found = counts([{"to": "A", "rate": "0.5 * A"}, {"from": "A", "rate": 0.3}], method, 10, 6)
        growth = np.exp(0.2 * 6)
        assert_moments(found, 10 * growth, 10 * 0.8 / 0.2 * growth * (growth - 1))

    def test_immigration_and_death(self, method):
        found = counts([{"to": "A", "rate": 12}, {"from": "A", "rate": 0.8}], method, 30, 2)
        left = np.exp(-1.6)
        assert_moments(found, 30 * left + 15 * (1 - left), (30 * left + 15) * (1 - left))

    @pytest.mark.parametrize(
        ("schedule", "hazard"),
        [
            ({"days": [1.3, 2.55], "values": [0.6, 0.05]}, 0.2 * 1.3 + 0.6 * 1.25 + 0.05 * 1.45),
            ("0.3 + 0.3 * sin(7 * t)", 1.2 + 0.3 * (1 - np.cos(28)) / 7),
        ],
    )
    def test_death_with_a_schedule(self, method, schedule, hazard):
        found = counts([{"from": "A", "rate": "k"}], method, 200, 4, schedules={"k": schedule})
        left = np.exp(-hazard)
        assert_moments(found, 200 * left, 200 * left * (1 - left))


@pytest.mark.parametrize(
    ("model", "r0", "gamma"),
    [
        ("sir", 0.9, 1.0),
        *(
            pytest.param(*x, marks=pytest.mark.slow)
            for x in [("sir", 0.98, 0.5), ("sir", 0.5, 0.1), ("seir", 0.95, 1.0)]
        ),
    ],
)
def test_a_subcritical_outbreak_has_the_size_of_a_branching_process(model, r0, gamma):
    parameters = {"beta": r0 * gamma, "gamma": gamma} | ({"alpha": 1.0} if model == "seir" else {})
    keys = {
        "population": 10**12,
        "initial": {"I": 5000},
        "replicates": 256,
        "output": {"final": ["R"]},
    }
    days = round(16 / (gamma * (1 - r0)))
    found = run(
        Scenario(model=model, engine="stochastic", days=days, parameters=parameters, **keys)
    )
    assert found["final_R"].mean() == pytest.approx(5000 / (1 - r0), rel=0.02)


def test_the_exact_method_over_ages_has_the_mean_of_the_ode():
    ages = {"population": {"young": 3000, "old": 6000}, "contacts": [[2, 1], [0.5, 1]]}
    scenario = Scenario(
        model="sir", days=12, ages=ages, initial={"I": {"young": 300}}, output={"final": ["I"]}
    )
    found = run(
        scenario.replace({"engine": "stochastic", "stochastic.method": "exact", "replicates": 64})
    )
    np.testing.assert_allclose(found["final_I"].mean("run"), run(scenario)["final_I"][0], rtol=0.02)


@pytest.mark.parametrize(
    "keys",
    [
        {"engine": "stochastic"},
        {"engine": "stochastic", "stochastic": {"steps_per_day": 10}},
        {"engine": "stochastic", "stochastic": {"method": "exact"}},
        {"engine": "lattice"},
        {"engine": "network", "network": {"contact": "share", "fresh": True}},
        pytest.param(
            {"engine": "network", "network": {"contact": "share", "dynamics": "stepped"}},
            marks=pytest.mark.slow,
        ),
    ],
    ids=str,
)
def test_common_random_numbers_leave_the_difference_to_the_policy(keys):
    keys = keys | {
        "population": 900,
        "initial": {"I": 20},
        "replicates": 100,
        "output": {"final": ["R"]},
    }
    sweep = {"values": {"beta": [0.3, 0.303]}}
    scenario = Scenario(model="sir", days=150, parameters={"gamma": 0.15}, sweep=sweep, **keys)
    for common, (low, high) in ((True, (0.7, 1)), (False, (-0.4, 0.4))):
        sizes = run(scenario.replace({"common_random_numbers": common}))["final_R"].values
        assert low < np.corrcoef(sizes.reshape(2, -1))[0, 1] < high


def test_the_exact_method_refuses_what_it_cannot_do():
    usual = {"model": "sir", "engine": "stochastic", "days": 3}
    with pytest.raises(InputError, match="100,000,000 people at most"):
        run(Scenario(**usual, population=10**9, stochastic={"method": "exact"}))
    with pytest.raises(InputError, match="takes no steps"):
        Scenario(**usual, stochastic={"method": "exact", "steps_per_day": 4})
