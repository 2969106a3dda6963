"""`log_density`, against SciPy, differences and another library's sampler."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from decay import FREE, curve, decay, table
from epibatch.engine import InputError
from epibatch.fit import log_density, log_likelihood
from scipy import optimize, stats

COUNTS = np.random.default_rng(2).negative_binomial(8, 8 / (8 + curve(0.12, 800)))
VALUES = {"k": 0.11, "initial.A": 760.0}
pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture(autouse=True)
def _cases(write):
    write("cases.csv", table(a=COUNTS))


def exactly(free=FREE, observe=None, **fit):
    return decay(free, observe, **fit).replace({"tolerance": 1e-9})


def by_scipy(loss, x):
    """With the scale at its likeliest."""
    mean = curve(*x)
    if loss == "normal":
        return stats.norm.logpdf(COUNTS, mean, np.sqrt(np.mean((COUNTS - mean) ** 2))).sum()

    def minus(log_k):
        k = np.exp(log_k)
        return -stats.nbinom.logpmf(COUNTS, k, k / (k + mean)).sum()

    return -optimize.minimize_scalar(minus, (1, 3), tol=1e-12).fun


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["normal", "negative_binomial"])
def test_its_value_gradient_and_hessian_are_scipys(loss):
    density = log_density(exactly(loss=loss), prior=False)
    assert density(VALUES) == pytest.approx(log_likelihood(exactly(loss=loss), VALUES), abs=1e-5)

    here = np.array(list(VALUES.values()))

    def scaled(x):
        return density(dict(zip(VALUES, x * here, strict=True)))

    def slopes(function, x):
        return np.array([function(x + d) - function(x - d) for d in 1e-4 * np.eye(2)]) / 2e-4

    def reference(x):
        return by_scipy(loss, x * here)

    ones = np.ones(2)
    assert scaled(ones) == pytest.approx(reference(ones), abs=1e-5)
    np.testing.assert_allclose(jax.grad(scaled)(ones), slopes(reference, ones), rtol=1e-4)
    hessian = slopes(lambda x: slopes(reference, x), ones)
    np.testing.assert_allclose(jax.hessian(scaled)(ones), hessian, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.newest
def test_the_priors_are_normalised_densities_of_the_values():
    free = {
        "k": {"min": 0.01, "max": 1, "every": 30, "drift": 0.3, "log": True},
        "c": {"min": 0.5, "max": 3, "prior": {"mean": 1, "sd": 0.5}},
        "initial.A": {"min": 100, "max": 5000, "prior": {"median": 700, "factor": 2}},
    }
    values = {"schedules.k.values.0": 0.1, "schedules.k.values.1": 0.13, "c": 1.1, "initial.A": 760}
    scenario = exactly(free, loss="poisson")
    density = log_density(scenario)
    assert density.bounds == dict(
        zip(values, [(0.01, 1)] * 2 + [(0.5, 3), (100, 5000)], strict=True)
    )
    start = stats.lognorm(np.log(2), scale=700)
    expected = (
        stats.loguniform.logpdf(0.1, 0.01, 1)
        + stats.lognorm.logpdf(0.13, 0.3, scale=0.1)
        + stats.truncnorm.logpdf(1.1, -1, 4, 1, 0.5)
        + start.logpdf(760)
        - np.log(start.cdf(5000) - start.cdf(100))
    )
    assert density(values) - log_likelihood(scenario, values) == pytest.approx(expected, abs=1e-5)
    many = {key: jnp.array([x, x, x], float) for key, x in values.items()}
    many |= {"c": jnp.array([1.1, 3.1, -1])}
    assert jax.jit(jax.vmap(density))(many).tolist() == pytest.approx(
        [float(density(values)), -np.inf, -np.inf]
    )


@pytest.mark.slow
@pytest.mark.newest
def test_it_takes_a_delay_weekdays_and_a_trigger():
    observe = {"n": {"column": "a", "output": "A", "weekday": True, "delay": {"mean": 2, "sd": 1}}}
    trigger = {"watch": "B", "on": 4500, "off": 0, "factors": {"k": 0.5}}
    scenario = exactly(FREE, observe, loss="poisson").replace({"triggers.slow": trigger})
    density = log_density(scenario, prior=False)
    values = dict.fromkeys(density.bounds, 1.2) | VALUES
    assert density(values) == pytest.approx(log_likelihood(scenario, values), abs=1e-3)
    with pytest.raises(InputError, match="triggers has no gradient"):
        jax.grad(density)(values)


@pytest.mark.slow
def test_blackjax_samples_it():
    density = log_density(decay({"k": FREE["k"]}, loss="poisson"))
    kernel = blackjax.nuts(density, step_size=0.001, inverse_mass_matrix=jnp.ones(1))

    def step(state, key):
        state, _ = kernel.step(key, state)
        return state, state.position["k"]

    keys = jax.random.split(jax.random.key(0), 1000)
    draws = jax.lax.scan(step, kernel.init({"k": 0.12}), keys)[1][100:]
    grid = np.linspace(0.09, 0.15, 2000)
    weights = stats.poisson.logpmf(COUNTS, curve(grid[:, None], 800)).sum(1)
    weights = np.exp(weights - weights.max())
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    effective = float(blackjax.ess(draws[None]))
    assert abs(draws.mean() - mean) < 3.5 * sd / np.sqrt(effective)


def test_what_it_cannot_take_is_refused():
    density = log_density(decay())
    for values, message in (
        ({"k": 0.1}, "no value for initial.A"),
        (VALUES | {"c": 1}, "unknown free key 'c'"),
        (VALUES | {"k": np.ones(3)}, "use jax.vmap"),
    ):
        with pytest.raises(InputError, match=message):
            density(values)
    with jax.enable_x64(False), pytest.raises(InputError, match="needs float64"):
        density(VALUES)
    with pytest.raises(InputError, match="draws at random"):
        log_density(decay().replace({"engine": "stochastic"}))
