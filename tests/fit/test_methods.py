"""One posterior behind every method: the manual's table, a new loss, a new prior, and old fits."""

import json
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path

import method_table
import numpy as np
import oracles
import pytest
from decay import DAYS, FREE, curve, decay, table
from epibatch.analysis import plot
from epibatch.engine import InputError, Scenario, run
from epibatch.engine.distributions.noise import NOISES
from epibatch.engine.distributions.priors import PRIORS, Prior
from epibatch.fit import calibrate, forecast, log_likelihood
from epibatch.fit.methods.registry import METHODS
from reports import delayed, save
from scipy import optimize, stats
from scipy.integrate import odeint

PINNED = tomllib.loads((Path(__file__).parent / "pinned_fits.toml").read_text())
CELLS = [(model, method) for model in method_table.MODELS for method in METHODS]
REFUSED = [cell for cell in CELLS if method_table.refusal(*cell)]
NOISY = curve(0.12, 800) + np.random.default_rng(1).logistic(0, 4, len(DAYS))


def lowest(function, start):
    options = {"xatol": 1e-9, "fatol": 1e-11, "maxfev": 5000}
    return optimize.minimize(function, start, method="Nelder-Mead", options=options).x


def test_the_manual_has_the_table_that_the_code_gives():
    assert method_table.table() in (oracles.ROOT / "docs/guides/fitting.md").read_text()


@pytest.mark.parametrize(("model", "method"), REFUSED)
def test_each_no_is_refused_with_its_reason(model, method):
    if (method, "stochastic") == ("laplace", method_table.MODELS[model].get("engine")):
        # The default, for which particle MCMC stands in.
        model = "`lattice`"
    with pytest.raises(InputError, match=re.escape(method_table.refusal(model, method))) as error:
        calibrate(method_table.scenario_of(model, method))
    advised = re.findall(r'"(\w+)"', str(error.value).partition("Set intervals")[2])
    assert advised and not any(method_table.refusal(model, other) for other in advised)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "method"), [cell for cell in CELLS if cell not in REFUSED])
def test_each_yes_fits_a_delay_weekdays_a_prior_and_knots(model, method):
    sizes = {"abc": {"particles": 100}, "pmcmc": {"particles": 100, "max_steps": 10, "starts": 2}}
    scenario = method_table.scenario_of(model, method, draws=80, **sizes.get(method, {"starts": 4}))
    keys = {"fit": None, "days": 21, "output.series": ["total_infection"]}
    keys["parameters"] = {"beta": 0.45, "gamma": 0.15}
    new = np.diff(run(scenario.replace(keys))["total_infection"].values[0], prepend=0)
    days = np.arange(22)
    # Day 5 is a Sunday, which reports half as many as the other days.
    week = np.where(days % 7 == 5, 0.5, 1) * 7 / 6.5
    save(days, cases=np.random.default_rng(0).poisson(delayed(new, [0.5, 0.3, 0.2]) * week))

    fit = calibrate(scenario, "fit.zarr")
    assert fit["lower"].attrs["method"] == method
    first_knot = np.log(fit["draws"].values[:, 0])
    assert abs(first_knot.mean() - np.log(0.45)) < 3.5 * first_knot.std()
    # The prior alone has a standard deviation of log 2.
    assert first_knot.std() < np.log(2) / 2
    assert ("curve_Rt" in fit) == (model not in ("`lattice`", "`network`"))
    assert plot("fit.zarr").axes
    if method == "abc" and scenario.spec.traits.is_random:
        with pytest.raises(InputError, match="not its state on the last day"):
            forecast("fit.zarr")
    else:
        assert np.isfinite(forecast("fit.zarr", horizon=3)["value"]).all()


@pytest.fixture
def logistic(monkeypatch):
    """The class that the manual's recipe for a loss shows, and its line in the table."""
    recipe = (oracles.ROOT / "docs/architecture.md").read_text().partition("## Adding a loss")[2]
    code = re.search(r"```py\n(.*?)```", recipe, re.DOTALL)[1]
    monkeypatch.setitem(NOISES, "logistic", None)
    exec(code, vars(__import__(type(NOISES["normal"]).__module__, fromlist=["_"])).copy())


@pytest.mark.parametrize(
    "keys",
    [
        {},
        pytest.param({"optimiser": "lbfgs"}, marks=pytest.mark.slow),
        pytest.param({"intervals": "nuts", "draws": 400}, marks=pytest.mark.slow),
        {"intervals": "bootstrap"},
    ],
    ids=str,
)
def test_a_loss_by_the_recipe_ends_where_scipy_does(logistic, write, keys):
    def loss(x):
        return -stats.logistic.logpdf(NOISY, curve(*x[:2]), x[2] * np.sqrt(3) / np.pi).sum()

    write("cases.csv", table(a=NOISY))
    scenario = decay(loss="logistic", **keys).replace({"tolerance": 1e-7})
    fit = calibrate(scenario)
    best = lowest(loss, [0.1, 700, 5])
    np.testing.assert_allclose([*fit["estimate"].values, fit["sd_A"]], best, rtol=1e-3)
    assert (fit["lower"] < fit["estimate"]).all() and (fit["estimate"] < fit["upper"]).all()
    values = fit["estimate"].to_series().to_dict()
    assert log_likelihood(scenario, values) == pytest.approx(-loss(best), abs=1e-3)
    assert np.isfinite(forecast(fit)["value"]).all()


def test_a_new_prior_is_one_class_and_one_line(monkeypatch, write):
    @dataclass(frozen=True)
    class Cauchy(Prior):
        median: float
        sd: float

        def residual(self, value):
            xp = value.__array_namespace__()
            return xp.sqrt(1 + 2 * xp.log1p(((value - self.median) / self.sd) ** 2))

        def distribution(self):
            return stats.cauchy(self.median, self.sd)

    monkeypatch.setitem(PRIORS, "cauchy", Cauchy)

    def loss(x):
        prior = stats.cauchy.logpdf(x[0], 0.13, 0.005)
        return -stats.norm.logpdf(NOISY, curve(*x), 30).sum() - prior

    write("cases.csv", table(a=NOISY))
    prior = {"distribution": "cauchy", "median": 0.13, "sd": 0.005}
    free = FREE | {"k": FREE["k"] | {"prior": prior}}
    fit = calibrate(decay(free, {"A": {"column": "a", "sd": 30}}))
    np.testing.assert_allclose(fit["estimate"], lowest(loss, [0.125, 800]), rtol=1e-4)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"distribution": "normal", "rate": 2}, "give `mean` and `sd`"),
        ({"distribution": "norml", "mean": 1, "sd": 1}, "Did you mean 'normal'"),
        ({"mean": 1}, "or `median` and `factor`, or `rate`"),
    ],
)
def test_a_prior_that_is_none_is_refused(prior, message):
    with pytest.raises(InputError, match=message):
        decay({"k": FREE["k"] | {"prior": prior}})


def two_series(case, **fit):
    """I has a noise of 300, and R of 3."""
    case("intervals_move_estimate", None)
    fit |= {"data": "cases.csv", "observe": {"I": "I", "R": "R"}, "starts": 4}
    fit["free"] = {"beta": {"min": 0.1, "max": 1}, "gamma": {"min": 0.02, "max": 0.5}}
    return Scenario(model="sir", population=1e4, initial={"I": 20}, tolerance=1e-7, fit=fit)


def sir_residuals(values):

    def slopes(y, t):
        infections = values[0] * y[0] * y[1] / 1e4
        return [-infections, infections - values[1] * y[1], values[1] * y[1]]

    observed = np.loadtxt("cases.csv", delimiter=",", skiprows=1, usecols=(1, 2))
    return odeint(slopes, [9980, 20, 0], np.arange(61), rtol=1e-11)[:, 1:] - observed, observed


@pytest.mark.slow
@pytest.mark.parametrize("method", ["evidence", "nuts"])
def test_intervals_never_change_the_model(case, method):
    usual, other = (
        calibrate(two_series(case, intervals=x, draws=400)) for x in ("laplace", method)
    )
    np.testing.assert_allclose(other["estimate"], usual["estimate"], rtol=1e-7)
    assert 'With loss = "normal", each counts' in json.loads(other.attrs["warnings"])[-1]
    assert {"sd_I", "sd_R"} <= other.keys()

    residuals, observed = sir_residuals(usual["estimate"].values)
    variances = observed.var(0) * np.mean(residuals**2 / observed.var(0))
    values = usual["estimate"].to_series().to_dict()
    scored = log_likelihood(two_series(case, intervals=method, draws=400), values)
    assert scored == pytest.approx(stats.norm.logpdf(residuals, 0, variances**0.5).sum(), abs=1e-3)


def test_the_normal_loss_fits_a_variance_for_each_series(case):
    fit = calibrate(two_series(case, loss="normal"))
    best = lowest(lambda x: np.log(np.mean(sir_residuals(x)[0] ** 2, 0)).sum(), [0.4, 0.15])
    np.testing.assert_allclose(fit["estimate"], best, rtol=1e-5)
    deviations = np.sqrt(np.mean(sir_residuals(best)[0] ** 2, 0))
    np.testing.assert_allclose([fit["sd_I"], fit["sd_R"]], deviations, rtol=1e-4)
    assert "squares" not in fit.attrs["warnings"]


@pytest.mark.slow
def test_a_sampled_poisson_fit_has_the_band_of_poisson_counts(write):
    write("cases.csv", table(a=np.random.default_rng(0).poisson(curve(0.12, 800))))
    fit = calibrate(decay(loss="poisson", intervals="nuts", draws=400))
    width = (fit["upper_report_A"] - fit["lower_report_A"]).values
    # The curve's own uncertainty adds at most as much variance again.
    ratio = width / (2 * 1.645 * np.sqrt(fit["fitted_A"].values))
    assert ((ratio > 0.9) & (ratio < np.sqrt(2))).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", PINNED)
def test_a_fit_of_the_release_keeps_its_fingerprint_variables_and_estimate(name, reference_data):
    pinned = PINNED[name]
    fit = calibrate(Scenario.load(oracles.EXAMPLES / f"{name}.toml", pinned["changes"]))
    assert fit.attrs["fingerprint"] == pinned["fingerprint"]
    assert not set(pinned["variables"].split()) - set(fit.variables)
    # A particle fit's estimate is random, and so is not pinned.
    if "estimate" in pinned:
        assert fit["estimate"].to_series().to_dict() == pytest.approx(pinned["estimate"], rel=1e-4)
