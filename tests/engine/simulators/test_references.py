"""The papers' well-mixed models, against numbers that were recomputed independently."""

import numpy as np
import oracles
import pandas as pd
import pytest
from epibatch.engine import Scenario, run
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

LVIV = 718_186


@pytest.mark.parametrize(
    ("beta", "alpha", "omega", "days", "heights"),
    [
        (0.3, 0.1, 0, (85.80, 96.36), (0.1128, 0.1236)),
        (0.5, 0.1, 0, (37.30, 45.78), (0.2928, 0.2360)),
        (0.4, 0.1, 0.002, (54.68, 64.18), (0.1717, 0.1646)),
    ],
)
def test_first_peak_of_seirs2(beta, alpha, omega, days, heights):
    parameters = {"beta": beta, "alpha": alpha, "omega": omega}
    output = {"series": ["E", "I"], "peak": ["E", "I"]}
    keys = {"parameters": parameters, "initial": {"E": 1e-5}, "output": output}
    result = run(Scenario(model="seirs2", days=150, **keys)).isel(run=0)
    fine = np.linspace(0, 150, 150_001)
    for name, day, height in zip("EI", days, heights, strict=True):
        curve = CubicSpline(result["time"], result[name])(fine)
        assert fine[curve.argmax()] == pytest.approx(day, abs=0.01)
        assert curve.max() == pytest.approx(height, abs=6e-5)
        assert result[f"peak_day_{name}"] == round(day)
        assert result[f"peak_{name}"] == result[name].max()


@pytest.mark.parametrize(("rate", "critical"), [(0.2, 0.15628), (1.0, 0.55419)])
def test_seirs1_stops_growing_at_the_critical_beta(rate, critical):
    def growth(beta):
        parameters = {"beta": beta, "alpha": rate, "delta": rate}
        keys = {"parameters": parameters, "initial": {"E": 1e-12}, "output": {"series": ["E"]}}
        E = run(Scenario(model="seirs1", days=100, **keys))["E"].values[0]
        return np.log(E[100] / E[60])

    assert brentq(growth, critical / 2, critical * 1.1, xtol=1e-7) == pytest.approx(
        critical, abs=6e-6
    )


def test_seirs2_grows_only_above_its_threshold_with_vaccination():
    gamma, phi, alpha, omega = 1 / 14, 1 / 120, 0.1, 0.004
    critical = (gamma + alpha) * (phi + omega) / phi
    scenario = Scenario(
        model="seirs2",
        days=400,
        parameters={"alpha": alpha, "omega": omega},
        initial={"E": 1e-9, "R": omega / (phi + omega)},
        sweep={"values": {"beta": [0.999 * critical, 1.001 * critical]}},
        output={"final": ["E"]},
    )
    below, above = run(scenario)["final_E"].values
    assert below < 1e-9 < above


def test_table_4_1_gives_a_small_early_peak():
    result = run(Scenario(model="seihurdp", days=120, population=LVIV)).isel(run=0)
    assert result["U"].argmax("time") == 19
    assert result["U"].max() == pytest.approx(4000, rel=0.01)
    np.testing.assert_allclose(sum(result[name] for name in "SEHUDP"), LVIV, rtol=1e-13)


def test_table_4_1_has_a_reproduction_number_of_0_90():
    scenario = Scenario(model="seihurdp", days=4000, initial={"E": 1e-9}, output={"final": ["R"]})
    # Below the threshold, one case leads to 1 / (1 - R0) in all.
    cases = run(scenario)["final_R"].item() / 1e-9
    assert 1 - 1 / cases == pytest.approx(0.90, abs=0.001)


def test_table_4_1_does_not_fit_lviv(reference_data):
    cases = pd.read_csv(reference_data / "lviv_city.csv", index_col="date", parse_dates=True)
    active = cases.loc["2021-02-15":"2021-06-15", "active"]
    days = (active.index - pd.Timestamp("2021-02-15")).days
    U = run(Scenario(model="seihurdp", days=120, population=LVIV))["U"].values[0, days]
    assert (len(active), active.max(), days[active.argmax()]) == (62, 16_592, 64)
    assert 1 - np.mean((U - active) ** 2) / np.var(active) == pytest.approx(-0.86, abs=0.005)


def test_only_the_product_of_beta_and_w_h_matters_and_mu_not_at_all():
    base = Scenario(model="seihurdp", days=120, population=LVIV)
    other = base.replace({"beta": 0.25, "w_H": 0.25, "mu": 0.3})
    np.testing.assert_allclose(run(other)["U"], run(base)["U"], rtol=1e-12)


@pytest.mark.parametrize(
    ("model", "field", "parameters"),
    [
        ("seirs1", oracles.seirs1, {"beta": 0.4, "alpha": 0.15, "delta": 0.3}),
        ("seirs2", oracles.seirs2, {"beta": 0.45, "alpha": 0.12, "omega": 0.003}),
        ("seihurdp", oracles.seihurdp, {"beta": 0.5, "delta": 0.1}),
    ],
)
def test_model_files_match_the_papers_equations(model, field, parameters):
    result = run(Scenario(model=model, days=150, parameters=parameters, initial={"E": 1e-4}))
    exact = oracles.integrate(field(**parameters), [1 - 1e-4, 1e-4, 0, 0], 150)
    assert oracles.error([result[name][0] for name in "SEIR"], exact) < 1e-4


@pytest.mark.parametrize(("model", "seeded"), [("sir", "I"), ("seir", "E")])
def test_final_size_relation(model, seeded):
    keys = {"parameters": {"beta": 0.3, "gamma": 0.15}, "initial": {seeded: 1e-7}}
    found = run(Scenario(model=model, days=900, output={"final": ["R"]}, **keys))["final_R"].item()
    assert found == pytest.approx(brentq(lambda r: 1 - np.exp(-2 * r) - r, 0.1, 1), abs=1e-5)
