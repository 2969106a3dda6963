"""The model of the reports: delays, weekdays, each series' own law, ages, and honest bands."""

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
from epibatch.analysis import plot
from epibatch.engine import EpibatchWarning, InputError, Scenario, open_results, run
from epibatch.engine.store.attributes import StoreMetadata
from epibatch.fit import backtest, calibrate, forecast, log_likelihood
from epibatch.fit.model.delays import gamma_shares
from reports import DAY_ZERO, PEOPLE, delayed, infections, save, shares_of, wave
from scipy import optimize, stats

DAILY = np.diff(infections(0.25, 110), prepend=0)
DAYS = np.arange(30, 111)
# Day 0 is a Tuesday.
WEEK = np.array([1.4, 1.2, 1.1, 1.0, 1.0, 0.8, 0.5])
NEW = {"output": "0.01 * total_infection", "kind": "new"}
BETA = {"beta": {"min": 0.1, "max": 0.5}}


@pytest.mark.slow
@pytest.mark.parametrize(("mean", "sd"), [(14, 8), (2, 4), (5.3, 0.05), (0.2, 0.2)])
def test_a_gamma_delay_keeps_its_mean_and_has_the_right_slopes(mean, sd, x64):
    def shares(mean, sd):
        return gamma_shares(mean, (mean / sd) ** 2, 400)

    found = np.asarray(shares(mean, sd))
    np.testing.assert_allclose(found[:30], shares_of(mean, sd, 30), atol=1e-7)
    assert found @ np.arange(400) == pytest.approx(mean, rel=1e-6)
    slope = (shares_of(mean, sd * 1.001, 30) - shares_of(mean, sd * 0.999, 30)) / (0.002 * sd)
    np.testing.assert_allclose(jax.jacfwd(shares, 1)(mean * 1.0, sd * 1.0)[:30], slope, atol=1e-4)


@pytest.mark.parametrize(
    ("keys", "law"),
    [
        ({"loss": "poisson"}, lambda y, m: stats.poisson.logpmf(y, m)),
        ({"sd": "2 * noise"}, lambda y, m: stats.norm.logpdf(y, m, 6)),
        ({"loss": "lognormal", "sd": 0.3}, lambda y, m: stats.lognorm.logpdf(y, 0.3, scale=m)),
        (
            {"loss": "negative_binomial", "dispersion": "noise * interval"},
            lambda y, m: stats.nbinom.logpmf(y, 3, 3 / (3 + m)),
        ),
        ({}, lambda y, m: stats.norm.logpdf(y, m, np.sqrt(np.mean((y - m) ** 2)))),
    ],
    ids=["poisson", "normal", "lognormal", "negative binomial", "a fitted deviation"],
)
def test_the_log_likelihood_is_scipys(keys, law):
    mean = 0.01 * delayed(DAILY, [0.2, 0.5, 0.3])[DAYS]
    save(DAYS, cases=(seen := 1 + np.random.default_rng(0).poisson(mean)))
    observe = {"cases": NEW | keys | {"delay": {"shares": [0.2, 0.5, 0.3]}}}
    noise = {"noise": 3} if "noise" in str(keys) else {}
    scenario = wave(observe, parameters=noise | {"beta": 0.4}, run_in=30)
    found = log_likelihood(scenario.replace({"tolerance": 1e-8}), {"beta": 0.25})
    assert (found, found.error) == (pytest.approx(law(seen, mean).sum(), abs=1e-3), 0)


def two_series(**fit):
    rng = np.random.default_rng(1)
    cases = 0.05 * DAILY * WEEK[(1 + np.arange(111)) % 7]
    deaths = 0.01 * delayed(DAILY, shares_of(9, 4.5, 111))
    cases, deaths = rng.negative_binomial(60, 60 / (60 + cases[DAYS])), deaths[DAYS]
    save(DAYS, cases=cases, deaths=deaths * np.exp(0.1 * rng.standard_normal(len(DAYS))))
    counts = {"output": "0.05 * total_infection", "loss": "negative_binomial", "weekday": True}
    late = {"loss": "lognormal", "sd": "noise", "delay": {"mean": "lag", "sd": "0.5 * lag"}}
    free = BETA | {"lag": {"min": 1, "max": 25}, "noise": {"min": 0.01, "max": 2}}
    observe = {"cases": NEW | counts, "deaths": NEW | late}
    return wave(observe, free, {"lag": 3, "noise": 1}, run_in=30, **fit)


@pytest.mark.slow
def test_a_delay_a_week_and_a_noise_are_recovered_and_go_on(cli):
    fit = calibrate(two_series(), "fit.zarr")
    found = fit["estimate"].to_series()[:3]
    assert found.tolist() == [
        pytest.approx(x, rel=r) for x, r in ((0.25, 0.01), (9, 0.05), (0.1, 0.2))
    ]
    np.testing.assert_allclose(fit["weekday_cases"], WEEK, rtol=0.12)
    assert fit["weekday_cases"].mean() == pytest.approx(1)
    # n errors tell their deviation to a share of 1 / √(2 n).
    width = (fit["upper"] - fit["lower"]).sel(parameter="noise") / (2 * 1.65)
    assert width == pytest.approx(found["noise"] / np.sqrt(2 * len(DAYS)), rel=0.1)
    for name in ("cases", "deaths"):
        seen, low, high = (fit[f"{x}_{name}"] for x in ("observed", "lower_report", "upper_report"))
        assert 0.84 < fit[f"coverage_{name}"] == ((low <= seen) & (seen <= high)).mean() < 0.97
    assert not StoreMetadata(fit).warnings
    assert plot(fit).axes

    ahead = forecast("fit.zarr", horizon=14)["value"].sel(quantile=0.5).squeeze()
    later = 0.01 * delayed(np.diff(infections(0.25, 124), prepend=0), shares_of(9, 4.5, 125))
    np.testing.assert_allclose(ahead.sel(target="inc deaths"), later[111:], rtol=0.1)
    sweep = run(Scenario(model="sir", days=9, sweep={"fit": "fit.zarr", "draws": 5}))
    assert StoreMetadata(sweep).swept == ["beta"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [{"optimiser": "lbfgs"}, {"intervals": "profile"}, {"intervals": "bootstrap"}], ids=str
)
def test_each_method_takes_a_model_of_the_reports(keys):
    usual, other = calibrate(two_series()), calibrate(two_series(**keys, draws=200))
    width = (usual["upper"] - usual["lower"]).values
    assert (abs(other["estimate"] - usual["estimate"]) < 0.01 * width).all()
    np.testing.assert_allclose(other["upper"] - other["lower"], width, rtol=0.25)


@pytest.mark.slow
def test_a_backtest_takes_it_too():
    scores = backtest(two_series(), str(DAY_ZERO + 80), horizon=7, every=14)["wis"]
    assert scores.sel(model="sir").mean() < scores.sel(model="flat").mean() / 2


@pytest.mark.slow
def test_a_dispersion_as_an_expression_ends_where_scipy_does():
    mean = 0.01 * DAILY[DAYS]
    save(DAYS, cases=(seen := np.random.default_rng(2).negative_binomial(5, 5 / (5 + mean))))
    observe = {"cases": NEW | {"loss": "negative_binomial", "dispersion": "1 / phi"}}
    fit = calibrate(wave(observe, {"phi": {"min": 0, "max": 3}}, {"phi": 1}, run_in=30))
    best = optimize.minimize_scalar(
        lambda k: -stats.nbinom.logpmf(seen, k, k / (k + mean)).sum(), bounds=(1, 50)
    )
    assert fit["dispersion_cases"] == pytest.approx(best.x, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("by_zone", [False, True])
def test_a_fit_by_age(by_zone, cli):
    rates, days = {"young": 0.3, "old": 0.1}, np.arange(15)
    rows = [
        (DAY_ZERO + day, zone, age, 500 / (1 + by_zone) * np.exp(-rate * day))
        for day in days
        for zone in ("south", "north")[: 1 + by_zone]
        for age, rate in reversed(rates.items())
    ]
    pd.DataFrame(rows, columns=["date", "place", "group", "I"]).to_csv("ages.csv", index=False)
    fit = {"data": "ages.csv", "age": "group", "observe": {"I": "I"}, "starts": 2}
    fit |= {"free": {"gamma": {"min": 0.01, "max": 1, "by": "age"}}}
    keys = {"ages": {"population": dict.fromkeys(rates, PEOPLE), "contacts": np.eye(2)}}
    if by_zone:
        keys, fit["zone"] = keys | {"zones": {"population": {"north": 1e6, "south": 1e6}}}, "place"
    calibrate(
        Scenario(model="sir", parameters={"beta": 0}, initial={"I": 1000}, fit=fit, **keys),
        "f.zarr",
    )
    found = open_results("f.zarr")
    assert found["estimate"].to_series().to_dict() == pytest.approx(
        {f"gamma.{k}": x for k, x in rates.items()}, rel=1e-3
    )
    assert found["fitted_I"].dims == ("date", *("zone",) * by_zone, "age")
    last = found["curve_I"].sel(age="old", time=14)
    np.testing.assert_allclose(last, 500 / (1 + by_zone) * np.exp(-1.4), rtol=1e-3)
    assert cli("plot", "f.zarr").code == 0
    assert forecast(found)["location"].values[0] == ("north.young" if by_zone else "young")


@pytest.mark.parametrize(
    ("keys", "fit", "message"),
    [
        ({"delay": {"mean": 40, "sd": 5}}, {"run_in": 30}, "40 days.*longer than the run-in of 30"),
        ({"delay": {"shares": [0.5, 0, 0, 0.5]}}, {"run_in": 2}, "longer than the run-in"),
        ({"delay": {"shares": [0.5, 0.2]}}, {}, "add up to 0.7"),
        ({"delay": {"mean": -1, "sd": 5}}, {}, "delay.mean: it must be above 0"),
        ({"delay": {"mean": "I", "sd": 5}}, {}, "delay: .*parameter 'I'"),
        ({"loss": "lognormal"}, {}, "gives 0 on 2030-02-05, but the lognormal loss"),
        ({"dispersion": 3}, {}, "`dispersion` goes with"),
        ({"sd": 1, "weight": 2}, {}, "none takes a `weight`"),
        ({}, {"age": "group"}, r"need a scenario with \[ages\]"),
        ({}, {"intervals": "nuts", "draws": 50}, "multiple of that"),
    ],
)
def test_a_model_of_the_reports_that_cannot_be_is_refused(keys, fit, message):
    save(DAYS, cases=np.abs(DAYS - 35))
    with pytest.raises(InputError, match=message):
        calibrate(wave({"cases": NEW | keys}, BETA, **fit))


def test_a_short_past_and_a_prior_outside_its_bounds_are_warned_of(cli):
    save(DAYS - 28, cases=DAYS)
    with pytest.warns(EpibatchWarning, match="delay of cases is longer than the run-in") as caught:
        log_likelihood(wave({"cases": NEW | {"delay": {"mean": 9, "sd": 3}}}))
    assert caught[0].filename == __file__
    free = "fit.free.beta.prior={mean=9, sd=1}"
    said = cli("check", oracles.EXAMPLES / "simulated_wave.toml", "--set", free)
    assert "prior of beta is centred on 9, outside its bounds of 0.01 to 5" in said.err


def lag_one(fit, name):
    k = fit["estimate"].sel(parameter=f"k_{name}") * fit[f"interval_{name}"]
    mean = fit[f"fitted_{name}"]
    scaled = ((fit[f"observed_{name}"] - mean) / np.sqrt(mean + mean**2 / k)).dropna("date").values
    return np.corrcoef(scaled[1:], scaled[:-1])[0, 1]


@pytest.mark.slow
def test_lvivs_spring_wave_as_it_was_reported(reference_data):
    fit = calibrate(oracles.EXAMPLES / "lviv_reports.toml")
    assert min(fit["total_r2_confirmed"], fit["total_r2_deaths"]) >= 0.99
    assert 0.4 < fit["curve_Rt"].min() < fit["curve_Rt"].max() < 2
    for name in fit["series"].values:
        assert abs(lag_one(fit, name)) < 0.3
        assert 0.85 <= fit[f"coverage_{name}"] <= 0.95
    estimate = fit["estimate"].to_series()[["mu", "death_delay", "recovery_delay"]]
    np.testing.assert_allclose(estimate, [0.017, 15, 31], rtol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("window", [("2020-09-01", "2021-01-31"), ("2021-08-15", "2022-01-16")])
def test_lvivs_other_waves_need_only_other_dates(window, reference_data):
    dates = dict(zip(("fit.from", "fit.to"), window, strict=True))
    fit = calibrate(Scenario.load(oracles.EXAMPLES / "lviv_reports.toml", dates))
    assert min(fit["total_r2_confirmed"], fit["total_r2_deaths"]) >= 0.98
    assert 0.3 < fit["curve_Rt"].min() < fit["curve_Rt"].max() < 2.5
