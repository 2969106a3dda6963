"""Schedules, triggers and Erlang stages."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from epibatch.engine import InputError, Model, Scenario, run, simulate
from epibatch.engine.common.days import ONE_DAY
from epibatch.fit import calibrate
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.special import lambertw

DAYS = np.arange(81)
DECAY = Model(
    compartments=["A", "B"],
    parameters={"k": 0.02},
    flows=[{"name": "loss", "from": "A", "to": "B", "rate": "k"}],
)


def decay(**keys):
    return Scenario(**{"model": DECAY, "days": 80, "output": {"series": ["A", "loss"]}} | keys)


def stepped(first, second, levels=(0.02, 0.1, 0.01)):
    """What is left when the rate takes `levels` before, between and after two days."""
    spans = (
        np.minimum(DAYS, first),
        np.clip(DAYS, first, second) - first,
        np.maximum(DAYS - second, 0),
    )
    return np.exp(-np.dot(levels, spans))


@pytest.mark.parametrize("keys", [{}, {"solver": "tsit5"}], ids=str)
def test_integer_change_days_fall_exactly_there(keys):
    result = run(decay(schedules={"k": {"days": [30, 61], "values": [0.1, 0.01]}}, **keys)).isel(
        run=0
    )
    assert oracles.error(result["A"], stepped(30, 61)) < 1e-6
    np.testing.assert_allclose(
        (result["loss"] / result["A"])[[29, 30, 60, 61]], [0.02, 0.1, 0.1, 0.01]
    )


def test_each_run_has_its_own_change_days():
    firsts = [0, 0.3, 7, 30.5, 60]
    schedule = {"days": ["2021-01-31", "2021-03-02"], "factors": [5, 0.5]}
    sweep = {"values": {"schedules.k.days.0": firsts}}
    result = run(decay(start="2021-01-01", schedules={"k": schedule}, sweep=sweep))
    assert oracles.error(result["A"], [stepped(first, 60) for first in firsts]) < 1e-6


def test_knots_and_expressions_agree_with_scipy():
    knots = {"days": [10.5, 40, 55], "values": [0.6, 0.15, 0.4], "shape": "linear"}
    schedules = {"beta": knots, "alpha": "alpha * (1 + swing * sin(t / 5))", "delta": "2 * alpha"}
    keys = {
        "parameters": {"swing": 0},
        "sweep": {"values": {"swing": [0.5]}},
        "initial": {"E": 1e-4},
    }
    result = run(Scenario(model="seirs1", days=80, schedules=schedules, **keys))

    def field(t, y):
        alpha = 0.2 * (1 + 0.5 * np.sin(t / 5))
        return oracles.seirs1(np.interp(t, knots["days"], knots["values"]), alpha, 2 * alpha)(t, y)

    exact = oracles.integrate(field, [1 - 1e-4, 1e-4, 0, 0], 80)
    assert oracles.error([result[name][0] for name in "SEIR"], exact) < 1e-4


def test_gradients_reach_the_day_and_the_value_of_a_step(x64):
    scenario = decay(schedules={"k": {"days": [30, 60], "values": [0.1, 0.01]}}, tolerance=1e-8)

    def left(numbers):
        return simulate(
            scenario,
            dict(zip(("schedules.k.days.0", "schedules.k.values.0"), numbers, strict=True)),
        )["A"][-1]

    # A whole day coincides with a point of the solver's grid, which is the hard case.
    for first in (30.0, 30.4):
        expected = stepped(first, 60)[-1] * np.array([0.1 - 0.02, first - 60])
        np.testing.assert_allclose(jax.grad(left)(jnp.array([first, 0.1])), expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.newest
def test_the_day_and_the_value_of_a_step_can_be_fitted(write):
    rows = [
        f"{np.datetime64('2021-01-01') + day * ONE_DAY},{stepped(23.4, 60)[day]}"
        for day in DAYS[::3]
    ]
    write("cases.csv", "\n".join(["date,a", *rows]))
    free = {
        "schedules.k.days.0": {"min": 1, "max": 59},
        "schedules.k.values.0": {"min": 0, "max": 1},
    }
    fit = {"data": "cases.csv", "observe": {"A": "a"}, "free": free, "starts": 8}
    result = calibrate(decay(schedules={"k": {"days": [30, 60], "values": [0.5, 0.01]}}, fit=fit))
    assert result["estimate"].values == pytest.approx([23.4, 0.1], rel=1e-4)


def switch_days(result, name, run=0):
    days = np.stack([result[f"{form}_day_{name}"][run] for form in ("on", "off")], 1).ravel()
    return days[~np.isnan(days)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "within"),
    [({"tolerance": 1e-8}, 0.006), ({}, 0.1), ({"solver": "tsit5"}, 0.01)],
    ids=str,
)
def test_the_quarantine_switch_days_in_one_batch(keys, within):
    result = run(Scenario.load(oracles.EXAMPLES / "quarantine.toml", keys))
    references = [
        (59.35, 114.97, 134.60, 190.22),
        (59.35, 233.29, 294.88, 468.83),
        (59.35, 351.65, 455.20, 747.50),
    ]
    for index, reference in enumerate(references):
        np.testing.assert_allclose(
            switch_days(result, "quarantine", index)[:4], reference, atol=within
        )
    assert result["waves_quarantine"][2] == 2
    assert result["days_under_quarantine"][2] == pytest.approx(
        351.65 - 59.35 + 747.50 - 455.20, abs=0.1
    )


def test_delay_minimum_and_shrinking_agree_with_scipys_events():
    trigger = {"watch": "identification", "on": 1e-4, "off": 2e-5, "factors": {"beta": 0.5}}
    trigger |= {"delay": 3.3, "minimum_days": 35, "shrink": 1.5}
    result = run(Scenario(model="seirs1", days=330, triggers={"q": trigger}))

    t, y, pieces, days = 0, [1 - 1e-6, 1e-6, 0, 0], [], []

    def go(beta, until, level=None):
        nonlocal t, y

        def event(t, y):
            return 0.2 * y[1] - level

        event.terminal = True
        options = {"rtol": 1e-11, "atol": 1e-20, "dense_output": True, "events": level and event}
        piece = solve_ivp(oracles.seirs1(beta, 0.2, 0.2), (t, until), y, "DOP853", **options)
        pieces.append((t, piece.sol))
        t, y = piece.t[-1], piece.y[:, -1]

    for wave in range(4):
        go(0.25, 999, 1e-4 / 1.5**wave)
        go(0.25, t + 3.3)
        days.append(t)
        go(0.125, t + 35)
        if 0.2 * y[1] > 2e-5:
            go(0.125, 999, 2e-5)
        days.append(t)
    # The fifth threshold lies below `off`, so the fourth measure stays.
    np.testing.assert_allclose(switch_days(result, "q"), days[:7], atol=2e-3)
    reported = range(int(days[6]))
    exact = [next(sol for start, sol in pieces[::-1] if start <= day)(day)[1] for day in reported]
    assert oracles.error(result["E"][0, : len(exact)], exact) < 1e-4


@pytest.mark.parametrize("engine", ["ode", "discrete"])
def test_a_short_measure_does_not_lapse_while_its_trigger_is_exceeded(engine):
    # The watched output is above its threshold from day 10 to day 70.
    trigger = {"watch": "30 - max(t - 40, 40 - t)", "on": 0, "minimum_days": 14, "values": {"k": 0}}
    result = run(decay(engine=engine, triggers={"rule": trigger}))
    lifted = {"ode": 70, "discrete": 71}[engine]
    np.testing.assert_allclose(switch_days(result, "rule"), [10, lifted], atol=1e-6)
    assert (result["loss"][0, 11:70] == 0).all()
    assert (result["loss"][0, [9, 71]] > 0).all()
    assert result["days_under_rule"].item() == pytest.approx(lifted - 10)


def test_two_triggers_switch_apart_and_one_may_start_in_force():
    triggers = {
        "early": {"watch": "A", "on": 0.9, "off": 0.5, "factors": {"k": 2}},
        "late": {"watch": "total_loss", "on": 0.6, "off": 0, "values": {"k": 0}},
    }
    result = run(decay(triggers=triggers))
    lifted = np.log(2) / 0.04
    np.testing.assert_allclose(switch_days(result, "early"), [0, lifted], atol=1e-4)
    np.testing.assert_allclose(
        switch_days(result, "late"), [lifted + np.log(1.25) / 0.02], atol=1e-4
    )
    assert result["A"][0, -1] == pytest.approx(0.4, rel=1e-6)


def test_a_trigger_that_undoes_itself_at_once_fails_its_run():
    trigger = {"watch": "loss", "on": 0.01, "off": 0.005, "values": {"k": 0}}
    sweep = {"values": {"triggers.rule.minimum_days": [0, 9]}}
    assert run(decay(triggers={"rule": trigger}, sweep=sweep))["status"].values.tolist() == [6, 1]


@pytest.mark.slow
def test_a_gradient_through_a_trigger_is_refused(x64):
    scenario = decay(triggers={"rule": {"watch": "B", "on": 0.5, "off": 0, "values": {"k": 0}}})

    def left(k):
        return simulate(scenario, {"k": k})["A"][-1]

    np.testing.assert_allclose(
        jax.vmap(left)(jnp.array([0.001, 0.1])), [np.exp(-0.08), 0.5], rtol=1e-6
    )
    for transform in (jax.grad, jax.jacfwd, lambda f: jax.grad(jax.jit(f))):
        with pytest.raises(InputError, match="no gradient"):
            transform(left)(0.1)
    fit = {"data": "cases.csv", "observe": {"A": "a"}, "free": {"k": {"min": 0, "max": 1}}}
    with pytest.raises(InputError, match="no gradient"):
        calibrate(scenario.replace({"fit": fit}))


RULE = {"watch": "B", "on": 0.5, "off": 0.1}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"schedules": {"k": {"days": [30], "factors": [1 - 1.2]}}},
            r"flow loss \(A → B\): the rate is -0.004.*t = 30",
        ),
        (
            {"schedules": {"k": "k * (1 - cut * min(1, t / 60))"}, "parameters": {"cut": 1.2}},
            r"flow loss .* t = 51",
        ),
        (
            {"triggers": {"q": RULE | {"factors": {"k": -0.2}}}},
            r"under triggers.q, flow loss \(A → B\)",
        ),
        ({"schedules": {"k": {"days": [30, 20], "values": [1, 1]}}}, "the days must rise"),
        ({"schedules": {"k": {"days": [30, 40], "values": [1]}}}, "2 days but 1 numbers"),
        (
            {"schedules": {"k": {"days": ["2021-01-01"], "values": [1]}}},
            "needs the scenario's `start`",
        ),
        ({"schedules": {"kk": "t"}}, "unknown parameter 'kk'"),
        ({"schedules": {"k": "k * A"}}, "unknown parameter 'A'"),
        (
            {"schedules": {"k": "0.1"}, "sweep": {"values": {"k": [1, 2]}}},
            "its schedule replaces it",
        ),
        ({"sweep": {"values": {"schedules.k.days.0": [1, 2]}}}, "unknown key"),
        ({"triggers": {"q": RULE | {"off": 0.7, "values": {"k": 0}}}}, "off is 0.7, above `on`"),
        ({"triggers": {"q": RULE | {"off": 0.5, "values": {"k": 0}}}}, "without end"),
        ({"stages": {"B": 3}}, "no stay to divide"),
    ],
)
def test_a_mistake_is_named_before_the_run(keys, message):
    with pytest.raises(InputError, match=message):
        run(decay(**keys))


def test_stages_give_an_erlang_stay_and_keep_the_odds_of_its_endings():
    flows = [
        {"from": "I", "to": "R", "rate": 0.09},
        {"name": "dying", "from": "I", "to": "D", "rate": 0.01},
        {"from": "I", "rate": 0.005},
    ]
    model, output = (
        Model(compartments=["I", "R", "D"], flows=flows),
        {"series": ["I", "R", "total_dying"]},
    )
    for count in (1, 12):
        result = run(Scenario(model=model, days=80, stages={"I": count}, output=output)).isel(run=0)
        survival = stats.gamma(count, scale=10 / count).sf(DAYS) * np.exp(-0.005 * DAYS)
        assert oracles.error(result["I"], survival) < 1e-4
        np.testing.assert_allclose(result["R"], 9 * result["total_dying"], atol=1e-12)


def test_stages_keep_the_final_size_and_raise_the_peak():
    output = {"final": ["R"], "peak": ["I"]}
    result = run(
        Scenario(model="sir", days=600, output=output, sweep={"values": {"stages.I": [1, 6]}})
    )
    assert result["final_R"][1] == pytest.approx(result["final_R"][0].item(), abs=1e-4)
    assert result["peak_I"][1] > 1.2 * result["peak_I"][0]


@pytest.mark.parametrize("solver", ["auto", "tsit5"])
def test_a_threshold_that_is_passed_only_between_two_looks_is_seen(solver):
    flows = [{"from": a, "to": b, "rate": "k"} for a, b in ("AB", "BC")]
    model = Model(compartments=list("ABC"), parameters={"k": 0.73}, flows=flows)
    # B = kt exp(−kt), which is above the threshold for two hours around t = 1.37.
    rule = {"watch": "B", "on": 0.9995 / np.e, "off": 1e-9, "factors": {"k": 0.5}}
    found = run(Scenario(model=model, days=5, triggers={"q": rule}, solver=solver))
    crossing = -lambertw(-rule["on"]).real / 0.73
    assert found["on_day_q"][0, 0] == pytest.approx(crossing, abs=2e-3)
