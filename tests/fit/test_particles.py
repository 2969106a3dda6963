"""The particle filter and the fits on it, against exact likelihoods and generated outbreaks."""

import itertools

import numpy as np
import oracles
import pytest
from decay import DECAY
from epibatch.analysis import plot
from epibatch.engine import EpibatchWarning, Scenario, open_results
from epibatch.fit import backtest, calibrate, forecast, log_likelihood
from epibatch.fit.calibration import check_fit
from epibatch.fit.methods.particles.filter import ParticleFilter
from epibatch.fit.methods.particles.swarm import Streams, Swarm
from reports import DAY_ZERO, save
from scipy import stats

START = {"engine": "stochastic", "start": str(DAY_ZERO)}


def test_a_small_outbreak_matches_the_forward_algorithm():
    people, beta, gamma, seen = 9, 1.2, 0.4, [1, 3, 2, 4, 1, 0, 1]
    chances, exact = {(7, 2): 1.0}, 0.0
    for count in seen:
        after = {}
        for (S, I), chance in chances.items():
            for new, gone in itertools.product(range(S + 1), range(I + 1)):
                step = stats.binom.pmf([new, gone], [S, I], -np.expm1([-beta * I / people, -gamma]))
                state = S - new, I + new - gone
                after[state] = after.get(state, 0) + chance * step.prod()
        after = {x: p * stats.poisson.pmf(count, 0.7 * x[1] + 0.1) for x, p in after.items()}
        exact += np.log(total := sum(after.values()))
        chances = {x: p / total for x, p in after.items()}
    save(1 + np.arange(7), ill=seen)
    fit = {"data": "generated.csv", "loss": "poisson", "particles": 20_000}
    fit["observe"] = {"ill": {"output": "0.7 * I + 0.1"}}
    keys = {"population": people, "initial": {"I": 2}, "stochastic": {"steps_per_day": 1}}
    found = log_likelihood(
        Scenario(model="sir", fit=fit, **keys, **START), {"beta": beta, "gamma": gamma}
    )
    assert abs(found - exact) < 4 * found.error < 0.03


def pure_death(seen, days, method="auto", **fit):
    save(days, ill=seen)
    fit = {"data": "generated.csv", "loss": "poisson", "observe": {"A": "ill"}} | fit
    keys = {"population": 60, "initial": {"A": 60}, "stochastic": {"method": method}}
    return Scenario(model=DECAY, fit=fit, **keys, **START)


def exact_for_pure_death(seen, days, k):
    left, found = np.arange(61), 0.0
    chances = (left == 60) * 1.0
    for count, length in zip(seen, np.diff(days, prepend=0), strict=True):
        chances = stats.binom.pmf(left[:, None], left, np.exp(-k * length)) @ chances
        chances *= stats.poisson.pmf(count, left)
        found, chances = found + np.log(chances.sum()), chances / chances.sum()
    return found


SEEN, DAYS = [52, 47, 30, 29, 12, 9], [1, 3, 6, 7, 14, 20]


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_each_method_gives_the_likelihood_in_continuous_time(method):
    found = log_likelihood(pure_death(SEEN, DAYS, method, particles=10_000))
    assert abs(found - exact_for_pure_death(SEEN, DAYS, 0.1)) < 4 * found.error < 0.04


@pytest.mark.slow
def test_particle_mcmc_has_the_exact_posterior():
    free = {"k": {"min": 0.01, "max": 1, "log": True}}
    fit = calibrate(pure_death(SEEN, DAYS, free=free, starts=2, particles=500, draws=800))
    grid = np.geomspace(0.03, 0.3, 300)
    weights = np.exp([exact_for_pure_death(SEEN, DAYS, k) for k in grid])
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    assert fit["estimate"].item() == pytest.approx(grid[weights.argmax()], abs=0.3 * sd)
    assert float(fit["draws"].mean()) == pytest.approx(mean, abs=0.15 * sd)
    assert float(fit["draws"].std()) == pytest.approx(sd, rel=0.12)


@pytest.mark.slow
def test_consetts_measles_match_the_reference(reference_data):
    found = log_likelihood(
        Scenario.load(oracles.EXAMPLES / "consett.toml", {"fit.particles": 20_000})
    )
    assert abs(found + 104.355) < 3 * np.hypot(found.error, 0.011) < 0.12


@pytest.mark.slow
def test_a_generated_outbreak_is_recovered_in_shards(write, cli):
    rng, (S, I), weeks = np.random.default_rng(4), (19_970, 30), np.zeros(14)
    for day in range(98):
        new, gone = rng.binomial([S, I], -np.expm1([-0.4 * I / 20_000, -0.2]))
        S, I, weeks[day // 7] = S - new, I + new - gone, weeks[day // 7] + new
    save(7 * np.arange(1, 15), cases=rng.negative_binomial(50, 50 / (50 + 0.3 * weeks)))
    write(
        "s.toml",
        f"""model = "sir"
        engine = "stochastic"
        population = 20000
        start = {DAY_ZERO}
        stochastic.steps_per_day = 1
        parameters = {{ gamma = 0.2, rho = 1 }}
        [fit]
        data = "generated.csv"
        loss = "negative_binomial"
        starts = 4
        particles = 1000
        observe.cases = {{ output = "rho * total_infection", kind = "new" }}
        free.beta = {{ min = 0.1, max = 2 }}
        free.rho = {{ min = 0.01, max = 1 }}
        free."initial.I" = {{ min = 1, max = 500, log = true }}""",
    )
    assert "Shard 0/2 is done" in cli("fit", "s.toml", "-o", "f.zarr", "--shard", "0/2").out
    assert "log-likelihood -" in cli("fit", "s.toml", "-o", "f.zarr", "--shard", "1/2").out
    fit = open_results("f.zarr").load()
    np.testing.assert_allclose(fit["estimate"][:2], [0.4, 0.3], rtol=0.12)
    assert (abs(fit["draws"].mean("draw") - [0.4, 0.3, 30]) < 3 * fit["draws"].std("draw")).all()
    assert (fit["draws"].sel(parameter="initial.I") % 1 == 0).all()
    assert fit["r2_cases"] > 0.95 and fit["log_likelihood_error"] < 0.2
    assert plot(fit).axes
    # R_t is β S / (γ N), and the outbreak ends with about a fifth left.
    assert fit["curve_Rt"][0] == pytest.approx(float(fit["draws"][:, 0].mean()) / 0.2, rel=0.01)
    assert fit["lower_curve_Rt"][-1] / 1.2 < 2 * S / 20_000 < fit["upper_curve_Rt"][-1] * 1.2


def test_a_collapse_is_warned_of():
    with pytest.warns(EpibatchWarning, match="The particles collapse on 2030-01-08"):
        log_likelihood(pure_death([52, 47, 30, 400, 12, 9], DAYS, particles=200))


def exact_with_a_delay(seen, k, people, shares, week):
    """Deaths are reported on their day or the next. The state is who is left, and who just died."""
    chances, log_likelihood = {(people, 0): 1.0}, 0.0
    for count, factor in zip(seen, week, strict=True):
        after = {}
        for (left, yesterday), chance in chances.items():
            for today in range(left + 1):
                mean = factor * (shares[0] * today + shares[1] * yesterday) + 1e-9
                step = stats.binom.pmf(today, left, -np.expm1(-k)) * stats.poisson.pmf(count, mean)
                after[left - today, today] = after.get((left - today, today), 0) + chance * step
        total = sum(after.values())
        log_likelihood += np.log(total)
        chances = {state: chance / total for state, chance in after.items()}
    return log_likelihood


@pytest.mark.slow
@pytest.mark.newest
def test_a_filter_with_a_delay_and_weekdays_has_the_exact_likelihood():
    seen = [1, 4, 2, 3, 0, 2, 1, 1]
    save(1 + np.arange(8), dead=seen)
    dead = {"output": "total_loss", "kind": "new", "weekday": True, "delay": {"shares": [0.3, 0.7]}}
    fit = {
        "data": "generated.csv",
        "loss": "poisson",
        "observe": {"dead": dead},
        "particles": 20_000,
    }
    scenario = Scenario(model=DECAY, population=20, initial={"A": 20}, fit=fit, **START)
    found = log_likelihood(scenario, {"k": 0.15, "weekday_dead_sunday": 0.4})
    # Day 5 is a Sunday.
    week = np.where(1 + np.arange(8) == 5, 0.4, 1) * 7 / 6.4
    exact = exact_with_a_delay(seen, 0.15, 20, [0.3, 0.7], week)
    assert abs(found - exact) < 4 * found.error < 0.03


@pytest.mark.parametrize("kind", ["level", "increments", "cumulative"])
@pytest.mark.parametrize("delay", [{"mean": 4, "sd": 2}, {"shares": [0.2, 0, 0.8]}], ids=str)
def test_a_particles_buffer_gives_what_the_convolution_of_its_path_does(x64, kind, delay):
    days = np.arange(0, 90, 3)
    save(days, n=np.arange(len(days)) ** 2)
    series = {"output": "B", "kind": kind, "delay": delay, "weekday": True, "sd": 50}
    fit = {"data": "generated.csv", "observe": {"n": series}, "free": {"k": {"min": 0, "max": 1}}}
    scenario = Scenario(model=DECAY, population=900, initial={"A": 800}, fit=fit, **START)
    posterior = check_fit(scenario).posterior
    values = np.array([[0.03, 0.5, 0.8, 1, 1.2, 1.5, 0.3]])
    scales = posterior.likelihood.with_stated(values, np.ones(len(posterior.likelihood.series_of)))

    # With one particle, the filter's likelihood is that of its path.
    def one_particle():
        return Swarm(values[:, None], scales[:, None]), 1, Streams(0, np.arange(1), 1)

    particle_filter = ParticleFilter(posterior)
    path = particle_filter.trace(*one_particle(), last_day=int(days[-1])).outputs
    expected = posterior.expected_from(path, values)
    by_convolution = posterior.likelihood.log_prob(
        posterior.observations.observed, expected, scales
    )
    by_buffer = particle_filter.run(*one_particle()).log_likelihood
    np.testing.assert_allclose(by_buffer, by_convolution, rtol=1e-12)


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_a_filter_with_a_trigger_has_the_exact_likelihood(method):
    """Once 20 have gone, the rate is five times as high, from the end of that day on."""
    left, exact = np.arange(61), 0.0
    seen = dict(zip([2, 4, 5, 7, 8], [50, 38, 30, 11, 6], strict=True))
    chances = (left == 60) * 1.0
    for day in range(1, 9):
        rates = np.where(left <= 40, 0.5, 0.1)
        chances = stats.binom.pmf(left[:, None], left, np.exp(-rates)) @ chances
        if day in seen:
            chances *= stats.poisson.pmf(seen[day], left)
            exact, chances = exact + np.log(chances.sum()), chances / chances.sum()
    scenario = pure_death(list(seen.values()), list(seen), method, particles=10_000)
    trigger = {"watch": "B", "on": 19.5, "off": 0, "factors": {"k": 5}}
    found = log_likelihood(scenario.replace({"triggers.fast": trigger}))
    assert abs(found - exact) < 4 * found.error < 0.05


@pytest.mark.slow
def test_a_forecast_goes_on_from_the_filters_last_states(cli):
    """Luck has left far more than the rate explains. Exact reports pin the last state at 45."""
    observe = {"A": {"column": "ill", "loss": "normal", "sd": 0.5}}
    free = {"k": {"min": 0.0499, "max": 0.0501}}
    keys = {"starts": 2, "max_steps": 2, "particles": 500}
    scenario = pure_death(
        [59, 57, 54, 52, 48, 45], range(2, 13, 2), observe=observe, free=free, **keys
    )
    assert "epibatch forecast" in cli("fit", scenario.save("study"), "-o", "fit.zarr").out
    ahead = forecast("fit.zarr", horizon=10)["value"].sel(horizon=10).squeeze()
    # A run from day 0 would have a median of 20.
    exact = stats.binom(45, np.exp(-0.5)).ppf(ahead["quantile"])
    np.testing.assert_allclose(ahead[2:-2], exact[2:-2], atol=1)


@pytest.mark.slow
def test_a_stochastic_model_is_backtested():
    days = np.arange(1, 25)
    rng = np.random.default_rng(0)
    left = np.sum(rng.exponential(1 / 0.08, 2000) > days[:, None], 1)
    free = {"k": {"min": 0.01, "max": 1}}
    keys = {"starts": 2, "max_steps": 10, "particles": 100, "draws": 32}
    scenario = pure_death(rng.poisson(left), days, free=free, **keys)
    scenario = scenario.replace({"population": 2000, "initial.A": 2000})
    scores = backtest(scenario, "2030-01-16", "2030-01-20", horizon=4, every=4)
    model = scores["wis"].mean(["origin", "target", "horizon", "location"])
    assert scores.sizes["origin"] == 2 and model[0] < model.sel(model="flat") / 3


@pytest.mark.slow
def test_iterated_filtering_finds_consetts_reporting_share(reference_data):
    keys = {"fit.starts": 2, "fit.draws": 32}
    fit = calibrate(Scenario.load(oracles.EXAMPLES / "consett.toml", keys))
    assert fit["log_likelihood"] > -104.355 - 0.25
    assert fit["start_agrees"].all()
