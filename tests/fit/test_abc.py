"""ABC-SMC, against an exact posterior, and by how often its intervals hold the truth."""

import json

import numpy as np
import pytest
from decay import DAYS, curve, decay, table
from epibatch.analysis import plot
from epibatch.engine import InputError, Scenario, run
from epibatch.fit import calibrate, log_likelihood, summary, to_arviz
from scipy import stats

from benchmarks import abc_coverage

COUNTS = np.random.default_rng(2).poisson(curve(0.12, 800))


@pytest.mark.slow
@pytest.mark.newest
def test_it_finds_the_exact_posterior_of_two_keys(write):
    write("cases.csv", table(a=COUNTS))
    fit = calibrate(decay(loss="poisson", intervals="abc", particles=1000, draws=1000))
    grid = np.meshgrid(np.linspace(0.1, 0.14, 200), np.linspace(700, 900, 200))
    weights = stats.poisson.logpmf(COUNTS, curve(*(x[..., None] for x in grid))).sum(-1)
    weights = np.exp(weights - weights.max())
    effective = fit["abc_runs"].attrs["effective_particles"]
    for values, draws in zip(grid, fit["draws"].values.T, strict=True):
        mean = np.average(values, weights=weights)
        sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
        assert abs(draws.mean() - mean) < 3.5 * sd / np.sqrt(effective)
        assert abs(draws.std() / sd - 1) < 3.5 / np.sqrt(2 * effective)
    assert json.loads(fit.attrs["warnings"]) == []
    assert "effective particles" in summary(fit)

    assert plot(fit, kind="pairs").axes and plot(fit, kind="posterior").axes
    with pytest.raises(InputError, match="no chains to trace"):
        plot(fit, kind="trace")
    swept = run(decay().replace({"fit": None, "days": 3, "sweep": {"fit": fit, "draws": 5}}))
    assert np.isin(swept["k"], fit["draws"]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
def test_it_fits_an_odes_trigger_and_the_noise(write):
    days = np.arange(61)
    trigger = {"watch": "I", "on": 500, "off": 150, "factors": {"beta": 0.15}}
    truth = Scenario(
        model="sir",
        start="2021-01-01",
        population=1e5,
        initial={"I": 50},
        parameters={"beta": 0.3, "gamma": 0.12},
        triggers={"closure": trigger},
    )
    ill = run(truth.replace({"days": 60}))["I"].values[0]
    write("cases.csv", table(days, ill=ill + np.random.default_rng(0).normal(0, 10, 61)))
    free = {"beta": {"min": 0.15, "max": 0.6}, "triggers.closure.on": {"min": 200, "max": 2000}}
    fit = {"data": "cases.csv", "observe": {"I": "ill"}, "free": free, "intervals": "abc"}
    scenario = truth.replace({"fit": fit})
    draws = to_arviz(calibrate(scenario)).posterior
    for key, value in {"beta": 0.3, "triggers.closure.on": 500, "sd_I": 10}.items():
        assert abs(draws[key].mean() - value) < 3.5 * draws[key].std() < value / 2
    assert log_likelihood(scenario) > log_likelihood(scenario, {"triggers.closure.on": 520}) + 5


@pytest.mark.slow
def test_ninety_percent_intervals_hold_a_lattices_true_beta():
    count = 100
    lower, upper = abc_coverage.fitted_intervals(count, ("beta",), particles=100)[..., 0].T
    beta = abc_coverage.TRUTH["beta"]
    held = np.mean((lower <= beta) & (beta <= upper))
    assert abs(held - 0.9) < 3 * np.sqrt(0.9 * 0.1 / count)
    # The prior's own interval, which holds it too, is 1.7 wide.
    assert np.median(upper - lower) < 1.7 / 3


def test_data_that_the_model_cannot_give_are_warned_of(write):
    write("cases.csv", table(a=COUNTS + 300 * (DAYS == 17)))
    fit = calibrate(decay(loss="poisson", intervals="abc", particles=100))
    assert "The data are unlike all the runs" in fit.attrs["warnings"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"particles": 10}, "ABC needs 60 or more"),
        ({"free": {"k": {"min": 0.01, "max": 1, "every": 1}}}, "30 unknowns at most"),
    ],
)
def test_a_fit_beyond_abc_is_refused(write, keys, message):
    write("cases.csv", table(a=COUNTS))
    with pytest.raises(InputError, match=message):
        calibrate(decay(intervals="abc", **keys))
