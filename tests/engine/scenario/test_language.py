"""Jumps in time, expressions in starts and schedules, repeats, noise, and merged contacts."""

import jax
import numpy as np
import oracles
import pytest
from epibatch.engine import InputError, Model, Scenario, run, simulate
from epibatch.engine.problem.compartmental import Problem
from epibatch.kernels.primitives.gamma import unit_gamma
from epibatch.kernels.primitives.loops import RUNS
from scipy import stats

DAYS = np.arange(31.0)


def decay(rate="k", parameters=(), flow=(), **keys):
    """Those left are exp(−∫ rate) of the first."""
    model = Model(
        compartments=["X", "Y"],
        parameters={"k": 0.05, "at": 10} | dict(parameters),
        flows=[{"from": "X", "to": "Y", "rate": rate} | dict(flow)],
    )
    return Scenario(**{"model": model, "days": 30, "population": 1000} | keys)


def time_past(at):
    return np.maximum(DAYS - at, 0)


def days_on(period, length):
    """Up to each day: the time within the first `length` days of each period."""
    return DAYS // period * length + np.minimum(DAYS % period, length)


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("where(t < at, k, 4 * k)", lambda at: 0.05 * DAYS + 0.15 * time_past(at)),
        ("5 * (at <= t < at + 0.02)", lambda at: 5 * (time_past(at) - time_past(at + 0.02))),
        ("0.2 * (mod(t, at) < 0.3)", lambda at: 0.2 * days_on(at, 0.3)),
        ("0.01 * floor(t / at)", lambda at: 0.01 * sum(time_past(n * at) for n in range(1, 70))),
        (
            "0.01 * abs(t - at)",
            lambda at: 0.01 * (time_past(at) ** 2 - (DAYS - at) ** 2 / 2 + at**2 / 2),
        ),
    ],
)
def test_a_jump_in_time_meets_the_tolerance_wherever_it_falls(rate, integral):
    moments = [0.5, 1, 6.999, 7, 7.001, 12.3456, 29.99]
    result = run(decay(rate, sweep={"values": {"at": moments}}))
    assert oracles.error(result["X"], [1000 * np.exp(-integral(at)) for at in moments]) < 1e-4


def test_the_stochastic_engine_meets_a_short_jump():
    keys = {"engine": "stochastic", "population": 1e6, "parameters": {"at": 7.31}}
    left = run(decay("5 * (at <= t < at + 0.02)", **keys))["X"][0, -1]
    assert left == pytest.approx(1e6 * np.exp(-0.1), abs=4 * np.sqrt(1e6 * 0.1))


def test_the_day_of_a_jump_has_a_gradient(x64):
    scenario = decay("where(t < at, k, 4 * k)", tolerance=1e-7)
    gradient = jax.grad(lambda at: simulate(scenario, {"at": at})["X"][-1])(12.3)
    assert gradient == pytest.approx(0.15 * 1000 * np.exp(-1.5 - 0.15 * 17.7), rel=1e-5)


def test_an_odes_rate_cannot_jump_with_the_state():
    with pytest.raises(InputError, match=r"jump as Y changes.*trigger"):
        run(decay("where(Y > 100, 0, k)"))
    daily = run(decay("where(Y > 100, 0, k)", engine="discrete"))["X"]
    assert daily[0, -1] == pytest.approx(1000 * 0.95**3)


def test_a_start_a_schedule_and_a_pulse_follow_a_sweep():
    keys = {
        "parameters": {"first": 0.1, "cut": 0.5},
        "initial": {"Y": "first * 1000"},
        "schedules": {"k": {"days": ["at", "at + 5"], "factors": ["1 - cut", 1]}},
        "pulses": [{"day": "at + 10", "from": "X", "to": "Y", "share": "cut / 2"}],
        "sweep": {"values": {"at": [3.5, 11], "cut": [0.2, 1], "first": [0, 0.3]}},
    }
    result = run(decay(**keys))
    at, cut, first = (result[key].values[:, None] for key in ("at", "cut", "first"))
    integral = 0.05 * (DAYS - cut * (time_past(at) - time_past(at + 5)))
    exact = 1000 * (1 - first) * np.exp(-integral) * np.where(at + 10 <= DAYS, 1 - cut / 2, 1)
    assert oracles.error(result["X"], exact) < 1e-4


@pytest.mark.parametrize("engine", ["ode", "discrete"])
def test_a_schedule_repeats(engine):
    week = {"days": [0, 5], "values": [0.1, 0], "repeat": 7}
    left = run(decay(schedules={"k": week}, engine=engine))["X"][0]
    per_day = np.exp(-0.1) if engine == "ode" else 0.9
    assert oracles.error(left, 1000 * per_day ** days_on(7, 5)) < 1e-4


def test_a_noisy_rate_has_the_mean_and_variance_of_its_closed_form():
    """With Γ of mean t and variance σ²t, E exp(−kΓ) = (1 + kσ²)^(−t/σ²)."""
    people, runs, variance = 1e5, 4000, 0.64
    keys = {"engine": "stochastic", "population": people, "replicates": runs}
    left = run(decay(parameters={"sigma": 0.8}, flow={"noise": "sigma"}, **keys))["X"].values
    for day in (1, 10, 30):
        first, second = ((1 + n * 0.05 * variance) ** (-day / variance) for n in (1, 2))
        wanted = people * (first - second) + people**2 * (second - first**2)
        own = left[:, day].astype(float)
        assert own.mean() == pytest.approx(people * first, abs=4 * np.sqrt(wanted / runs))
        error = np.sqrt((stats.kurtosis(own) + 2) / runs)
        assert own.var() == pytest.approx(wanted, rel=4 * error)


@pytest.mark.parametrize("shape", [0.05, 1, 30, 1e9])
@pytest.mark.usefixtures("x64")
def test_gamma_variates_have_scipys_distribution(shape):
    keys = np.random.default_rng(0).integers(0, 2**32, (2, 20_000), np.uint32)
    draw = jax.vmap(lambda key: unit_gamma(key, 3, np.float64(shape)), axis_name=RUNS)
    variates = draw(tuple(keys))
    assert stats.kstest(variates, stats.gamma(shape, scale=1 / shape).cdf).pvalue > 1e-3


def test_noise_is_refused_where_it_cannot_act():
    noisy = {"flow": {"noise": 0.1}, "engine": "stochastic"}
    with pytest.raises(InputError, match="noise"):
        run(decay(**noisy, stochastic={"method": "exact"}))
    with pytest.raises(InputError, match="reads no people"):
        decay(flow={"noise": "Y"})


def test_a_finer_contact_matrix_is_merged_by_population(write):
    people = np.array([100.0, 300, 200, 400])
    fine = np.array([[8, 3, 2, 1], [1, 9, 2, 2], [1, 3, 5, 2], [0.25, 1.5, 1, 3]])
    bands = ["0-9", "10-19", "20-59", "60+"]
    write(
        "ages.csv",
        "age,people\n" + "".join(f"{x},{n}\n" for x, n in zip(bands, people, strict=True)),
    )
    write("contacts.csv", "\n".join([",".join(bands), *(",".join(map(str, x)) for x in fine)]))
    ages = {"table": "ages.csv", "contacts": "contacts.csv", "groups": ["0-19", "20+"]}
    scenario = Scenario(model="sir", days=1, ages=ages, output={"r0": True})
    merged = np.zeros((2, 2))
    for a, b in np.ndindex(4, 4):
        merged[a // 2, b // 2] += people[a] * fine[a, b] / people[a // 2 * 2 :][:2].sum()
    parameters = scenario.parameters
    wanted = np.linalg.eigvals(merged).max() * parameters["beta"] / parameters["gamma"]
    assert run(scenario)["R0"].item() == pytest.approx(wanted, rel=1e-9)
    assert Problem(scenario).strata.residents.tolist() == [400, 600]
