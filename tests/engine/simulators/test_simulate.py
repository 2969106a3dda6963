"""`simulate` under each of JAX's transformations, and with values by place."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from decay import DECAY
from epibatch.engine import InputError, Scenario, simulate
from epibatch.engine.gradients.single_run import MOST_FOR_FORWARD_MODE

pytestmark = pytest.mark.usefixtures("x64")

DAYS = 10
TWO_ZONES = {"population": {"a": 100.0, "b": 300.0}}
RATES = np.array([[0.1, 0.2, 0.3], [0.4, 0.5, 0.6]])
NAMES = ["young", "middle", "old"]


def decay(**keys):
    """Everybody starts in A, and the share exp(−k c t) is left there."""
    keys = {"initial": {"A": 600}, "population": 600, "tolerance": 1e-8} | keys
    return Scenario(model=DECAY, days=DAYS, output={"final": ["A"]}, **keys)


def by_zone_and_age(names=NAMES):
    ages = {"population": dict.fromkeys(names, 1), "contacts": np.eye(len(names))}
    return decay(zones=TWO_ZONES, ages=ages)


def share_left(scenario, values):
    return simulate(scenario, values)["final_A"] / simulate(scenario, {"k": 0})["final_A"]


PULSE = {"pulses": [{"day": 3, "from": "A", "to": "B", "share": 0}]}
IMPLICIT = {"solver": "kvaerno5", "schedules": {"c": {"days": [3], "factors": [1]}}}


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [pytest.param({}, marks=pytest.mark.newest), PULSE, IMPLICIT],
    ids=["plain", "pulse", "implicit"],
)
def test_derivatives_of_either_mode_and_of_second_order_match_the_closed_form(keys):
    scenario, x = decay(**keys), jnp.array([0.1, 1.5])

    def computed(x):
        return simulate(scenario, {"k": x[0], "c": x[1]})["final_A"]

    def exact(x):
        return 600 * jnp.exp(-x[0] * x[1] * DAYS)

    for transform in (jax.jacfwd, jax.grad, jax.hessian, lambda f: jax.jacrev(jax.grad(f))):
        np.testing.assert_allclose(transform(jax.jit(computed))(x), transform(exact)(x), rtol=1e-6)
    assert np.isnan(jax.hessian(computed)(-x.at[1].mul(-1))).all()


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, IMPLICIT], ids=["plain", "implicit"])
def test_so_do_those_by_many_zones(keys):
    count = MOST_FOR_FORWARD_MODE + 1
    scenario = decay(zones={"population": {f"z{zone}": 1 for zone in range(count)}}, **keys)
    rates = jnp.linspace(0.05, 0.2, count)

    def computed(k):
        return simulate(scenario, {"k": k})["final_A"].sum()

    def exact(k):
        return 600 * jnp.exp(-k * DAYS).mean()

    for transform in (jax.jacfwd, jax.grad, jax.hessian)[: 2 if keys else 3]:
        expected = transform(exact)(rates)
        np.testing.assert_allclose(transform(computed)(rates), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("value", "rates"),
    [
        (RATES, RATES),
        (RATES[:, 0], RATES[:, :1]),
        (RATES[:, :1], RATES[:, :1]),
        (list(RATES[0]), RATES[0]),
        (pd.DataFrame(RATES, ["a", "b"], NAMES).iloc[::-1, ::-1], RATES),
        (pd.Series({"b": 0.4, "a": 0.1}), RATES[:, :1]),
        ({"old": 0.3}, [0.1, 0.1, 0.3]),
        ({"b": {"old": 0.3}, "*": 0.2}, [[0.2, 0.2, 0.2], [0.2, 0.2, 0.3]]),
    ],
    ids=["cells", "zones", "column", "ages", "frame", "series", "one age", "others"],
)
def test_values_by_place_reach_their_places(value, rates):
    expected = np.broadcast_to(np.exp(-DAYS * np.array(rates)), RATES.shape)
    np.testing.assert_allclose(share_left(by_zone_and_age(), {"k": value}), expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.newest
def test_tables_and_arrays_may_be_traced_and_batched():
    scenario = decay(zones=TWO_ZONES, population=400, initial={})

    def left(people, k):
        return simulate(scenario, {"initial.A": people, "k": {"b": k}})["final_A"]

    people, k = jnp.array([[10.0, 20.0], [30.0, 40.0]]), jnp.array([0.2, 0.3])
    by_people, by_k = jax.jit(jax.vmap(jax.jacfwd(left, (0, 1))))(people, k)
    shares = np.exp(-DAYS * np.array([[0.1, 0.2], [0.1, 0.3]]))
    np.testing.assert_allclose(by_people, shares[:, None] * np.eye(2), rtol=1e-6)
    np.testing.assert_allclose(by_k, -DAYS * people * shares * np.array([0, 1]), rtol=1e-6)


@pytest.mark.parametrize(
    ("scenario", "value", "message"),
    [
        (decay(), [0.1, 0.2], "k: should be one number"),
        (decay(), "fast", "k: should be numbers"),
        (by_zone_and_age(), np.ones(4), r"shape \(4,\) does not fit 2 zones by 3 ages"),
        (by_zone_and_age(), RATES.T, "does not fit"),
        (by_zone_and_age(NAMES[:2]), np.ones(2), r"give the shape \(2, 1\)"),
        (by_zone_and_age(), {"c": 0.1}, "unknown zone or age 'c'"),
        (by_zone_and_age(), {"a": [1, 2]}, "a should be one number"),
        (by_zone_and_age(), {"a": 0.1, "old": 0.2}, "both"),
        (by_zone_and_age(), -RATES, "must be 0 or more"),
    ],
)
def test_values_that_fit_no_place_are_refused(scenario, value, message):
    with pytest.raises(InputError, match=message):
        simulate(scenario, {"k": value})
