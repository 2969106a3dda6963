"""Daily steps and conflict migration, against the figures of Salo 2021."""

import numpy as np
import oracles
import pytest
from epibatch.engine import InputError, Scenario, run

WITHOUT_MIGRATION = 284_353_060


def test_sir_peaks_on_day_52_and_equals_a_plain_loop():
    result = run(
        Scenario(model="sir", engine="discrete", days=150, population=1000, initial={"I": 1})
    )
    S, I, exact = 999.0, 1.0, [1.0]
    for _ in range(150):
        S, I = S - 0.218 * S * I / 1000, I + 0.218 * S * I / 1000 - 0.05 * I
        exact.append(I)
    np.testing.assert_allclose(result["I"][0], exact, rtol=1e-12)
    assert result["I"][0].argmax("time") == 52


def test_the_eleven_compartments():
    scenario = Scenario.load(
        oracles.EXAMPLES / "salo.toml", {"output": {"peak": ["active"], "final": ["D"]}}
    )
    result = run(scenario).isel(run=0)
    assert (round(result["peak_active"].item()), result["peak_day_active"]) == (52_993_337, 193)
    assert round(result["final_D"].item()) == 284_353_057
    for initial, day in (({"E": 100, "Is": 8, "Iw": 8, "Q": 8}, 176), ({"Iw": 1}, 230)):
        assert run(scenario.replace({"initial": initial}))["peak_day_active"] == day


def case(number, changes=()):
    return Scenario.load(oracles.EXAMPLES / f"migration_{number}.toml", dict(changes))


@pytest.mark.parametrize(
    ("number", "change"),
    [(1, 0), (2, 51_603_004), (3, 2_269_030), (4, -1_574_444), (5, -77_196_515)],
)
def test_migration_changes_the_deaths(number, change):
    last = run(case(number)).isel(run=0, time=-1)
    assert last["D"].sum() == pytest.approx(WITHOUT_MIGRATION + change, abs=100)
    assert last["N"].sum() == pytest.approx(1.4e9, abs=0.01)
    if number == 5:
        assert last["N"][3] / 1.4e9 == pytest.approx(0.935, abs=5e-4)


def test_coefficients_can_be_swept():
    sweep = {"values": {"migration.healthy.drawn_to.recovered": [0.3, 1]}}
    deaths = run(case(2, {"sweep": sweep}))["D"][:, -1].sum("zone").values
    assert deaths[1] == pytest.approx(WITHOUT_MIGRATION + 51_603_004, abs=100)
    assert abs(deaths[1] - deaths[0]) > 1e5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"migration.ill.drawn_to.D": -0.8},
            "migration.ill: the absolute values .* add up to 1.05",
        ),
        ({"sweep.values": {"migration.healthy.drawn_to.I": [0, 0.1]}}, "migration.healthy: .* 1.1"),
        ({"migration.ill.who": ["I", "S"]}, "S is listed twice"),
        ({"migration.ill.drawn_to": {"Z": 0.1}}, "unknown name 'Z'"),
        ({"engine": "ode"}, 'engine = "discrete"'),
        ({"epsilon": 0.7}, "the rates out of I add up to 1.14 a day"),
    ],
)
def test_a_mistake_names_its_row(changes, message):
    with pytest.raises(InputError, match=message):
        run(case(2, changes))


def test_a_step_that_overdraws_a_compartment_fails_the_run():
    sweep = {"values": {"beta": [0.5, 4]}}
    result = run(Scenario(model="sir", engine="discrete", days=12, sweep=sweep))
    assert result["status"].values.tolist() == [1, 5]
