"""NUTS, against quadrature, the priors themselves, and simulation-based calibration."""

import numpy as np
import oracles
import pytest
from decay import curve, decay, table
from epibatch.analysis import plot
from epibatch.engine import InputError, Scenario, run
from epibatch.engine.common import hardware
from epibatch.engine.jobs.runner import Runner
from epibatch.fit import calibrate, forecast, to_arviz
from epibatch.fit.calibration import check_fit
from epibatch.fit.methods.descent import minimise
from epibatch.fit.methods.sampling import chains, nuts
from epibatch.fit.methods.search import screen
from epibatch.fit.model.posterior import Targets
from scipy import stats

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning:arviz")


@pytest.mark.slow
def test_the_boarding_school_matches_quadrature_and_feeds_all_else(reference_data, cli):
    said = cli("fit", oracles.EXAMPLES / "boarding_school.toml", "-o", "b.zarr")
    assert "R-hat" in said.out and "4,000 in 4 chains: 0 diverged" in said.out
    posterior = to_arviz("b.zarr").posterior
    posterior["R0"] = posterior["beta"] / posterior["gamma"]
    reference = {"beta": (1.735, 0.053), "gamma": (0.542, 0.045), "scatter": (0.138, 0.075)}
    for key, (mean, sd) in (reference | {"R0": (3.22, 0.28)}).items():
        assert posterior[key].shape == (4, 1000)
        assert float(posterior[key].mean()) == pytest.approx(mean, abs=0.1 * sd)
        assert float(posterior[key].std()) == pytest.approx(sd, rel=0.1)
    for kind in ("fit", "trace", "pairs", "posterior"):
        assert cli("plot", "b.zarr", "--kind", kind).code == 0
    assert np.isfinite(forecast("b.zarr")["value"]).all()
    sweep = run(Scenario(model="sir", days=5, sweep={"fit": "b.zarr", "draws": 4}))
    np.testing.assert_array_equal(sweep["beta"], posterior["beta"][:, 0])


PRIORS = {
    "a": ({"min": -1, "max": 3}, stats.uniform(-1, 4).cdf),
    "b": ({"min": 0, "max": 2}, stats.uniform(0, 2).cdf),
    "d": ({"min": 0.1, "max": 9}, stats.uniform(0.1, 8.9).cdf),
    "e": ({"min": 0.1, "max": 9, "log": True}, stats.loguniform(0.1, 9).cdf),
    "f": ({"min": -1, "max": 9, "prior": {"mean": 0, "sd": 2}}, stats.norm(0, 2).cdf),
    "g": ({"min": 0.1, "max": 4, "log": True, "prior": {"mean": 1, "sd": 1}}, stats.norm(1).cdf),
    "h": ({"min": 0.5, "max": 9, "prior": {"median": 1, "factor": np.e}}, stats.lognorm(1).cdf),
    "i": ({"min": 0, "max": 1, "prior": {"rate": 2}}, stats.expon(0, 0.5).cdf),
}


@pytest.mark.slow
def test_without_data_the_draws_follow_each_kind_of_prior(write):
    write("cases.csv", table(a=curve(0.1, 800)))
    free = {key: bounds for key, (bounds, _) in PRIORS.items()}
    free["c"] = {"min": 1e-3, "max": 30, "every": 30, "drift": 0.4}
    free["c"]["prior"] = {"median": 0.3, "factor": 2}
    observe = {"seen": {"column": "a", "output": f"A + 0 * ({'+'.join(PRIORS)})", "sd": 1e9}}
    scenario = decay({"k": {"min": 0, "max": 1}}, observe, intervals="nuts", draws=8000)
    fit = calibrate(scenario.replace({"fit.free": free, "parameters": dict.fromkeys(PRIORS, 1)}))
    draws = fit["draws"].to_pandas()
    for key, (bounds, cdf) in PRIORS.items():
        low, high = cdf([bounds["min"], bounds["max"]])
        assert stats.kstest((cdf(draws[key]) - low) / (high - low), "uniform").statistic < 0.03, key
        one = fit.sel(parameter=key)
        slope = np.gradient(cdf(one["prior_value"].values), one["prior_value"].values)
        np.testing.assert_allclose(
            one["prior_density"][9:-1], slope[9:-1] / (high - low), rtol=0.02
        )
    first, second = np.log(draws.values[:, -2:].T)
    assert stats.kstest((first - np.log(0.3)) / np.log(2), "norm").statistic < 0.03
    assert stats.kstest((second - first) / 0.4, "norm").statistic < 0.03


@pytest.mark.slow
def test_the_truth_has_uniform_ranks_over_200_generated_data_sets(write):
    """Simulation-based calibration (Talts et al. 2018). The dispersion is drawn and fitted too."""
    rng, count = np.random.default_rng(0), 200
    rate = np.exp(stats.truncnorm.rvs(-3, 3, np.log(0.1), np.log(1.5), count, random_state=rng))
    first, k = rng.uniform(200, 2000, count), rng.standard_normal(count) ** -2
    mean = curve(rate[:, None], first[:, None])
    seen = rng.poisson(rng.gamma(k[:, None], mean / k[:, None])).astype(float)
    write("cases.csv", table(a=curve(0.1, 800).round()))
    free = {
        "k": {"min": 0.1 / 1.5**3, "max": 0.1 * 1.5**3, "prior": {"median": 0.1, "factor": 1.5}}
    }
    free["initial.A"] = {"min": 200, "max": 2000}
    problem = check_fit(decay(free, loss="negative_binomial", intervals="nuts"))
    with hardware.computing("float64"):
        posterior = screen(problem.search, Runner()).posterior
        targets = Targets(seen, posterior.targets(count).centres)
        best = minimise(posterior, np.tile([0.1, 800.0], (count, 1)), targets)
        found = nuts.sample(posterior, best, targets, 1, 297, rng, Runner())
    draws = np.concatenate([found.values, found.scales], -1)[:, 0, ::3]
    for ranks in (draws < np.column_stack([rate, first, k])[:, None]).sum(1).T:
        assert stats.chisquare(np.bincount(ranks // 10, minlength=10)).pvalue > 0.005


@pytest.mark.slow
def test_lvivs_chains_agree(reference_data):
    fit = calibrate(
        Scenario.load(oracles.EXAMPLES / "lviv_reports.toml", {"fit.intervals": "nuts"})
    )
    assert fit["r_hat"].max() < 1.01 and fit["ess"].min() > 400
    assert fit["diverged"].mean() < 0.01


def test_poor_chains_are_named_in_plain_words(x64):
    values = np.random.default_rng(0).standard_normal((4, 500, 3))
    values[0, :, 1] += 1
    values[..., 2] = np.repeat(values[:, :10, 2], 50, 1)
    diagnosis = chains.diagnose(chains.Chains(values, values, values[..., 0] > 2))
    apart, few, diverged = chains.sampler_warnings(diagnosis, ["good", "apart", "slow"], "nuts")
    assert "disagree on apart" in apart and "slow" in few and "of the draws diverged" in diverged
    assert "good" not in few and diagnosis.ess[0] == pytest.approx(2000, rel=0.15)


def test_a_fit_without_a_posterior_says_so(write):
    write("cases.csv", table(a=curve(0.1, 800)))
    fit = calibrate(decay())
    for use in (to_arviz, lambda fit: plot(fit, kind="trace")):
        with pytest.raises(InputError, match="no posterior"):
            use(fit)
