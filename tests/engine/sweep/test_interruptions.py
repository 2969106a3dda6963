"""Processes that share a store, are stopped, are killed, or run out of disk."""

import multiprocessing
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from epibatch.cli.terminal import COMPILING
from epibatch.engine import open_results, run

COMMAND = [sys.executable, "-m", "epibatch.cli"]
BLOCKS = 64
SCENARIO = """
model = "sir"
days = 60
sweep.values.beta = { from = 0.1, to = 0.4, count = RUNS }
output = { series = ["I"], peak = ["I"], final = ["R"] }
"""


def start(*flags, before=()):
    words = [*before, *COMMAND, "run", "s.toml", "-o", "out.zarr", *flags]
    return subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def blocks_done():
    return len([path for path in Path("out.zarr/status/c").glob("*") if path.name.isdecimal()])


def await_a_new_block(is_running):
    before = blocks_done()
    while blocks_done() == before and is_running():
        time.sleep(0.002)


def good_runs_are_right(whole):
    """Returns the share of the runs that are marked good."""
    stored = open_results("out.zarr").load()
    good = stored["status"].values == 1
    for name in whole.data_vars:
        np.testing.assert_array_equal(stored[name].values[good], whole[name].values[good])
    return good.mean()


@pytest.fixture
def whole(write):
    """With many small blocks, so that there are many moments at which to strike."""
    path = write("s.toml", SCENARIO.replace("RUNS", str(64 * BLOCKS)))
    run(path, "out.zarr", shard=(0, BLOCKS // 8), runs=[])
    return run(path)


@pytest.mark.slow
def test_processes_that_start_together_fill_one_store(write):
    path = write("s.toml", SCENARIO.replace("RUNS", "9000"))
    # The last two write different runs of one block, and race with the shard that owns it.
    flags = [("--shard", f"{index}/3") for index in range(3)] + [("--runs", "1-5"), ("--runs", "7")]
    for process in [start(*own) for own in flags]:
        assert process.communicate()[1].strip() in ("", COMPILING)
        assert process.returncode == 0
    xr.testing.assert_identical(open_results("out.zarr").load(), run(path))
    assert not list(Path().glob(".out.zarr*"))


@pytest.mark.slow
def test_signals_stop_cleanly_and_say_how_to_go_on(whole):
    shares = [0]
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        process = start()
        await_a_new_block(lambda process=process: process.poll() is None)
        process.send_signal(number)
        errors = process.communicate()[1]
        assert (process.returncode, "repeat the command" in errors, "Traceback" in errors) == (
            1,
            True,
            False,
        )
        shares.append(good_runs_are_right(whole))
        assert shares[-2] < shares[-1] < 1


@pytest.mark.slow
@pytest.mark.parametrize("kills", [4, 200])
def test_a_kill_never_leaves_a_good_run_with_wrong_data(whole, kills):
    rng, forks = random.Random(kills), multiprocessing.get_context("forkserver")
    # Each victim is a fork of one process that has done the slow imports.
    forks.set_forkserver_preload(["epibatch.engine.sweep.runner", run.__module__, "xarray", "zarr"])
    for _ in range(kills):
        if blocks_done() > BLOCKS // 2:
            # Begin again, so that there is always work to interrupt.
            xr.testing.assert_identical(run("s.toml", "out.zarr").load(), whole)
            shutil.rmtree("out.zarr")
            run("s.toml", "out.zarr", shard=(0, BLOCKS // 8), runs=[])
        (process := forks.Process(target=run, args=("s.toml", "out.zarr"))).start()
        await_a_new_block(process.is_alive)
        time.sleep(rng.uniform(0, 0.03))
        process.kill()
        process.join()
        assert process.exitcode == -signal.SIGKILL
        assert 0 < good_runs_are_right(whole) < 1
    xr.testing.assert_identical(run("s.toml", "out.zarr").load(), whole)


@pytest.mark.slow
@pytest.mark.newest
def test_a_write_that_fails_for_lack_of_room_marks_nothing(whole):
    run("s.toml", "out.zarr", shard=(0, 50))
    before = good_runs_are_right(whole)

    # A limit on files fails a write partway, as a full disk does, and needs no privileges.
    limited = 'export JAX_ENABLE_COMPILATION_CACHE=false; ulimit -f 10; exec "$@"'
    process = start(before=("bash", "-c", limited, "limited"))
    errors = process.communicate()[1]
    assert (process.returncode, "File too large: 'out.zarr/" in errors, "Traceback" in errors) == (
        1,
        True,
        False,
    )
    assert good_runs_are_right(whole) == before
    xr.testing.assert_identical(run("s.toml", "out.zarr").load(), whole)


def test_ten_million_runs_make_few_files_and_even_shards(write):
    path = write(
        "s.toml",
        SCENARIO.replace("RUNS", "1000").replace("60", "9")
        + "sweep.values.gamma = { from = 0.1, to = 1, count = 10000 }",
    )
    totals = []

    def count_and_stop(done, total):
        totals.append(total)
        raise InterruptedError

    for index in (0, 19):
        with pytest.raises(InterruptedError):
            run(path, "out.zarr", shard=(index, 20), progress=count_and_stop)
    assert totals == pytest.approx([500_000] * 2, rel=0.13)
    stored = open_results("out.zarr")
    blocks = -(-(10**7) // stored["status"].encoding["chunks"][0])
    assert blocks * len(stored.data_vars) + len(list(Path("out.zarr").rglob("*"))) < 2000
