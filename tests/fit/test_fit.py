"""Calibration."""

import json

import numpy as np
import oracles
import pandas as pd
import pytest
import xarray as xr
from decay import DAYS, FREE, curve, decay, table
from epibatch.analysis import plot
from epibatch.engine import InputError, Scenario, open_results, run
from epibatch.engine.common import hardware
from epibatch.fit import calibrate
from epibatch.fit.calibration import check_fit
from epibatch.fit.methods import descent, laplace
from scipy import optimize, stats
from scipy.optimize import curve_fit
from scipy.stats import t as student

from reproduction.lviv import lag_one_correlation

NOISY = curve(0.12, 800) + np.random.default_rng(1).normal(0, 4, len(DAYS))
COUNTS = np.random.default_rng(2).negative_binomial(8, 8 / (8 + curve(0.12, 800)))


def lowest(function, start):
    options = {"xatol": 1e-9, "fatol": 1e-11, "maxfev": 5000}
    return optimize.minimize(function, start, method="Nelder-Mead", options=options).x


def test_lviv_reaches_the_reference_optimum(reference_data, cli):
    outcome = cli("fit", oracles.EXAMPLES / "lviv.toml", "-o", "lviv.zarr")
    assert outcome.code == 0
    assert "RMSE 1,612, R² 0.8991 on 62 dates" in outcome.out
    assert "initial.E ends on its lower bound" in outcome.err
    result = xr.open_zarr("lviv.zarr", consolidated=False)
    beta, delta, E, I = result["estimate"].values
    assert (beta, delta, I / 718_186) == pytest.approx((0.476, 0.0854, 0.0290), rel=0.002)
    assert E == 0
    assert result["fitted_U"].dims == result["observed_U"].dims == ("date",)
    assert result["published_U"].attrs["r2"] == pytest.approx(-0.86, abs=0.005)
    legend = plot("lviv.zarr").axes[0].get_legend()
    assert any("Table 4.1" in text.get_text() for text in legend.get_texts())


def test_estimates_and_intervals_equal_scipys(write):
    write("cases.csv", table(a=NOISY))
    result = calibrate(decay(FREE), "fit.zarr")
    best, covariance = curve_fit(lambda t, k, a: a * np.exp(-k * t), DAYS, NOISY, (0.1, 700))
    half = student.ppf(0.95, len(DAYS) - 2) * np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(result["estimate"], best, rtol=1e-4)
    np.testing.assert_allclose(result["upper"] - result["estimate"], half, rtol=1e-3)
    assert json.loads(result.attrs["warnings"]) == []
    xr.testing.assert_allclose(open_results("fit.zarr"), result)

    write("cases.csv", table(a=NOISY + 1))
    with pytest.raises(InputError, match="other input files"):
        calibrate(decay(FREE), "fit.zarr")


def test_a_bound_that_binds_is_named(write):
    write("cases.csv", table(a=800 * np.exp(-0.12 * DAYS)))
    result = calibrate(decay(FREE | {"k": {"min": 0.001, "max": 0.1}}))
    assert result["estimate"].sel(parameter="k") == 0.1
    assert "k ends on its upper bound, 0.1." in json.loads(result.attrs["warnings"])


@pytest.mark.slow
@pytest.mark.newest
def test_a_product_gets_no_interval_for_its_factors(write):
    write("cases.csv", table(a=800 * np.exp(-0.12 * DAYS) + (-1) ** DAYS))
    result = calibrate(decay({"k": {"min": 0.01, "max": 1}, "c": {"min": 0.1, "max": 3}}))
    assert result["estimate"].prod() == pytest.approx(0.12, rel=0.01)
    assert result["lower"].isnull().all()
    assert "do not determine k, c: only their product, k × c = 0.12" in result.attrs["warnings"]


def test_fast_dynamics_are_refitted_with_shorter_steps(write):
    write("cases.csv", table(a=800 * np.exp(-1.7 * DAYS)))
    assert calibrate(decay(FREE))["estimate"].values == pytest.approx([1.7, 800], rel=2e-4)


def test_series_with_gaps_count_by_their_r_squared(write):
    a, b = curve(0.2, 700), 5000 - curve(0.25, 700)
    a[[2, 5]], b[8:] = np.nan, np.nan
    write("cases.csv", table(a=a, b=b))

    def loss(x):
        A = curve(*x)
        return np.nanmean((A - a) ** 2) / np.nanvar(a) + np.nanmean(
            (5000 - A - b) ** 2
        ) / np.nanvar(b)

    found = calibrate(decay(FREE, {"A": "a", "B": "b"}))["estimate"]
    np.testing.assert_allclose(found, lowest(loss, [0.2, 700]), rtol=1e-4)


def test_one_start_that_overflows_spoils_no_other(write):
    write("cases.csv", table(a=curve(0.12, 800)))
    posterior = check_fit(decay(FREE | {"k": {"min": 0, "max": 1e7}})).posterior
    starts = np.array([[0.05, 500], [9e6, 500], [0.3, 900]])
    with hardware.computing("float64"):
        found = descent.minimise(posterior.with_substeps(4), starts)
    np.testing.assert_allclose(found.values[::2], [[0.12, 800]] * 2, rtol=1e-4)
    assert np.isinf(found.objective[1])


def test_an_optimiser_that_stops_early_says_so(write):
    write("cases.csv", table(a=NOISY))
    warnings = calibrate(decay(max_steps=2)).attrs["warnings"]
    assert "had not converged" in warnings
    assert "Only one start reached this optimum" in warnings


def test_the_poisson_loss_and_a_prior_equal_scipys(write):
    write("cases.csv", table(a=COUNTS))

    def loss(x):
        prior = stats.norm.logpdf(np.log(x[0]), np.log(0.2), np.log(1.05))
        return -stats.poisson.logpmf(COUNTS, curve(*x)).sum() - prior

    free = FREE | {"k": FREE["k"] | {"prior": {"median": 0.2, "factor": 1.05}}}
    result = calibrate(decay(free, loss="poisson"))
    np.testing.assert_allclose(result["estimate"], lowest(loss, [0.1, 700]), rtol=1e-4)
    assert "times as much as Poisson counts" in result.attrs["warnings"]


def test_the_negative_binomial_loss_and_its_dispersion_equal_scipys(write):
    write("cases.csv", table(a=COUNTS))

    def loss(x):
        return -stats.nbinom.logpmf(COUNTS, x[2], x[2] / (x[2] + curve(*x[:2]))).sum()

    result = calibrate(decay(loss="negative_binomial"))
    found = [*result["estimate"].values, float(result["dispersion_A"])]
    np.testing.assert_allclose(found, lowest(loss, [0.1, 700, 5]), rtol=3e-3)


def test_the_ends_of_a_profile_lie_where_the_deviance_says(write):
    write("cases.csv", table(a=COUNTS // 40))
    result = calibrate(decay(loss="poisson", intervals="profile"))

    def profile(k):
        # For a given k, the likeliest start makes the totals equal.
        mean = curve(k, 1) * (COUNTS // 40).sum() / curve(k, 1).sum()
        return stats.poisson.logpmf(COUNTS // 40, mean).sum()

    best, *ends = (profile(float(result[name][0])) for name in ("estimate", "lower", "upper"))
    np.testing.assert_allclose(2 * (best - np.array(ends)), stats.chi2.ppf(0.9, 1), rtol=0.015)


@pytest.mark.parametrize("kind", ["cumulative", "increments", "new"])
def test_counts_are_compared_over_their_irregular_intervals(write, kind):
    # The total had reached 40 before day 0, and one report is missing.
    total = 40 + 800 - curve(0.12, 800)
    data = np.diff(total, prepend=3) if kind == "new" else total
    write("cases.csv", table(n=np.where(DAYS == 9, np.nan, data)))
    result = calibrate(decay(observe={"total_loss": {"column": "n", "kind": kind}}))
    np.testing.assert_allclose(result["estimate"], [0.12, 800], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.newest
def test_knots_follow_a_rate_that_changes_and_feed_a_sweep(write):
    days = np.arange(31)
    rate = 0.05 * 2 ** (days / 15)
    observed = 800 * np.exp(-(rate - 0.05) * 15 / np.log(2))
    write("cases.csv", table(days, a=observed * np.random.default_rng(0).normal(1, 1e-3, 31)))
    scenario = decay({"k": {"min": 0.001, "max": 2, "every": 15}})
    result = calibrate(scenario, "fit.zarr")
    np.testing.assert_allclose(result["estimate"], [0.05, 0.1, 0.2], rtol=0.01)

    stiff = calibrate(scenario.replace({"fit.free.k.drift": 1e-5}))["estimate"].values
    assert np.ptp(stiff) < 1e-3 * stiff[0]

    sweep = {"fit": "fit.zarr", "draws": 50, "values": {"c": [1, 2]}}
    swept = run(scenario.replace({"fit": None, "days": 30, "sweep": sweep}))
    usual, doubled = (swept["A"].values[side::2] for side in (0, 1))
    np.testing.assert_allclose(usual.mean(0), observed, rtol=0.01)
    np.testing.assert_allclose(doubled / 800, (usual / 800) ** 2, atol=1e-4)
    assert usual[:, -1].std() > 0
    assert str(swept["date"].values[0]).startswith("2021-01-01")


@pytest.mark.slow
@pytest.mark.newest
def test_zones_have_shared_and_own_parameters(write):
    north, south = curve(0.1, 300), curve(0.3, 200)
    write("cases.csv", table(south=south, north=north))
    free = {"k": FREE["k"] | {"by": "zone"}, "initial.A": FREE["initial.A"]}
    zones = {"population": {"north": 3000, "south": 2000}}
    result = calibrate(decay(free, zone="columns").replace({"zones": zones}))
    expected = {"k.north": 0.1, "k.south": 0.3, "initial.A": 500}
    assert result["estimate"].to_series().to_dict() == pytest.approx(expected, rel=1e-3)
    assert [x.get_title("left")[:8] for x in plot(result).axes] == ["A, north", "A, south"]


@pytest.mark.parametrize(
    ("keys", "rate"),
    [
        ({"engine": "discrete"}, 1 - np.exp(-0.12)),
        pytest.param({"solver": "tsit5"}, 0.12, marks=pytest.mark.slow),
    ],
)
def test_other_solvers_are_fitted_too(write, keys, rate):
    write("cases.csv", table(a=curve(0.12, 800)))
    np.testing.assert_allclose(calibrate(decay().replace(keys))["estimate"], [rate, 800], rtol=1e-4)


def test_correlated_residuals_are_warned_of(write):
    days = np.arange(31)
    write("cases.csv", table(days, a=curve(0.12, 800, days) + 20 + 10 * np.sin(days / 3)))
    assert "so the intervals are too narrow" in calibrate(decay()).attrs["warnings"]


@pytest.mark.slow
@pytest.mark.newest
def test_of_beta_and_w_h_only_the_product_is_determined(cli):
    free = "fit.free.w_H={ min = 0.1, max = 1 }"
    outcome = cli("fit", oracles.EXAMPLES / "simulated_wave.toml", "-o", "f.zarr", "--set", free)
    assert "only their product, beta × w_H = 0.22" in outcome.err
    assert outcome.out.count("not determined by the data") == 2
    assert open_results("f.zarr")["lower"].isnull().values.tolist() == [True, False, False, True]


@pytest.mark.slow
def test_lviv_wave_meets_active_and_confirmed_cases_together(reference_data):
    result = calibrate(Scenario.load(oracles.EXAMPLES / "lviv_wave.toml", {"fit.starts": 4}))
    data = pd.read_csv(reference_data / "lviv_city.csv", index_col="date", parse_dates=True)
    data = data.loc[result["date"].values]
    for name, column, least in (("U", "active", 0.97), ("confirmed", "confirmed", 0.99)):
        misfit = (result[f"fitted_{name}"].values - data[column]) ** 2
        assert 1 - misfit.mean() / data[column].var(ddof=0) > least
    rises = data.iloc[-1] - data.iloc[0]
    ratio = rises["deaths"] / (rises["deaths"] + rises["recovered"])
    assert float(result["estimate"].sel(parameter="mu")) == pytest.approx(ratio, rel=0.25)
    assert result["curve_Rt"][20] > 1 > result["upper_curve_Rt"][90]


@pytest.mark.slow
def test_the_regions_fit_together(reference_data):
    result = calibrate(oracles.EXAMPLES / "ukraine_regions.toml")
    assert result.sizes["zone"] == 25
    assert not result["on_bound"].any()
    for name in ("confirmed", "deaths"):
        assert abs(lag_one_correlation(result, name)) < 0.4
        assert 0.85 < result[f"coverage_{name}"] < 0.98
    assert "not measured" in result.attrs["notes"]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (table(a=0 * DAYS), {}, "is 0 throughout"),
        (table(a=DAYS - 1), {}, "row 2, column 'a': '-1' is negative"),
        (table(b=DAYS), {}, "unknown column 'a'"),
        (table(a=DAYS) + "\n2021-01-02,5", {}, "row 14 repeats the date '2021-01-02' of row 3"),
        (table(a=DAYS), {"from": "2022-01-01"}, "the data run from 2021-01-01 to 2021-01-31"),
        (table(a=DAYS), {"to": "2021-01-02"}, "2 observations cannot determine 2 free keys"),
        (table(a=DAYS), {"free": {"kk": {"min": 0, "max": 1}}}, "Did you mean 'k'"),
        (table(a=DAYS), {"free": {"k": {"min": -2, "max": -1}}}, "nothing within the bounds"),
        (table(a=DAYS), {"free": {"days": {"min": 1, "max": 9}}}, "cannot vary smoothly"),
    ],
    ids=range(9),
)
def test_bad_input_is_named(write, text, keys, message):
    write("cases.csv", text)
    with pytest.raises(InputError, match=message):
        calibrate(decay(**{"free": FREE} | keys))


def no_draws(posterior, best, gaussian, count, propose):
    return laplace.Draws(np.zeros((0, len(gaussian.centre))), (), count)


def no_curvature(*arguments):
    raise np.linalg.LinAlgError("SVD did not converge")


@pytest.mark.parametrize("loss", ["squares", "negative_binomial"])
@pytest.mark.parametrize(
    ("name", "failing", "said"),
    [("draw", no_draws, "No draw around the optimum"), ("gaussians", no_curvature, "SVD did not")],
)
def test_a_fit_whose_draws_fail_keeps_its_estimate(
    write, cli, monkeypatch, loss, name, failing, said
):
    write("cases.csv", table(a=curve(0.12, 800).round()))
    whole = calibrate(decay(loss=loss))
    monkeypatch.setattr(laplace, name, failing)
    outcome = cli("fit", decay(loss=loss).save("study"), "-o", "fit.zarr")
    assert outcome.code == 0 and said in outcome.err
    assert "nan" not in outcome.out and "epibatch forecast" not in outcome.out
    kept = open_results("fit.zarr")
    np.testing.assert_array_equal(kept["estimate"], whole["estimate"])
    assert kept.sizes["draw"] == 0 and kept["lower_curve_A"].isnull().all()
    assert cli("plot", "fit.zarr").code == 0
    assert "no draw around the optimum" in cli("forecast", "fit.zarr").err
