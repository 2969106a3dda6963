"""R0, equilibria and the rest of `analyse`, against closed forms."""

import numpy as np
import oracles
import pandas as pd
import pytest
from epibatch.analysis import analyse, plot
from epibatch.analysis.scenarios import first_peak
from epibatch.engine import InputError, Model, Scenario, run
from matplotlib.text import Text

CLOSED_FORMS = {
    "seirs1": lambda beta, gamma, alpha, delta: (
        beta * (gamma + alpha + delta) / ((gamma + alpha) * (gamma + delta))
    ),
    "seirs2": lambda beta, gamma, alpha, phi, omega: beta * phi / ((gamma + alpha) * (phi + omega)),
    "seihurdp": lambda beta, gamma, alpha, delta, w_H: beta * w_H * (1 - delta) / gamma,
    "msir": lambda beta, gamma, mu, q, phi: beta / (gamma + mu) * (1 - q * mu / (phi + mu)),
    "resistant": lambda gamma, beta, d: (
        (gamma * 6e-4 + beta * 4e-4) / (m := d + 9.6e-4) / (m + 0.15 - 0.0025 / (m + 0.05))
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_r0_of_each_run_equals_the_closed_form(name):
    form, rng = CLOSED_FORMS[name], np.random.default_rng(4)
    keys = form.__code__.co_varnames[: form.__code__.co_argcount]
    values = {key: 10 ** rng.uniform(-4, -0.1, 3) for key in keys}
    result = run(Scenario(model=name, days=1, sweep={"values": values}, output={"r0": True}))
    np.testing.assert_allclose(result["R0"], form(*(result[key] for key in keys)), rtol=1e-8)


@pytest.mark.slow
def test_seirs2_thresholds_sensitivities_and_endemic_state():
    beta, alpha, gamma, phi, omega = 0.47, 0.13, 1 / 14, 1 / 120, 0.003
    scenario = Scenario(model="seirs2", parameters={"beta": beta, "alpha": alpha, "omega": omega})
    found = analyse(scenario, critical=["beta", "alpha", "omega"])
    critical = [
        (gamma + alpha) * (phi + omega) / phi,
        beta * phi / (phi + omega) - gamma,
        beta * phi / (gamma + alpha) - phi,
    ]
    np.testing.assert_allclose(found["critical"], critical, rtol=1e-8)
    relative = (found["derivative"] / found["R0"]).sel(parameter=["beta", "alpha", "omega"])
    np.testing.assert_allclose(
        relative, [1 / beta, -1 / (gamma + alpha), -1 / (phi + omega)], rtol=1e-7
    )

    free, S = phi / (phi + omega), (gamma + alpha) / beta
    E = gamma * phi / ((gamma + alpha) * (gamma + phi)) * (1 - S / free)
    R = gamma / (gamma + phi) * (1 - (1 - omega / gamma) * S)
    np.testing.assert_allclose(
        found["state"], [[free, 0, 0, 1 - free], [S, E, alpha / gamma * E, R]], rtol=1e-8
    )
    assert found["stability"].values.tolist() == ["unstable", "stable"]
    assert found["growth_rate"][0] == pytest.approx(beta * free - gamma - alpha)

    below = analyse(scenario.replace({"beta": 0.9 * critical[0]}))
    assert below["stability"].values.tolist() == ["stable"]


def test_an_unstable_endemic_state_is_found_too():
    """Treatment that saturates gives two endemic states below R0 = 1."""
    flows = [
        {"from": "S", "to": "I", "rate": 0.3, "contact": "I"},
        {"from": "I", "to": "S", "rate": "0.1 + 0.4 / (1 + 40 * I)"},
    ]
    found = analyse(Model(compartments=["S", "I"], flows=flows))
    assert found["R0"] == pytest.approx(0.6)
    found = found.sortby(found["state"][:, 1])
    np.testing.assert_allclose(
        found["state"][:, 1], [0, *sorted(np.roots([-12, 7.7, -0.2]))], rtol=1e-8
    )
    assert found["stability"].values.tolist() == ["stable", "unstable", "stable"]


@pytest.mark.parametrize(("rate", "critical"), [(0.2, 0.15628), (1, 0.55419)])
def test_the_critical_beta_of_seirs1(cli, rate, critical):
    outcome = cli(
        "analyse",
        "seirs1",
        "--set",
        f"alpha={rate}",
        "--set",
        f"delta={rate}",
        "--critical",
        "beta",
        "-o",
        "r0.csv",
    )
    assert "R0 = 1 at beta" in outcome.out
    assert pd.read_csv("r0.csv", index_col=0)["critical"]["beta"] == pytest.approx(
        critical, abs=6e-6
    )


def test_r0_over_zones_ages_and_stages(write):
    write("trips.csv", "o,d,n\na,b,300\nb,a,100")
    contacts, beta = np.array([[3.0, 1.0], [0.5, 2.0]]), np.array([0.05, 0.1])
    scenario = Scenario(
        model="seir",
        zones={"population": {"a": 1000, "b": 4000}, "mobility": "trips.csv"},
        ages={"population": {"young": 1, "old": 2}, "contacts": contacts},
        parameters={"beta": {"a": 0.05, "b": 0.1}, "gamma": 0.2},
        stages={"E": 2, "I": 3},
    )
    found = analyse(scenario, critical=["beta"])
    T, people = np.array([[0.7, 0.3], [0.025, 0.975]]), np.array([1000, 4000])
    zones = (beta * people)[:, None] * (T / (T.T @ people) @ T.T)
    exact = np.linalg.eigvals(np.kron(zones, contacts)).real.max() / 0.2
    assert found["R0"] == pytest.approx(exact, rel=1e-10)
    assert found["critical"].item() == pytest.approx(1 / exact, rel=1e-9)
    assert found["elasticity"].sel(parameter="gamma") == pytest.approx(-1)


def test_rt_follows_the_susceptibles_and_the_measures():
    trigger = {"watch": "I", "on": 0.1, "off": 0.02, "factors": {"beta": 0.2}}
    scenario = Scenario(
        model="sir", days=100, triggers={"q": trigger}, schedules={"gamma": "gamma + t / 3000"}
    )
    found, result = analyse(scenario, kind="rt"), run(scenario).isel(run=0)
    days = np.arange(101)
    under = (days >= result["on_day_q"][0].item()) & (days < result["off_day_q"][0].item())
    assert 10 < under.sum() < 100
    exact = 0.218 * np.where(under, 0.2, 1) * result["S"] / (0.05 + days / 3000)
    np.testing.assert_allclose(found["Rt"], exact, rtol=1e-6)
    np.testing.assert_array_equal(plot(found).axes[0].lines[1].get_ydata(), found["Rt"])


@pytest.mark.slow
def test_where_r0_has_no_ordinary_value():
    assert analyse("si")["R0"] == np.inf
    with pytest.raises(InputError, match="no disease-free steady state"):
        analyse(Scenario(model="comorbidity", parameters={"theta": 0.1}))
    with pytest.raises(InputError, match="no infection"):
        analyse(Model(compartments=["A", "B"], flows=[{"from": "A", "to": "B", "rate": 1}]))
    flows = [*Model.load("sir").spec.document()["flows"], {"to": "S", "rate": "b * N"}]
    model = Model(
        compartments=["S", "I", "R"], parameters={"beta": 0.2, "gamma": 0.1, "b": 0}, flows=flows
    )
    output = {"r0": True, "final": ["S"]}
    result = run(Scenario(model=model, days=5, output=output, sweep={"values": {"b": [0, 0.01]}}))
    assert result["status"].values.tolist() == [1, 7]
    assert result["R0"][0] == pytest.approx(2)


def test_the_first_peak_formulas_and_their_error():
    estimated = first_peak.estimates(0.3, 0.1, 0, 1e-5)
    assert list(estimated.values()) == pytest.approx([86.00, 97.01, 0.1089, 0.1204], rel=5e-4)
    sweep = {"values": {"beta": [0.15, 0.3, 0.4], "alpha": [0.05, 0.1]}}
    found = analyse(
        Scenario(model="seirs2", parameters={"omega": 0.002}, sweep=sweep), kind="first_peak"
    )
    point = found.sel(beta=0.4, alpha=0.1)
    computed = [point[f"engine_{name}"].item() for name in first_peak.QUANTITIES]
    assert computed == pytest.approx([54.68, 64.18, 0.1717, 0.1646], rel=5e-4)
    errors = np.abs([point[f"error_{name}"] for name in first_peak.QUANTITIES])
    assert (errors < [0.08, 0.08, 0.23, 0.23]).all()
    assert np.isnan(found["error_day_E"].sel(beta=0.15, alpha=0.1))
    assert len(plot(found).axes) == 5


@pytest.fixture
def shifted(write):
    """Zones with the same wave 7 days apart, and one with nobody."""
    write("zones.csv", "zone,population,x,y\n=Схід,1000,0,0\n$a$,5000,1,0\n_порожньо,0,0,1")
    growth = 0.218 - 0.05
    seeds = {"I": {"=Схід": 1e-3 * np.exp(-7 * growth), "$a$": 5e-3}}
    return run(
        Scenario(model="sir", days=300, zones={"table": "zones.csv"}, initial=seeds), "z.zarr"
    )


def test_peaks_correlation_and_lag_between_zones(shifted, cli):
    found = analyse(shifted)
    assert found.attrs["reference"] == "$a$"
    np.testing.assert_array_equal(found["delay"], [7, 0, np.nan])
    np.testing.assert_array_equal(found["lag"][:2, :2], [[0, 7], [-7, 0]])
    assert found["correlation"][0, 1] == pytest.approx(np.corrcoef(shifted["I"][0, :, :2].T)[0, 1])
    assert found["peak_share"][0] == pytest.approx(1 - (1 + np.log(4.36)) / 4.36, rel=1e-3)
    assert cli("analyse", "z.zarr", "-o", "zones.csv").code == 0
    assert "'=Схід" in pd.read_csv("zones.csv")["zone"].tolist()


@pytest.mark.parametrize("kind", ["overview", "maps", "peaks", "lags", "loops"])
def test_zone_plots_show_names_as_text(shifted, kind):
    texts = plot(shifted, "out.png", kind=kind).findobj(Text)
    named = [text for text in texts if "$a$" in text.get_text()]
    assert named
    assert not any(text.get_parse_math() for text in named)


def test_a_map_colours_each_outline_by_its_own_zone():
    result = run(Scenario.load(oracles.EXAMPLES / "city_seeded.toml"))
    figure = plot(result, kind="maps")
    assert "Synthetic" in figure.get_suptitle()
    assert "not measured" in figure.get_suptitle()
    axes = figure.axes[3]
    day, drawn = int(axes.get_title().split()[1]), axes.collections[0]
    centres = np.stack([result["zone_x"], result["zone_y"]], 1)
    zones = [np.flatnonzero(path.contains_points(centres)).item() for path in drawn.get_paths()]
    assert sorted(zones) == list(range(len(centres)))
    shares = 100 * result["I"][0, day] / result["residents"]
    np.testing.assert_allclose(drawn.get_array(), shares[zones])
