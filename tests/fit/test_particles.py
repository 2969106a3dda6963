"""The particle filter and the fits on it, against exact likelihoods and generated outbreaks."""

import itertools

import numpy as np
import oracles
import pytest
from decay import DECAY
from epibatch.analysis import plot
from epibatch.engine import EpibatchWarning, InputError, Scenario, open_results
from epibatch.fit import calibrate, forecast, log_likelihood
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
    with pytest.raises(InputError, match="cannot be forecast"):
        forecast(fit)


def test_a_collapse_is_warned_of():
    with pytest.warns(EpibatchWarning, match="The particles collapse on 2030-01-08"):
        log_likelihood(pure_death([52, 47, 30, 400, 12, 9], DAYS, particles=200))


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        ({"intervals": "nuts"}, "'nuts' needs gradients"),
        ({"observe": {"A": {"column": "ill", "weekday": True}}}, "takes no `delay` or `weekday`"),
    ],
)
def test_what_a_filter_cannot_do_is_refused(fit, message):
    with pytest.raises(InputError, match=message):
        calibrate(pure_death(SEEN, DAYS, free={"k": {"min": 0, "max": 1}}, **fit))


@pytest.mark.slow
def test_iterated_filtering_finds_consetts_reporting_share(reference_data):
    keys = {"fit.starts": 2, "fit.draws": 32}
    fit = calibrate(Scenario.load(oracles.EXAMPLES / "consett.toml", keys))
    assert fit["log_likelihood"] > -104.355 - 0.25
    assert fit["start_agrees"].all()
