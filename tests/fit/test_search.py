"""`start_from`, `max_steps` and restarts."""

import json

import numpy as np
import pytest
from decay import DAYS, FREE, curve, decay, table
from epibatch.engine import InputError, Model, Scenario
from epibatch.fit import calibrate, summary

from benchmarks import hard_fits

NOISY = curve(0.12, 800) + np.random.default_rng(1).normal(0, 4, len(DAYS))


@pytest.fixture(autouse=True)
def _cases(write):
    write("cases.csv", table(a=NOISY))


def test_a_table_of_values_is_one_of_the_starts():
    start = {"k": 0.125, "initial": {"A": 790}}
    starts = calibrate(decay(start_from=start, max_steps=1))["start_estimate"].values
    assert len(starts) == 8 and [0.125, 790] in starts.tolist()
    partly = calibrate(decay(start_from={"k": 0.125}, starts=1, max_steps=1))["estimate"].values
    screened = calibrate(decay(starts=1, max_steps=1))["estimate"].values
    assert partly.tolist() == [0.125, screened[1]]


@pytest.mark.slow
@pytest.mark.parametrize("as_store", [True, False])
def test_an_earlier_fits_knots_are_taken_by_their_dates(write, as_store):
    days = np.arange(41)
    write("cases.csv", table(days, a=800 * np.exp(-0.02 * days - 0.001 * days**2)))
    free = FREE | {"k": FREE["k"] | {"every": 10}}
    earlier = calibrate(decay(free, to="2021-01-21"), "earlier.zarr")
    keys = {"from": "2021-01-06", "starts": 1, "max_steps": 1}
    later = calibrate(decay(free, start_from="earlier.zarr" if as_store else earlier, **keys))
    knots = np.log(earlier["estimate"].values[:3])
    expected = np.exp(np.interp([5, 15, 25, 35, 45], [0, 10, 20], knots))
    np.testing.assert_allclose(later["estimate"][:5], expected, rtol=1e-12)


def test_an_earlier_estimate_beyond_the_bounds_starts_on_them_and_says_so():
    calibrate(decay(), "earlier.zarr")
    narrow = FREE | {"k": {"min": 0.001, "max": 0.1}}
    fit = calibrate(decay(narrow, start_from="earlier.zarr", starts=1, max_steps=1))
    assert fit["estimate"][0] == 0.1
    assert "start_from has k outside the bounds" in json.loads(fit.attrs["warnings"])[0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"start_from": {"kk": 1}}, "start_from: unknown free key 'kk'. Did you mean 'k'"),
        ({"start_from": {"k": 3}}, "the value of k lies outside its bounds"),
        ({"start_from": "absent.zarr"}, "start_from: .*absent.zarr"),
        ({"start_from": {"k": 1}, "intervals": "abc"}, "start_from belongs to a search"),
        ({"max_steps": 0}, "max_steps"),
    ],
)
def test_a_search_that_cannot_be_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        calibrate(decay(**keys))


def rippled(write, **fit):
    """The frequency of a ripple, which has a local optimum about every 0.1."""
    model = Model(
        compartments=["B", "A"],
        parameters={"w": 1.0},
        flows=[{"from": "A", "to": "B", "rate": "0.05 * (1 + sin(w * t))"}],
    )
    days = np.arange(61)
    exact = 800 * np.exp(-0.05 * (days + (1 - np.cos(0.9 * days)) / 0.9))
    write("cases.csv", table(days, a=exact + np.random.default_rng(0).normal(0, 1, 61)))
    fit |= {"data": "cases.csv", "observe": {"A": "a"}, "free": {"w": {"min": 0.3, "max": 2}}}
    return Scenario(model=model, population=800, initial={"A": 800}, fit=fit)


@pytest.mark.slow
@pytest.mark.newest
def test_restarts_leave_a_local_optimum(write):
    keys = {"starts": 1, "start_from": {"w": 1.8}}
    trapped = calibrate(rippled(write, **keys))
    assert trapped["estimate"] > 1.5 and "restarts" not in trapped
    freed = calibrate(rippled(write, restarts=8, **keys))
    assert freed["estimate"].item() == pytest.approx(0.9, abs=0.005)
    assert freed["start_loss"][0] < trapped["start_loss"][0] / 10
    assert "restarts    32, which gained" in summary(freed)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rahman", "oliveira", "okuonghae"])
def test_a_hard_fit_ends_near_the_best_known(reference_data, name):
    gap, _ = hard_fits.fit_once(name, seed=1)
    assert -0.01 < gap < hard_fits.SOLVED
