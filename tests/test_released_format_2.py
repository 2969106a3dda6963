"""Stores of format 2 open whole, and those that are half done go on.

The stores in format_2 were written by a release. Never write them anew.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from epibatch.analysis import plot
from epibatch.engine import InputError, Scenario, open_results, run
from epibatch.fit import backtest, calibrate, forecast, optimise
from oracles import ROOT


@pytest.fixture(autouse=True)
def _stores(tmp_path):
    shutil.copytree(ROOT / "tests/format_2", tmp_path, dirs_exist_ok=True)


@pytest.mark.parametrize("name", ["whole", "sweep", "drawn", "fit", "outbreak", "backtest", "plan"])
def test_a_store_opens_whole_is_drawn_and_passes_its_check(name, cli):
    ours = open_results(f"{name}.zarr")
    xr.testing.assert_equal(ours, xr.open_zarr(f"{name}.zarr", consolidated=False))
    assert ours.attrs["format_version"] == 2
    assert plot(ours).axes
    assert "every file is whole" in cli("status", f"{name}.zarr", "--verify").out


def test_finished_work_is_known_by_its_fingerprint():
    run("sweep.toml", "whole.zarr", progress=lambda done, total: total and pytest.fail("work"))
    fit = calibrate("fit.toml", "fit.zarr", progress=pytest.fail)
    optimise("plan.toml", "plan.zarr", progress=pytest.fail)
    day = "2021-01-14"
    backtest("fit.toml", day, day, horizon=4, out="backtest.zarr", progress=pytest.fail)
    # The data were generated as 800 exp(−0.12 t), and end on day 17.
    ahead = forecast(fit, horizon=3)["value"].sel(horizon=3, quantile=0.5).item()
    assert ahead == pytest.approx(800 * np.exp(-0.12 * 20), abs=2)


def test_a_half_done_sweep_ends_as_the_release_ended_it(cli):
    after = run("sweep.toml", "sweep.zarr")
    xr.testing.assert_allclose(after, open_results("whole.zarr"), rtol=1e-12)
    assert after.attrs["warnings"] == "[]"
    assert "every file is whole" in cli("status", "sweep.zarr", "--verify").out


def test_a_half_done_stochastic_sweep_says_which_runs_had_which_method(cli):
    before = open_results("drawn.zarr").load()
    said = cli("run", "drawn.toml", "-o", "drawn.zarr").err
    assert "The runs 0-7 were made by an earlier method (stochastic: leaps)" in said
    after = open_results("drawn.zarr")
    xr.testing.assert_equal(after.isel(run=slice(8)), before.isel(run=slice(8)))
    np.testing.assert_array_equal(after["final_R"][8:], run("drawn.toml")["final_R"][8:])
    earlier, later = json.loads(after.attrs["writers"])
    assert (earlier["runs"], later["method"]) == ("0-7", "stochastic: leaps of second order")


def test_equal_steps_keep_their_released_numbers():
    scenario = Scenario.load("drawn.toml", {"stochastic.method": "steps"})
    xr.testing.assert_equal(run(scenario), open_results("steps.zarr"))


def test_a_half_done_what_if_goes_on_as_it_began(cli):
    said = cli("run", "what_if.toml", "-o", "what_if.zarr")
    after = open_results("what_if.zarr")
    assert after["final_I"][1] == after["final_I"][0]
    assert "begun without the fit's schedules.gamma" in said.err
    assert run("what_if.toml")["final_I"][0] != after["final_I"][0]


@pytest.mark.slow
@pytest.mark.newest
def test_a_half_done_sharded_fit_is_concluded(cli):
    said = cli("fit", "fit.toml", "-o", "sharded.zarr", "--shard", "1/2")
    assert "90% interval" in said.out and not Path("sharded.zarr.parts").exists()
    estimates = (open_results(f"{name}.zarr")["estimate"] for name in ("sharded", "fit"))
    np.testing.assert_allclose(*estimates, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.newest
def test_a_half_done_plan_and_backtest_go_on_from_their_parts(cli):
    assert cli("optimise", "plan.toml", "-o", "half_plan.zarr", "--shard", "1/2").code == 0
    costs = (open_results(f"{name}.zarr")["start_cost"] for name in ("half_plan", "plan"))
    np.testing.assert_allclose(*costs, rtol=1e-3)

    flags = "--backtest", "2021-01-12:2021-01-15", "--every", 1, "--horizon", 1
    said = cli("forecast", "daily.toml", *flags, "-o", "half_backtest.zarr", "--shard", "1/2")
    assert said.code == 0
    whole = backtest("daily.toml", "2021-01-12", "2021-01-15", every=1, horizon=1)
    np.testing.assert_allclose(open_results("half_backtest.zarr")["value"], whole["value"], 1e-4)


@pytest.mark.slow
def test_a_half_done_particle_fit_is_concluded(cli):
    (part,) = Path("half_outbreak.zarr.parts").rglob("*.npy")
    share = 1 / (1 + np.exp(-np.load(part)[:, 0]))
    assert cli("fit", "outbreak.toml", "-o", "half_outbreak.zarr", "--shard", "1/2").code == 0
    ends = open_results("half_outbreak.zarr")["start_estimate"].values
    assert ends.shape == (4, 1) and np.isclose(ends, 0.1 * 15**share).sum() == 2


def test_a_particle_fit_without_its_states_says_what_a_forecast_needs():
    with pytest.raises(InputError, match=r"no states of its filter.*Fit it again"):
        forecast("outbreak.zarr")
