"""Sweeps into the store: layout, resuming, and never harming what is there."""

import json

import jax
import numpy as np
import pytest
import xarray as xr
from epibatch.engine import InputError, Scenario, open_results, run
from epibatch.engine.compiling import fusing
from epibatch.engine.sweep.sweep import Sweep


def sweep(**keys):
    values = {"beta": {"from": 0.2, "to": 0.6, "count": 5}, "initial.I": [1e-3, 1e-4]}
    output = {"series": ["I"], "peak": ["I"], "final": ["R"]}
    return Scenario(
        **{"model": "sir", "days": 30, "sweep": {"values": values}, "output": output} | keys
    )


def test_plain_xarray_opens_the_store(tmp_path):
    run(sweep(start="2021-02-15", replicates=2), "out.zarr")
    stored = xr.open_zarr("out.zarr", consolidated=False)
    assert dict(stored.sizes) == {"run": 20, "time": 31}
    assert set(stored.data_vars) == {"I", "peak_I", "peak_day_I", "final_R", "status"}
    assert stored["replicate"].values[:4].tolist() == [0, 1, 0, 1]
    assert stored["initial.I"].values[:4].tolist() == [1e-3, 1e-3, 1e-4, 1e-4]
    np.testing.assert_array_equal(stored["I"][:, 0], stored["initial.I"])
    assert stored["date"][14] == np.datetime64("2021-03-01")
    assert stored["status"].attrs["flag_meanings"].split()[:3] == ["not_run", "good", "overflow"]
    assert stored.attrs["format_version"] == 2
    assert json.loads(stored.attrs["scenario"])["parameters"]["gamma"] == 0.05
    assert json.loads(stored.attrs["model"])["compartments"] == ["S", "I", "R"]
    assert json.loads(stored.attrs["versions"])["jax"] == jax.__version__


def test_memory_and_disk_give_the_same_dataset():
    xr.testing.assert_identical(run(sweep()), run(sweep(), "out.zarr").load())


def test_a_grid_unstacks_to_a_dimension_per_key():
    flat = run(sweep(), "out.zarr")
    grid = open_results("out.zarr", unstack=True)
    assert grid["I"].dims == ("beta", "initial.I", "time")
    np.testing.assert_array_equal(grid["I"].sel({"beta": 0.6, "initial.I": 1e-3}), flat["I"][8])


def test_any_dotted_key_can_be_swept():
    values = {"days": [10, 30], "model": ["sir", "seir"]}
    result = run(sweep(sweep={"values": values}, initial={"I": 0.01}, output={"final": ["R"]}))
    assert result["model"].values.tolist() == ["sir", "seir"] * 2
    alone = run(sweep(sweep={}, model="seir", initial={"I": 0.01}, output={"final": ["R"]}))
    assert result["final_R"][3] == alone["final_R"][0] > result["final_R"][1]


def test_a_run_is_the_same_alone_and_among_others():
    scenario = sweep(sweep={"values": {"beta": np.geomspace(0.1, 8, 100)}})
    among, alone = run(scenario), run(scenario, runs=[7, 93])
    assert np.flatnonzero(alone["status"]).tolist() == [7, 93]
    xr.testing.assert_equal(among.isel(run=[7, 93]), alone.isel(run=[7, 93]))
    assert np.isnan(alone["I"][8]).all()


def test_shards_fill_one_store_and_a_repeat_computes_only_what_is_missing():
    scenario = sweep(sweep={"values": {"beta": np.linspace(0.1, 0.5, 9000)}})
    totals = []
    for share in ({"shard": (1, 2)}, {"runs": range(10)}, {}, {}):
        run(scenario, "out.zarr", progress=lambda done, n: done < n or totals.append(n), **share)
    assert 3000 < totals[0] < 6000
    assert totals[1:] == [10, 9000 - totals[0] - 10, 0]
    xr.testing.assert_identical(open_results("out.zarr").load(), run(scenario))


def test_another_scenario_needs_overwrite():
    run(sweep(), "out.zarr")
    with pytest.raises(InputError, match="another scenario"):
        run(sweep(days=31), "out.zarr")
    assert open_results("out.zarr").sizes["time"] == 31
    assert run(sweep(days=31), "out.zarr", overwrite=True).sizes["time"] == 32


def test_overwrite_removes_only_an_epibatch_store(write):
    thesis = write("work/thesis.tex", "years of work")
    xr.Dataset({"x": ("i", [1])}).to_zarr("theirs.zarr", consolidated=False)
    for path in (thesis, thesis.parent, "theirs.zarr"):
        with pytest.raises(InputError, match="not an epibatch store"):
            run(sweep(), path, overwrite=True)
    assert thesis.read_text() == "years of work"


def test_a_store_from_a_later_release_is_refused(tmp_path):
    run(sweep(), "out.zarr")
    metadata = tmp_path / "out.zarr/zarr.json"
    metadata.write_text(metadata.read_text().replace('"format_version": 2', '"format_version": 99'))
    with pytest.raises(InputError, match="Upgrade"):
        open_results("out.zarr")


def test_a_request_too_large_for_the_disk_is_refused(tmp_path):
    values = {
        "beta": {"from": 0.1, "to": 1, "count": 3000},
        "gamma": {"from": 0.1, "to": 1, "count": 3000},
    }
    with pytest.raises(InputError, match=r"need 21\.6 TB"):
        run(sweep(days=100_000, sweep={"values": values}, output={}), "out.zarr")
    assert not (tmp_path / "out.zarr").exists()


def test_blocks_follow_the_memory():
    values = {"beta": {"from": 0.1, "to": 1, "count": 10**6}}
    prepared = Sweep(sweep(days=3650, sweep={"values": values}, output={}))
    assert 100 < prepared.block_size(memory=1 << 30) * 3 * 3651 * 8 <= 1 << 28


def test_new_numbers_compile_nothing(monkeypatch, afresh):
    afresh()
    run(sweep())
    traced, real = [], fusing.trace
    monkeypatch.setattr(fusing, "trace", lambda *given: traced.append(1) or real(*given))
    run(sweep(parameters={"gamma": 0.07}, replicates=3))
    assert not traced
    run(sweep(days=29))
    assert len(traced) == 1
