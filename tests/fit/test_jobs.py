"""Fits, backtests and plans as jobs: stopped, killed or sharded, each gives the same bits."""

import itertools
import json
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from decay import FREE, curve, decay, table
from epibatch.engine import Scenario, open_results
from epibatch.engine.common import hardware
from epibatch.engine.common.progress import Listener
from epibatch.engine.jobs import runner
from epibatch.engine.jobs.job import run_job
from epibatch.engine.jobs.parts import Parts, StageParts
from epibatch.fit import calibrate
from epibatch.fit.calibration import FitJob
from epibatch.fit.forecasting.backtest import BacktestJob
from epibatch.fit.planning import PlanJob

COUNTS = np.random.default_rng(2).negative_binomial(8, 8 / (8 + curve(0.12, 800)))
STOCHASTIC = {"engine": "stochastic", "stochastic.steps_per_day": 1}
GOAL = {"cost": "-beta", "limits": {"I": 0.3}, "starts": 5}
GOAL["controls"] = {"beta": {"min": 0, "max": 1, "every": 50}}
LATE = {"A": {"column": "a", "delay": {"mean": "c", "sd": 1}}}


def fit_job(changes=None, free=FREE, observe=None, **fit):
    fit = {"loss": "negative_binomial", "draws": 32} | fit
    return lambda out: FitJob(decay(free, observe, **fit).replace(changes or {}), out, False)


JOBS = {
    "laplace with restarts": fit_job(starts=70, restarts=2),
    "profile": fit_job(intervals="profile"),
    "bootstrap": fit_job(intervals="bootstrap"),
    "evidence": fit_job(intervals="evidence"),
    "lbfgs": fit_job(optimiser="lbfgs", starts=20),
    "nuts": fit_job(intervals="nuts"),
    "abc": fit_job(intervals="abc", particles=60),
    "pmcmc": fit_job(STOCHASTIC, starts=5, particles=50, max_steps=3, chains=2),
    "pmcmc with a delay": fit_job(
        STOCHASTIC, FREE | {"c": {"min": 0.5, "max": 2}}, LATE, starts=5, particles=50, max_steps=3
    ),
    "backtest": lambda out: BacktestJob(decay(draws=20), "2021-01-14", None, 2, 1, out, False),
    "plan": lambda out: PlanJob(Scenario(model="sir", days=100, optimise=GOAL), out, False),
}
QUICK = ("laplace with restarts", "abc")
EACH_JOB = pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK)) for x in JOBS]
)


@pytest.fixture(autouse=True)
def _cases(write):
    write("cases.csv", table(a=COUNTS))


def assert_same(out, whole):
    xr.testing.assert_equal(open_results(out).load(), whole)
    assert open_results(out).attrs["warnings"] == whole.attrs["warnings"]
    assert not Path(f"{out}.parts").exists()


class Killed(BaseException):
    """Like a kill, it lets nothing more be saved."""


@pytest.mark.slow
@EACH_JOB
def test_killed_after_each_part_it_goes_on_to_the_same_bits(name, monkeypatch):
    whole = run_job(JOBS[name](None), Listener())
    monkeypatch.setattr(runner, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(runner, "CHECKPOINT_SHARE", np.inf)
    monkeypatch.setattr("epibatch.fit.forecasting.batch.CPU_FITS", 1)
    save, saved, stages_killed = StageParts.save, [], set()

    def dying(parts, units, arrays):
        if is_dead:
            raise Killed
        save(parts, units, arrays)
        saved.append((parts._folder.name, units))
        # Within each stage once, after its first part.
        if parts._folder not in stages_killed:
            stages_killed.add(parts._folder)
            is_dead.append(True)
            raise Killed

    monkeypatch.setattr(StageParts, "save", dying)
    for _ in range(100):
        is_dead = []
        try:
            run_job(JOBS[name]("out.zarr"), Listener())
            break
        except Killed:
            continue
    assert_same("out.zarr", whole)
    assert stages_killed and len(saved) == len(set(saved)), "nothing that was kept is done again"


@EACH_JOB
def test_any_shards_in_any_order_and_on_any_cores_give_the_same_bits(name, monkeypatch):
    whole = run_job(JOBS[name](None), Listener())
    monkeypatch.setattr(hardware, "cores", lambda: 1)
    assert run_job(JOBS[name]("out.zarr"), Listener(), (2, 3)) is None
    assert JOBS[name]("out.zarr").unfinished(3) == [0, 1]
    # Going on with another number of shards loses nothing.
    for index in JOBS[name]("out.zarr").unfinished(4)[::-1]:
        assert not Path("out.zarr").exists()
        run_job(JOBS[name]("out.zarr"), Listener(), (index, 4))
    assert_same("out.zarr", whole)


@pytest.mark.slow
def test_shards_change_no_particle_fit(case, cli):
    whole = calibrate(case("shards_change_particle_fit"))
    for index in range(5):
        assert cli("fit", "s.toml", "-o", "out.zarr", "--shard", f"{index}/5").code == 0
    assert_same("out.zarr", whole)


def test_status_counts_the_starts_and_a_damaged_part_is_made_again(cli):
    path = decay(starts=6).save("study")
    assert "Shard 0/3 is done" in cli("fit", path, "-o", "out.zarr", "--shard", "0/3").out
    assert "descending from 6 starts: 2 of 6 done" in cli("status", "out.zarr").out
    shown = json.loads(cli("status", "out.zarr", "--json").out)
    assert shown["missing"] == 1 and shown["stages"][0]["done"] == shown["stages"][0]["total"]

    for part in Path("out.zarr.parts").rglob("*.npz"):
        part.write_bytes(part.read_bytes()[:100])
    assert cli("fit", path, "-o", "out.zarr").code == 0
    assert_same("out.zarr", calibrate(path))


def test_another_scenarios_parts_are_neither_used_nor_removed():
    other = fit_job(starts=4, loss="poisson")("out.zarr")
    run_job(other, Listener(), (0, 2))
    fit = run_job(fit_job(starts=4)("out.zarr"), Listener())
    xr.testing.assert_equal(fit, run_job(fit_job(starts=4)(None), Listener()))
    assert (
        Parts(Path("out.zarr"), other.fingerprint).of_stage(runner.SHARED, 4).is_done().sum() == 2
    )


def test_a_log_goes_on_while_a_stage_says_nothing(cli, monkeypatch):
    monkeypatch.setattr("epibatch.cli.terminal.LOG_INTERVAL", 0.05)
    compute, lines = FitJob.compute, []
    monkeypatch.setattr("epibatch.cli.terminal.warn", lines.append)

    def stuck(job, job_runner):
        job_runner.announce("compiling")
        while len(lines) < 3:
            time.sleep(0.01)
        return compute(job, job_runner)

    monkeypatch.setattr(FitJob, "compute", stuck)
    assert cli("fit", decay().save("study"), "-o", "out.zarr").code == 0
    assert any(re.fullmatch(r"(compiling|setting up), after \d+ s", line) for line in lines)
    assert "descending from 8 starts …" in lines


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_sampler_that_a_signal_ends_goes_on_to_the_same_bits(number, cli):
    scenario = decay(loss="poisson", intervals="nuts", draws=12_000)
    path = scenario.save("study")
    words = [sys.executable, "-m", "epibatch.cli", "fit", path, "-o", "out.zarr"]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as process:
        said = list(itertools.takewhile(lambda line: "window 4" not in line, process.stderr))
        process.send_signal(number)
        rest = process.stderr.read()
    assert process.returncode == {signal.SIGKILL: -9, signal.SIGTERM: 1}[number], said
    assert ("repeat the command to go on" in rest) == (number == signal.SIGTERM)
    assert "warming up, window 3 of 5: 4 of 4 done" in cli("status", "out.zarr").out
    assert "descending" not in cli("fit", path, "-o", "out.zarr").err
    assert_same("out.zarr", calibrate(path))
