"""The analyses of case series that need no model."""

import numpy as np
import pandas as pd
import pytest
from decay import table
from epibatch.analysis import analyse
from epibatch.engine import InputError
from scipy.integrate import odeint

NEW = {"counts": "new"}


def new_cases(write, counts):
    return write("cases.csv", table(np.arange(len(counts)), n=counts))


@pytest.mark.parametrize(
    ("country", "first", "expected"),
    [
        ("Korea, South", "2020-02-20", (1.307, -0.451, 0.961)),
        ("Iran", "2020-02-22", (1.450, -0.531, 0.991)),
    ],
)
def test_the_autoregressions_of_the_paper(reference_data, country, first, expected):
    settings = {"where": {"Country/Region": country}, "from": first, "to": "2020-04-15", "order": 2}
    found = analyse(reference_data / "jhu_confirmed_global.csv", settings=settings)
    assert [*found["coefficient"].values[1:3], found["r2"].item()] == pytest.approx(
        expected, abs=6e-4
    )
    assert found.sizes["forecast_date"] == 10
    assert str(found["forecast_date"].values[0]).startswith("2020-04-16")
    assert found["cross_correlation"].idxmax() == 0


def test_the_filter_alone_gives_white_noise_an_order(write):
    path = new_cases(write, np.random.default_rng(0).lognormal(9, 0.05, 20_000))
    smoothed = analyse(path, kind="pacf", settings=NEW)
    np.testing.assert_allclose(smoothed["pacf"][:2], [0.65, -0.46], atol=0.02)
    assert "inflates the order" in smoothed.attrs["warnings"]
    assert abs(analyse(path, kind="pacf", settings=NEW | {"smooth": False})["pacf"]).max() < 0.03


def test_an_autoregression_is_recovered_with_its_order(write):
    logs, rng = [8.0, 8.0], np.random.default_rng(1)
    for _ in range(3000):
        logs.append(1.6 + 1.3 * logs[-1] - 0.5 * logs[-2] + rng.normal(0, 0.05))
    found = analyse(new_cases(write, np.exp(logs)), settings=NEW | {"smooth": False})
    np.testing.assert_allclose(found["coefficient"][1:], [1.3, -0.5, 0], atol=0.04)
    r2 = found["r2"].item()
    assert found["f"].item() == pytest.approx(r2 / 3 / ((1 - r2) / (3000 - 4)))
    tomorrow = np.exp(1.6 + 1.3 * logs[-1] - 0.5 * logs[-2] + 0.05 * np.array([-1.645, 0, 1.645]))
    np.testing.assert_allclose(found["forecast"][:, 0], tomorrow, rtol=0.015)


def test_the_critical_count_lies_between_two_states(write):
    rng = np.random.default_rng(0)
    logs = np.log(30) + np.r_[rng.normal(-1.5, 0.55, 400), rng.normal(1.5, 0.55, 400)].clip(
        -2.4, 2.4
    )
    found = analyse(new_cases(write, np.expm1(logs)), kind="critical_count", settings=NEW)
    assert found["lower"] < 29 < found["upper"] < 2 * found["lower"]


def test_the_spread_law_is_recovered(write):
    # So that w² = 1 − t / 40.
    onsets = np.ceil(40 * (1 - ((np.arange(500) + 0.5) / 500) ** 2))
    write(
        "cases.csv",
        table(np.arange(45), **{f"z{i}": 1 * (np.arange(45) >= x) for i, x in enumerate(onsets)}),
    )
    found = analyse("cases.csv", kind="spread", settings={"zone": "columns"})
    assert (found["rate"].item(), found.attrs["t_c"]) == (
        pytest.approx(1 / 40, rel=0.005),
        "2021-02-10",
    )


def test_the_spread_over_the_states_equals_a_plain_count(reference_data):
    path = reference_data / "us_states_cases.csv"
    onsets = (
        pd.read_csv(path, parse_dates=["date"]).query("cases > 0").groupby("state")["date"].min()
    )
    found = analyse(path, kind="spread", show="cases", settings={"zone": "state"})
    expected = [(onsets > day).mean() ** 2 for day in found["date"].values]
    np.testing.assert_allclose(found["w_squared"], expected, atol=1e-12)


def test_both_growth_curves_are_recovered(write):
    days = np.arange(60)
    path = new_cases(write, 500 * np.exp(-(((days - 35) / 12) ** 2)))
    np.testing.assert_allclose(
        analyse(path, kind="gaussian", settings=NEW)["coefficient"], [500, 35, 12]
    )
    total = odeint(lambda c, t: 0.8 * c**0.7, 20, days, rtol=1e-11)[:, 0]
    found = analyse(new_cases(write, np.diff(total)), kind="generalised_growth", settings=NEW)
    np.testing.assert_allclose(found["coefficient"], [0.8, 0.7, 20], rtol=1e-4)


@pytest.mark.parametrize(
    "kind", ["autoregression", "pacf", "critical_count", "gaussian", "generalised_growth"]
)
def test_each_is_reported_and_written(cli, write, tmp_path, kind):
    path = new_cases(write, np.random.default_rng(0).poisson(1.2 ** np.arange(40)).cumsum())
    for out in ("found.csv", "found.svg"):
        assert cli("analyse", path, "--kind", kind, "-o", out).code == 0
    written = pd.read_csv(tmp_path / "found.csv").select_dtypes("number")
    result = analyse(path, kind=kind)
    columns = set(written) & set(result.data_vars)
    assert columns
    for name in columns:
        np.testing.assert_allclose(written[name], np.resize(result[name], len(written)))
    assert "line2d" in (tmp_path / "found.svg").read_text()


@pytest.mark.parametrize(
    ("counts", "settings", "message"),
    [
        (np.zeros(30), {}, "there are no cases"),
        (np.arange(5) ** 2, {}, "needs ten days"),
        (np.arange(30), {"from": "2022-01-01"}, "the data run from 2021-01-01 to 2021-01-30"),
        (np.arange(30) % 7, {}, 'set counts = "new" or "level"'),
    ],
)
def test_unfit_data_are_named(write, counts, settings, message):
    with pytest.raises(InputError, match=message):
        analyse(new_cases(write, counts), settings=settings)
