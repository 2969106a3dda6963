"""Forecasts, backtests and their scores."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from decay import curve, decay, table
from epibatch.analysis import plot
from epibatch.engine import InputError, Scenario, run
from epibatch.fit import backtest, calibrate, forecast
from epibatch.fit.forecasting import baselines
from epibatch.fit.forecasting.scores import score_table
from scipy import stats

DAYS = np.arange(46)
COUNTS = np.random.default_rng(3).poisson(curve(0.04, 3000, DAYS))


@pytest.mark.slow
@pytest.mark.newest
def test_a_forecast_has_the_quantiles_of_the_coming_reports(cli, write, tmp_path):
    write("cases.csv", table(DAYS, a=np.round(curve(0.04, 3000, DAYS))))
    calibrate(decay(loss="poisson"), "fit.zarr")
    (tmp_path / "cases.csv").unlink()
    assert cli("forecast", "fit.zarr", "--horizon", 5, "-o", "f.csv", "-o", "f.png").code == 0
    rows = pd.read_csv("f.csv")
    assert rows.iloc[0].tolist()[:-1] == [
        "2021-02-15",
        "A",
        1,
        "total",
        "2021-02-16",
        "quantile",
        0.01,
    ]
    assert " ".join(rows) == (
        "reference_date target horizon location target_end_date output_type output_type_id value"
    )
    assert len(rows) == 5 * 23
    exact = stats.poisson.ppf(rows["output_type_id"], curve(0.04, 3000, 45 + rows["horizon"]))
    np.testing.assert_allclose(rows["value"], exact, rtol=0.012)
    assert cli("forecast", "fit.zarr", "-o", "f.csv").code == 2


@pytest.mark.slow
@pytest.mark.newest
def test_a_forecast_of_totals_goes_on_from_the_last_report(write):
    total = np.round(100 + 3000 - curve(0.04, 3000, DAYS))
    write("cases.csv", table(DAYS, n=total))
    observe = {"total_loss": {"column": "n", "kind": "increments"}}
    found = forecast(calibrate(decay(observe=observe, loss="poisson")), horizon=7)
    medians = found["value"].sel(quantile=0.5).squeeze()
    later = 3100 - curve(0.04, 3000, np.arange(45, 53))
    np.testing.assert_allclose(medians.sel(target="cum total_loss"), later[1:], atol=2)
    np.testing.assert_allclose(medians.sel(target="inc total_loss"), np.diff(later), atol=1)


def backtested(write, counts, *origins):
    write("cases.csv", table(DAYS, a=counts))
    scenario = decay(loss="negative_binomial")
    return backtest(scenario.replace({"fit.free.k.every": 23}), *origins, horizon=5, every=10)


@pytest.mark.slow
def test_data_after_an_origin_do_not_change_its_forecast(write):
    origins = "2021-01-21", "2021-01-31"
    before = backtested(write, COUNTS, *origins)["value"]
    after = backtested(write, np.where(DAYS > 20, COUNTS // 2, COUNTS), *origins)["value"]
    xr.testing.assert_equal(before.isel(origin=0), after.isel(origin=0))
    assert (before != after).isel(origin=1).any(["target", "horizon", "location", "quantile"]).all()


@pytest.mark.slow
@pytest.mark.newest
def test_the_scores_are_those_of_their_definitions(write):
    found = backtested(write, COUNTS, "2021-01-21", "2021-01-31")
    assert found["truth"].values.ravel().tolist() == [*COUNTS[21:26], *COUNTS[31:36]]
    value, truth = found["value"], found["truth"]
    # Bracher et al. 2021, eq. 1.
    total = abs(truth - value.sel(quantile=0.5, drop=True)) / 2
    for index, alpha in enumerate(2 * found["quantile"].values[:11]):
        low, high = (value.isel(quantile=at, drop=True) for at in (index, -1 - index))
        missed = (low - truth).clip(0) + (truth - high).clip(0)
        total = total + alpha / 2 * (high - low + 2 / alpha * missed)
    np.testing.assert_allclose(found["wis"], (total / 11.5).transpose(*found["wis"].dims))
    scores = score_table(found).loc["A"]
    assert scores.loc["model", "wis"] < scores.loc["flat", "wis"]
    inside = (value.sel(quantile=0.05) <= truth) & (truth <= value.sel(quantile=0.95))
    assert scores.loc["flat", "coverage_90"] == inside.sel(model="flat").mean()
    assert plot(found).axes


def test_the_baselines_continue_what_they_should():
    rng, growing = np.random.default_rng(0), 100 * np.exp(0.05 * DAYS)
    assert np.median(baselines.flat(growing, False, 5, rng), 0) == pytest.approx([growing[-1]] * 5)
    noisy = growing * rng.lognormal(0, 0.01, len(DAYS))
    found = np.median(baselines.autoregressive(noisy, False, 5, rng), 0)
    np.testing.assert_allclose(found, 100 * np.exp(0.05 * np.arange(46, 51)), rtol=0.02)


def test_what_cannot_be_forecast_is_named(write):
    with pytest.raises(InputError, match="they can lie from 2021-01-15 to 2021-02-14"):
        backtested(write, COUNTS, "2021-01-03")
    with pytest.raises(InputError, match="starts from a fit, and this is a sweep"):
        forecast(run(Scenario(model="sir", days=5)))
    with pytest.raises(InputError, match="the horizon must be from 1"):
        forecast("fit.zarr", horizon=0)
