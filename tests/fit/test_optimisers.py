"""Every descent is an optax transformation, and the named one alone moves the values."""

import json
import subprocess
import sys

import numpy as np
import optax
import oracles
import pytest
from decay import DAYS, FREE, curve, decay, table
from epibatch.engine import InputError, Scenario
from epibatch.engine.common import hardware
from epibatch.engine.jobs.runner import Runner
from epibatch.fit import calibrate
from epibatch.fit.calibration import check_fit
from epibatch.fit.methods.search import screen
from epibatch.fit.optimisers import choice
from scipy.optimize import curve_fit

from benchmarks.support.generated_fits import zones_fit

NOISY = curve(0.12, 800) + np.random.default_rng(1).normal(0, 4, len(DAYS))
BEST = curve_fit(lambda t, k, a: a * np.exp(-k * t), DAYS, NOISY, (0.1, 700))[0]
FIRST_ORDER = ["lbfgs", "adam"]


def warnings(result):
    return json.loads(result.attrs["warnings"])


@pytest.mark.parametrize("name", ["gauss_newton", *FIRST_ORDER])
def test_each_reaches_scipys_optimum_and_a_bound_that_binds(write, name):
    write("cases.csv", table(a=NOISY))
    result = calibrate(decay(optimiser=name))
    np.testing.assert_allclose(result["estimate"], BEST, rtol=1e-4)
    assert (result.attrs["optimiser"], warnings(result)) == (name, [])

    bounded = calibrate(decay(FREE | {"k": {"min": 0.001, "max": 0.1}}), optimiser=name)
    assert bounded["estimate"].sel(parameter="k") == 0.1
    shape = curve(0.1, 1)
    assert bounded["estimate"][1] == pytest.approx(shape @ NOISY / (shape @ shape), rel=1e-4)
    assert warnings(bounded)[0] == "k ends on its upper bound, 0.1."
    assert "converged" not in bounded.attrs["warnings"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gauss_newton", *FIRST_ORDER])
def test_each_fits_lviv(reference_data, name):
    result = calibrate(oracles.EXAMPLES / "lviv.toml", optimiser=name)
    assert result["r2_U"] >= 0.899
    assert "initial.E ends on its lower bound, 0." in warnings(result)
    assert "converged" not in result.attrs["warnings"]


def counted_wave(write):
    """Overdispersed new cases of an SEIR wave in a city, from a handful of first cases."""
    days = np.arange(0, 120, 3)
    field = oracles.seihurdp(beta=0.45, delta=0, alpha=0.2, gamma=0.15, w_H=1)
    S, E, *_ = oracles.integrate(field, [1e6 - 20, 0, 20, 0], 120)[:, days]
    mean = 0.2 * np.diff(-S - E, prepend=-S[0]) + 1
    write(
        "cases.csv", table(days, n=np.random.default_rng(0).negative_binomial(30, 30 / (30 + mean)))
    )
    fit = {"data": "cases.csv", "loss": "negative_binomial"}
    fit["observe"] = {"n": {"output": "0.2 * total_onset", "kind": "new"}}
    bounds = {"beta": (0.05, 3), "gamma": (0.02, 1), "initial.I": (0, 1e4)}
    fit["free"] = {key: {"min": low, "max": high} for key, (low, high) in bounds.items()}
    return Scenario(model="seir", population=1e6, parameters={"alpha": 0.2}, fit=fit)


def changing_rate(write):
    days = np.arange(61)
    exact = 800 * np.exp(-0.03 * days - 0.2 * np.sin(days / 10))
    write("cases.csv", table(days, a=exact + np.random.default_rng(0).normal(0, 3, 61)))
    return decay(FREE | {"k": FREE["k"] | {"every": 10}})


def many_zones(write):
    return zones_fit(write("folder/made", "").parent, 12, starts=8)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [counted_wave, changing_rate, many_zones])
def test_all_three_reach_one_optimum(write, problem):
    scenario = problem(write)
    reference = calibrate(scenario, optimiser="gauss_newton")
    width = (reference["upper"] - reference["lower"]).values
    for name in FIRST_ORDER:
        result = calibrate(scenario, optimiser=name)
        assert (abs(result["estimate"] - reference["estimate"]).values < 0.01 * width).all(), name
        assert result["start_status"][0] == 1, name


def test_an_optimiser_that_does_nothing_stays_at_the_best_start_and_says_so(write):
    write("cases.csv", table(a=NOISY))
    result = calibrate(decay(), "fit.zarr", optimiser=optax.set_to_zero())
    with hardware.computing("float64"):
        starts = screen(check_fit(decay()).search, Runner()).starts
    misfits = [np.sum((curve(*start) - NOISY) ** 2) for start in starts]
    assert result["estimate"].values.tolist() == starts[np.argmin(misfits)].tolist()
    assert "The best start had not converged when the optimiser stopped." in warnings(result)

    # A store knows its optimiser, whichever object stands for it.
    calibrate(decay(), "fit.zarr", optimiser=optax.set_to_zero(), progress=pytest.fail)
    for other in (None, optax.sgd(0.1)):
        with pytest.raises(InputError, match="holds the results of another"):
            calibrate(decay(), "fit.zarr", optimiser=other)


@pytest.mark.parametrize(
    "optimiser",
    [optax.adam(0.05), pytest.param(optax.lbfgs(), marks=pytest.mark.slow)],
    ids=["adam", "lbfgs with its own line search"],
)
def test_any_optax_transformation_descends(write, optimiser):
    write("cases.csv", table(a=NOISY))
    result = calibrate(decay(), optimiser=optimiser)
    np.testing.assert_allclose(result["estimate"], BEST, rtol=1e-3)


@pytest.mark.parametrize(
    ("optimiser", "message"), [("adma", "'lbfgs' or 'adam'"), (optax.adam, "such as optax.adam")]
)
def test_what_is_no_optimiser_is_refused(write, optimiser, message):
    write("cases.csv", table(a=NOISY))
    with pytest.raises(InputError, match=message):
        calibrate(decay(), optimiser=optimiser)


def test_auto_takes_gradients_alone_for_many_unknowns():
    assert [choice.choose("auto", size).name for size in (4, 2000)] == ["gauss_newton", "lbfgs"]


@pytest.mark.slow
def test_workers_that_all_solve_large_systems_do_not_wait_for_each_other():
    program = """
import jax, numpy as np
from epibatch.engine.common import hardware
from epibatch.kernels.primitives.linalg import solve
matrices = np.random.default_rng(0).normal(size=(2, 400, 400))
many = jax.jit(jax.vmap(lambda matrix: solve(matrix @ matrix, (matrix @ matrix).sum(1))))
assert np.allclose(hardware.in_threads(lambda _: np.array(many(matrices)), range(40)), 1, 1e-3)
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)
