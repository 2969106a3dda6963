"""Accuracy, fallbacks and failures of the ODE engine."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from epibatch.engine import InputError, Model, Scenario, run, simulate
from epibatch.kernels.compartmental.system import Status

BETAS = [0.19, 0.25, 0.6, 1.5, 6.0]


def seirs2(**keys):
    keys = {"days": 365, "parameters": {"alpha": 0.1}, "initial": {"E": 1e-7}} | keys
    return Scenario(model="seirs2", **keys)


def exact_seirs2(beta):
    return oracles.integrate(oracles.seirs2(beta, 0.1), [1 - 1e-7, 1e-7, 0, 0], 365)


def one_flow(rate, **keys):
    flows = [{"from": "A", "to": "B", "rate": rate}]
    model = Model(compartments=["A", "B"], parameters={"k": 0.1}, flows=flows)
    return Scenario(model=model, days=40, **keys)


@pytest.mark.parametrize(
    "keys",
    [{}, {"tolerance": 1e-8}, {"solver": "tsit5"}, {"precision": "float32", "tolerance": 1e-3}],
    ids=str,
)
def test_every_value_is_within_the_tolerance(keys):
    result = run(seirs2(sweep={"values": {"beta": BETAS}}, **keys))
    found = np.stack([result[name] for name in "SEIR"], 1)
    assert found.dtype == keys.get("precision", "float64")
    assert oracles.error(found, list(map(exact_seirs2, BETAS))) < keys.get("tolerance", 1e-4)


@pytest.mark.slow
@pytest.mark.newest
def test_a_peak_alone_is_within_the_tolerance():
    betas = np.geomspace(0.18, 6, 40)
    result = run(seirs2(sweep={"values": {"beta": betas}}, output={"peak": ["I"]}))
    exact = np.array([exact_seirs2(beta)[2] for beta in betas])
    np.testing.assert_allclose(result["peak_I"], exact.max(1), rtol=1e-4)
    on_that_day = exact[np.arange(40), result["peak_day_I"].values.astype(int)]
    np.testing.assert_allclose(on_that_day, exact.max(1), rtol=2e-4)


@pytest.mark.slow
@pytest.mark.newest
def test_a_stiff_model_needs_no_setting():
    sweep = {"values": {"alpha": [0.2, 30.0, 1e6]}}
    parameters = {"beta": 0.4, "gamma": 0.1}
    result = run(
        Scenario(model="seir", days=80, parameters=parameters, initial={"I": 1e-3}, sweep=sweep)
    )
    for index, alpha in enumerate(sweep["values"]["alpha"]):
        field = oracles.seihurdp(beta=0.4, delta=0, alpha=alpha, gamma=0.1, w_H=1)
        exact = oracles.integrate(field, [0.999, 0, 1e-3, 0], 80, "Radau", rtol=1e-9)
        assert oracles.error([result[name][index] for name in "SEIR"], exact) < 1e-4


def test_a_kink_in_a_rate_costs_no_accuracy():
    t = np.arange(41.0)
    result = run(one_flow("k * max(0, t - 10.3)"))
    assert oracles.error(result["A"][0], np.exp(-0.05 * np.maximum(0, t - 10.3) ** 2)) < 1e-4


def test_an_odd_number_of_days_ends_on_its_last_day():
    for days in (1, 7):
        result = run(one_flow("k").replace({"days": days}))
        np.testing.assert_allclose(result["A"][0], np.exp(-0.1 * np.arange(days + 1)), rtol=1e-5)


def test_a_large_population_loses_nobody():
    result = run(seirs2(population=1.4e9, initial={"E": 1}, days=1000))
    assert np.abs(sum(result[name] for name in "SEIR") - 1.4e9).max() < 0.01


def test_two_flows_between_the_same_compartments_each_count_once():
    flows = [
        {"name": "home", "from": "S", "to": "E", "rate": 0.1},
        {"name": "work", "from": "S", "to": "E", "rate": 0.3},
        {"name": "work", "from": "S", "to": "E", "rate": 0.1},
    ]
    output = {"series": ["home", "total_home", "total_work", "E"]}
    result = run(
        Scenario(model=Model(compartments=["S", "E"], flows=flows), days=10, output=output)
    )
    left = np.exp(-0.5 * np.arange(11))
    exact = [0.1 * left, 0.2 * (1 - left), 0.8 * (1 - left), 1 - left]
    assert oracles.error([result[name][0] for name in output["series"]], exact) < 1e-4


@pytest.mark.slow
@pytest.mark.newest
def test_a_rate_that_turns_negative_with_the_state_is_marked():
    result = run(one_flow("k + sin(t) * 20 * B", sweep={"values": {"k": [0.0, 0.1]}}))
    assert result["status"].values.tolist() == [Status.GOOD, Status.NEGATIVE_RATE]
    assert np.isnan(result["A"][1]).all()


@pytest.mark.slow
@pytest.mark.newest
def test_a_fixed_outflow_that_empties_a_compartment_is_not_clipped():
    result = run(one_flow("k / A"))
    assert result["status"].item() > Status.GOOD


def test_long_series_are_batched_too():
    result = run(one_flow("k", sweep={"values": {"k": [1e-3, 2e-3]}}).replace({"days": 3000}))
    np.testing.assert_allclose(result["A"], np.exp(-result["k"] * result["time"]), rtol=1e-6)


def test_a_swept_parameter_may_have_no_effect():
    scenario = Scenario(
        model="seihurdp", days=9, sweep={"values": {"mu": [0.1, 0.2]}}, output={"final": ["R"]}
    )
    assert np.ptp(run(scenario)["final_R"].values) == 0


@pytest.mark.slow
def test_simulate_can_be_jitted_batched_and_differentiated(x64):
    scenario = seirs2(output={"peak": ["I"]}, tolerance=1e-7)
    with jax.numpy_rank_promotion("raise"):
        peak = jax.value_and_grad(lambda beta: simulate(scenario, {"beta": beta})["peak_I"])
        heights, slopes = jax.jit(jax.vmap(peak))(jnp.array([0.3, -1.0, 0.5]))
    for index, beta in ((0, 0.3), (2, 0.5)):
        assert heights[index] == pytest.approx(exact_seirs2(beta)[2].max(), rel=1e-7)
        exact = oracles.slope(lambda beta: exact_seirs2(beta)[2].max(), beta)
        assert slopes[index] == pytest.approx(exact, rel=1e-5)
    assert np.isnan([heights[1], slopes[1]]).all()


def test_simulate_refuses_plain_bad_values_and_warns_of_float32():
    with jax.enable_x64(), pytest.raises(InputError, match="S → E"):
        simulate(seirs2(), {"beta": -1.0})
    with pytest.warns(UserWarning, match="float32"):
        assert simulate(one_flow("k"))["A"][10] == pytest.approx(np.exp(-1), rel=1e-4)
