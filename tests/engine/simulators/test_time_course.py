"""Rates that move fast in time: no run that is marked good misses the tolerance."""

import itertools

import jax
import numpy as np
import pytest
from epibatch.engine import Model, Scenario, run, simulate
from epibatch.engine.expressions.expression import evaluate, parse
from epibatch.engine.problem import time_course
from epibatch.engine.simulators import ode
from oracles import error
from scipy.integrate import odeint

DAYS = 30
# Each as the model has it, and as NumPy computes it, with w a frequency and c a moment.
SHAPES = {
    "1 + sin(2*pi*w*t + c)": lambda t, w, c: 1 + np.sin(2 * np.pi * w * t + c),
    "0.6 - 0.4 * tanh(3*w*(t - c))": lambda t, w, c: 0.6 - 0.4 * np.tanh(3 * w * (t - c)),
    "0.5 + 9*w*exp(-(9*w*(t - c))^2)": lambda t, w, c: (
        0.5 + 9 * w * np.exp(-((9 * w * (t - c)) ** 2))
    ),
    "0.3 + max(0, 1 - w*t/c)": lambda t, w, c: 0.3 + max(0, 1 - w * t / c),
    "3 * max(0, cos(2*pi*w*t))": lambda t, w, c: 3 * max(0, np.cos(2 * np.pi * w * t)),
    "0.3 + 1 / (1 + exp(5*w*(t - c)))": lambda t, w, c: 0.8 - 0.5 * np.tanh(2.5 * w * (t - c)),
    "0.5 + 5*w*max(0, 1 - 5*w*max(t - c, c - t))": lambda t, w, c: (
        0.5 + 5 * w * max(0, 1 - 5 * w * abs(t - c))
    ),
    "0.5 + 4 * sin(w*t + c)^40": lambda t, w, c: 0.5 + 4 * np.sin(w * t + c) ** 40,
    "0.5 + 3*w / (1 + (9*w*(t - c))^2)": lambda t, w, c: 0.5 + 3 * w / (1 + (9 * w * (t - c)) ** 2),
    "0.4 + min(1, w*sqrt(t)/c) * (1 + cos(4*pi*t))": lambda t, w, c: (
        0.4 + min(1, w * t**0.5 / c) * (1 + np.cos(4 * np.pi * t))
    ),
}


def scenario_of(text, **keys):
    flows = [{"from": "S", "to": "I", "rate": f"0.4 * ({text})", "contact": "I"}]
    flows += [{"from": "I", "to": "R", "rate": 0.1}]
    model = Model(compartments=["S", "I", "R"], parameters={"w": 1, "c": 9}, flows=flows)
    return Scenario(
        model=model, days=DAYS, initial={"I": 0.01}, output={"series": ["S", "I"]}, **keys
    )


def exact(text, w, c):
    def field(y, t):
        new = 0.4 * SHAPES[text](max(t, 0), w, c) * y[0] * y[1]
        return [-new, new - 0.1 * y[1]]

    options = {"rtol": 1e-10, "atol": 1e-14, "hmax": 0.02 / max(w, 0.4), "mxstep": 10**6}
    return odeint(field, [0.99, 0.01], np.arange(DAYS + 1.0), **options).T


def check(text, count, write, **keys):
    rng = np.random.default_rng(list(SHAPES).index(text))
    # Whole frequencies and moments are those that a grid is blind to.
    w, c = 10 ** rng.uniform(-1, 1, count), rng.uniform(3, 25, count)
    w[::3], c[::4] = np.ceil(w[::3]), np.round(c[::4])
    write("points.csv", "w,c\n" + "\n".join(f"{a},{b}" for a, b in zip(w, c, strict=True)))
    found = run(scenario_of(text, sweep={"design": "table", "table": "points.csv"}, **keys))
    assert (found["status"] == 1).all()
    expected = [exact(text, *point) for point in zip(w, c, strict=True)]
    assert error(np.stack([found["S"], found["I"]], 1), expected) < keys.get("tolerance", 1e-4)


@pytest.mark.parametrize("text", list(SHAPES)[:4])
def test_a_few_runs_meet_the_tolerance(text, write):
    check(text, 4, write)


@pytest.mark.slow
@pytest.mark.parametrize("text", SHAPES)
def test_five_hundred_runs_meet_the_tolerance(text, write):
    check(text, 50, write)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"solver": "dopri8"}, {"tolerance": 1e-7}], ids=str)
def test_diffrax_steps_over_no_pulse(keys, write):
    check(list(SHAPES)[6], 8, write, **keys)


@pytest.mark.slow
def test_a_gradient_sees_a_narrow_pulse(x64):
    text = list(SHAPES)[2]
    found = jax.grad(lambda c: simulate(scenario_of(text), {"w": 8.0, "c": c})["I"][20])(9.3)
    assert found == pytest.approx(
        (exact(text, 8, 9.31) - exact(text, 8, 9.29))[1, 20] / 0.02, rel=1e-3
    )


def test_a_season_needs_no_shorter_steps_than_a_constant(monkeypatch):
    tried, real = [], ode.integration
    monkeypatch.setattr(ode, "integration", lambda *given: tried.append(given[-1]) or real(*given))
    run(scenario_of("0.5 + 0.1 * sin(2 * pi * t / 365)"))
    assert set(tried) == {1}


@pytest.mark.parametrize("text", [*SHAPES, "log(1 + t)^w * 2^(-t/c) - (t - c)^3 / t"])
def test_the_bounds_hold_what_dense_samples_show(text):
    tree, names = parse(text), {"w": np.float64(1.7), "c": np.float64(9.2)}
    for start, length in itertools.product((0.5, 8.9, 9.15, 20), (0.01, 0.3, 2)):
        times = np.linspace(start, start + length, 2001)
        values = evaluate(tree, names | {"t": times}, np)
        with np.errstate(all="ignore"):
            found = time_course._Survey(names, times[0], times[-1], np).bounds(tree)
        for (low, high), seen in (
            (found.value, values),
            (found.slope, np.diff(values) / np.diff(times)),
        ):
            slack = 1e-8 * (1 + np.abs(seen).max())
            assert not (seen.min() < low - slack or seen.max() > high + slack)
