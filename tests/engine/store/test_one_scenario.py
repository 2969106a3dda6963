"""However two writers take turns, a store holds one scenario, and can show that."""

import json
import shutil
import tempfile
from contextlib import ExitStack, closing, suppress
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from epibatch.engine import InputError, Scenario, open_results, run
from epibatch.engine.common import hardware
from epibatch.engine.sweep import filling, runner
from epibatch.engine.sweep.sweep import Sweep
from hypothesis import given, settings
from hypothesis import strategies as st

BLOCKS, BLOCK = 4, 32


def scenario(gamma):
    sweep = {"values": {"beta": {"from": 0.1, "to": 0.4, "count": BLOCKS * BLOCK}}}
    output = {"peak": ["I"], "final": ["R"]}
    return Scenario(model="sir", days=30, parameters={"gamma": gamma}, sweep=sweep, output=output)


@cache
def truth(gamma):
    return run(scenario(gamma))


def writing(gamma, path, overwrite, closer):
    """The steps of one command. It pauses after each, and one that is never resumed was killed."""
    sweep = runner.checked_sweep(scenario(gamma), path, overwrite)
    yield
    runner.prepare_store(sweep, path, overwrite, shards=BLOCKS)
    yield
    store = closer.enter_context(closing(filling.SweepStore(path, sweep)))
    yield
    store.sign()
    for first in range(0, BLOCKS * BLOCK, store.block_size):
        runs = np.arange(first, first + store.block_size)
        with hardware.computing("float64"):
            results = sweep.compute(runs)
        yield
        store.write(runs, results)


def assert_one_scenario(path):
    stored = open_results(path).load()
    expected = truth(json.loads(stored.attrs["scenario"])["parameters"]["gamma"])
    done = stored["status"].values == 1
    for name in ("peak_I", "final_R"):
        np.testing.assert_array_equal(stored[name][done], expected[name][done])
    assert not filling.verify(path)


@pytest.mark.slow
@settings(max_examples=40)
@given(
    st.lists(st.integers(0, 1), min_size=4, max_size=16), st.tuples(st.booleans(), st.booleans())
)
def test_any_interleaving_of_two_writers_leaves_one_scenario(turns, overwrites):
    with tempfile.TemporaryDirectory() as folder, ExitStack() as closer:
        path = Path(folder, "out.zarr")
        writers = [
            writing(x, path, y, closer) for x, y in zip((0.1, 0.05), overwrites, strict=True)
        ]
        for turn in turns:
            with suppress(InputError):
                next(writers[turn], None)
        if path.exists():
            assert_one_scenario(path)


@pytest.mark.parametrize("strikes_after", range(4))
def test_a_writer_stops_if_its_store_is_replaced_between_any_two_files(strikes_after, monkeypatch):
    write, written = filling.Folder.write, []

    def interrupted(folder, key, *parts):
        if folder.path.name == "out.zarr":
            written.append(key)
            if len(written) == strikes_after + 2:
                run(scenario(0.05), "out.zarr", overwrite=True)
        write(folder, key, *parts)

    monkeypatch.setattr(filling.Folder, "write", interrupted)
    with pytest.raises(InputError, match="was replaced or removed while this command was writing"):
        run(scenario(0.1), "out.zarr", runs=range(BLOCK))
    assert_one_scenario(Path("out.zarr"))
    assert (open_results("out.zarr")["status"] == 1).all()


@pytest.mark.parametrize(
    "copied", [["peak_I/c/1"], ["peak_I/c/1", "final_R/c/1", "status/seals/1"]]
)
def test_verify_tells_a_chunk_of_another_scenario(copied, cli):
    for gamma, path in ((0.1, "out.zarr"), (0.05, "other.zarr")):
        run(scenario(gamma), path, shard=(0, BLOCKS), runs=[])
        run(scenario(gamma), path)
    for key in copied:
        shutil.copy(f"other.zarr/{key}", f"out.zarr/{key}")
    (block,) = open_results("out.zarr")["peak_I"].encoding["chunks"]
    said = cli("status", "out.zarr", "--verify").out
    assert "peak_I/c/1 was not written for this scenario" in said and f"{block} missing" in said
    run(scenario(0.1), "out.zarr")
    assert_one_scenario(Path("out.zarr"))


def test_results_that_were_opened_never_turn_into_those_of_another_scenario():
    first = run(scenario(0.1), "out.zarr")
    run(scenario(0.05), "out.zarr", overwrite=True)
    with pytest.raises(InputError, match="has been replaced or removed since it was opened"):
        first["peak_I"].load()


def test_a_swept_model_that_was_edited_is_another_scenario(write):
    model = 'compartments = ["A", "B"]\n[[flows]]\nfrom = "A"\nto = "B"\nrate = {}'
    write("slow.toml", model.format(0.1))
    write("fast.toml", model.format(0.2))
    path = write(
        "s.toml", 'model = "slow.toml"\ndays = 3\nsweep.values.model = ["slow.toml", "fast.toml"]'
    )
    run(path, "out.zarr", runs=[0])
    write("fast.toml", model.format(0.3))
    with pytest.raises(InputError, match="another scenario"):
        run(path, "out.zarr")


def test_ten_steps_and_the_default_never_share_a_store_though_both_start_at_once():
    leaps = Scenario(model="sir", engine="stochastic", days=3, population=1000)
    sweep = Sweep(leaps.replace({"stochastic.steps_per_day": 10}))
    run(leaps, "out.zarr", runs=[])
    with pytest.raises(InputError, match="another scenario"):
        filling.SweepStore(Path("out.zarr"), sweep)
