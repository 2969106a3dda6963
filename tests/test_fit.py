"""Calibration."""

import json

import jax
import numpy as np
import oracles
import pytest
import xarray as xr
from epibatch.analysis import plot
from epibatch.engine import InputError, Model, Scenario, open_results
from epibatch.fit import calibrate
from epibatch.fit.objective import numbers_of
from epibatch.fit.optimiser import minimise
from epibatch.fit.search import _objective
from epibatch.fit.setup import FitSetup
from scipy.optimize import curve_fit
from scipy.stats import t as student

DAYS = np.array([0, 1, 3, 4, 8, 9, 13, 17, 18, 22, 27, 30])
DECAY = Model(
    compartments=["B", "A"],
    parameters={"k": 0.1, "c": 1.0},
    flows=[{"from": "A", "to": "B", "rate": "k * c"}],
)


def table(**columns):
    rows = zip(np.datetime64("2021-01-01") + DAYS, *columns.values(), strict=True)
    return "\n".join(",".join(map(str, row)) for row in [("day", *columns), *rows])


def decay(free, observe=None, **fit):
    fit = {"data": "cases.csv", "observe": observe or {"A": "a"}, "free": free, "starts": 8} | fit
    return Scenario(model=DECAY, population=1000, initial={"A": 800}, fit=fit)


FREE = {"k": {"min": 0.001, "max": 2}, "initial.A": {"min": 0, "max": 5000}}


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
    observed = 800 * np.exp(-0.12 * DAYS) + np.random.default_rng(1).normal(0, 4, len(DAYS))
    write("cases.csv", table(a=observed))
    result = calibrate(decay(FREE), "fit.zarr")
    best, covariance = curve_fit(lambda t, k, a: a * np.exp(-k * t), DAYS, observed, (0.1, 700))
    half = student.ppf(0.95, len(DAYS) - 2) * np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(result["estimate"], best, rtol=1e-4)
    np.testing.assert_allclose(result["upper"] - result["estimate"], half, rtol=1e-3)
    assert json.loads(result.attrs["warnings"]) == []
    xr.testing.assert_allclose(open_results("fit.zarr"), result)

    write("cases.csv", table(a=observed + 1))
    with pytest.raises(InputError, match="other input files"):
        calibrate(decay(FREE), "fit.zarr")


def test_a_bound_that_binds_is_named(write):
    write("cases.csv", table(a=800 * np.exp(-0.12 * DAYS)))
    result = calibrate(decay(FREE | {"k": {"min": 0.001, "max": 0.1}}))
    assert result["estimate"].sel(parameter="k") == 0.1
    assert "k ends on its upper bound, 0.1." in json.loads(result.attrs["warnings"])


def test_a_product_gets_no_interval_for_its_factors(write):
    write("cases.csv", table(a=800 * np.exp(-0.12 * DAYS) + (-1) ** DAYS))
    result = calibrate(decay({"k": {"min": 0.01, "max": 1}, "c": {"min": 0.1, "max": 3}}))
    assert result["estimate"].prod() == pytest.approx(0.12, rel=0.01)
    assert result["lower"].isnull().all()
    assert "do not determine k, c" in result.attrs["warnings"]


def test_fast_dynamics_are_refitted_with_shorter_steps(write):
    write("cases.csv", table(a=800 * np.exp(-1.7 * DAYS)))
    assert calibrate(decay(FREE))["estimate"].values == pytest.approx([1.7, 800], rel=2e-4)


def test_gaps_and_unequal_lengths_give_the_right_gradient(write, x64):
    a, b = 700 * np.exp(-0.2 * DAYS), 1000 - 700 * np.exp(-0.2 * DAYS)
    a[[2, 5]], b[8:] = np.nan, np.nan
    write("cases.csv", table(a=a, b=b))
    setup = FitSetup(decay({"k": {"min": 0, "max": 1}}, {"A": "a", "B": "b"}))

    def exact(k):
        A = 800 * np.exp(-k * DAYS)
        return (
            np.nanmean((A - a) ** 2) / np.nanvar(a) + np.nanmean((1000 - A - b) ** 2) / np.nanvar(b)
        ) / 2

    gradient = jax.grad(_objective(setup, 2).loss)(np.array([0.1]), numbers_of(setup))
    assert gradient[0] == pytest.approx(oracles.slope(exact, 0.1), rel=1e-5)


def test_one_start_that_overflows_spoils_no_other(write, x64):
    write("cases.csv", table(a=800 * np.exp(-0.12 * DAYS)))
    setup = FitSetup(decay({"k": {"min": 0, "max": 1e4}}))
    starts = np.array([*np.linspace(0.05, 0.3, 7) / 1e4, 0.9])[:, None]
    found = minimise(_objective(setup, 4), starts, numbers_of(setup), 0)
    np.testing.assert_allclose(setup.values(np.asarray(found.position[:7])), 0.12, rtol=1e-4)
    assert np.isinf(found.loss[7])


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
