"""A damaged store is noticed by every reader, and is mended."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from decay import curve, decay, table
from epibatch.engine import InputError, Scenario, open_results, run
from epibatch.engine.common import hardware
from epibatch.engine.store import publish
from epibatch.fit import calibrate

SCENARIO = """
model = "sir"
days = 30
sweep.values.beta = { from = 0.1, to = 0.4, count = 600 }
output = { series = ["I"], peak = ["I"] }
"""


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


HARMS = {"flip": flip, "cut": lambda path: os.truncate(path, 9), "delete": Path.unlink}


@pytest.fixture
def whole(write):
    run(write("s.toml", SCENARIO), "out.zarr", shard=(0, 4), runs=[])
    return run("s.toml", "out.zarr").load()


@pytest.mark.parametrize("chunk", ["peak_I/c/1", "beta/c/0", "status/c/1"])
@pytest.mark.parametrize("harm", HARMS)
def test_damage_is_reported_and_then_mended(whole, cli, harm, chunk):
    HARMS[harm](Path("out.zarr", chunk))
    if (harm, chunk) == ("delete", "status/c/1"):
        assert (open_results("out.zarr")["status"] == 0).any()
    else:
        with pytest.raises(InputError, match=f"damaged: {chunk}.*status --verify"):
            open_results("out.zarr").load()
        for words in (("plot", "out.zarr"), ("export", "out.zarr", "-o", "table.csv")):
            outcome = cli(*words)
            assert (outcome.code, chunk in outcome.err) == (2, True)
        assert not Path("table.csv").exists()
        assert list(json.loads(cli("status", "out.zarr", "--verify", "--json").out)["damaged"]) == [
            chunk
        ]
    assert cli("run", "s.toml", "-o", "out.zarr").code == 0
    xr.testing.assert_identical(open_results("out.zarr").load(), whole)
    xr.testing.assert_identical(xr.open_zarr("out.zarr", consolidated=False), whole)
    assert "every file is whole" in cli("status", "out.zarr", "--verify").out


def test_run_does_not_build_on_a_missing_chunk(whole, cli):
    Path("out.zarr/I/c/0/0").unlink()
    assert "I/c/0/0 is missing" in cli("run", "s.toml", "-o", "out.zarr").err
    Path("out.zarr/peak_I/zarr.json").unlink()
    assert "--overwrite" in cli("status", "out.zarr", "--verify").err


@pytest.mark.parametrize("harm", HARMS)
def test_a_damaged_fit_is_noticed(write, cli, harm):
    write("cases.csv", table(a=curve(0.12, 800)))
    calibrate(decay(), "fit.zarr")
    HARMS[harm](Path("fit.zarr/draws/c/0/0"))
    for words in (("forecast",), ("status", "--verify")):
        outcome = cli(*words, "fit.zarr")
        assert (outcome.code, "draws/c/0/0" in outcome.err) == (2, True)


def test_what_a_kill_leaves_is_cleared(whole):
    ended = subprocess.Popen([sys.executable, "-c", ""])
    ended.wait()
    dead, alive = (
        Path(f".out.zarr.{publish._host()}-{pid}-{'0' * 32}") for pid in (ended.pid, os.getpid())
    )
    for folder in (dead, alive):
        (folder / "new").mkdir(parents=True)
    (draft := Path(f"out.zarr/peak_I/c/1.{'0' * 32}.partial")).touch()
    run("s.toml", "out.zarr")
    assert [dead.exists(), draft.exists(), alive.exists()] == [False, False, True]


def test_each_writer_is_recorded_once(write, monkeypatch):
    path = write("s.toml", SCENARIO)
    run(path, "out.zarr", runs=[0])
    run(path, "out.zarr", runs=[1])
    monkeypatch.setattr(hardware, "device_name", lambda: "another")
    writers = json.loads(run(path, "out.zarr").attrs["writers"])
    assert [one["device"] for one in writers][1:] == ["another"]
    assert writers[0]["versions"]["numpy"] == np.__version__
    assert writers[0]["method"].startswith("ode: solver auto")


def test_two_stochastic_laws_never_share_a_store():
    scenario = Scenario(model="sir", engine="stochastic", days=3, population=100)
    run(scenario, "out.zarr", runs=[])
    with pytest.raises(InputError, match="another scenario"):
        run(scenario.replace({"stochastic.steps_per_day": 10}), "out.zarr")
