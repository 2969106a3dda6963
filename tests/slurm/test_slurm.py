"""Job arrays, on a real one-node SLURM with MaxArraySize 9."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import oracles
import pytest
import xarray as xr
from epibatch.engine import Scenario, open_results, run
from epibatch.fit import backtest, calibrate, optimise
from epibatch.slurm.script import Array, seconds
from objects import twins
from reports import infections, save, wave

LOCAL_SLURM = oracles.ROOT / "tests/local-slurm"
AWKWARD = 'it\'s 100% "my" $HOME\nrun `id`'
SCENARIO = """
model = "../model.toml"
days = 25
population = 5000
replicates = 3
zones = { table = "zones.csv" }
stochastic.steps_per_day = 2
sweep.values = { beta = { from = 0.2, to = 0.6, count = 70 }, engine = ["ode", "stochastic"] }
slurm = { time = "20", memory = "900M" }
"""


@pytest.fixture
def slurm(monkeypatch):
    if os.geteuid() or not shutil.which("sbatch"):
        reason = "starting SLURM needs root and Debian's slurmctld, slurmd, slurm-client and munge"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        # Below the range that the system hands out, and apart from any other test's.
        monkeypatch.setenv("LOCAL_SLURM_PORT", str(10_000 + 2 * (probe.getsockname()[1] % 10_000)))
    monkeypatch.setenv("LOCAL_SLURM_CPUS", "2")
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        subprocess.run([LOCAL_SLURM, "start", folder], check=True, stdout=subprocess.DEVNULL)
        monkeypatch.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        yield
        subprocess.run([LOCAL_SLURM, "stop", folder], check=True)


@pytest.fixture
def study(write):
    write("model.toml", (oracles.ROOT / "engine/models/sir.toml").read_text())
    write(f"{AWKWARD}/zones.csv", "zone,population\na,1\nb,3")
    return write(f"{AWKWARD}/s.toml", SCENARIO)


def until(condition):
    deadline = time.monotonic() + 600
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return found


@pytest.mark.slow
def test_twenty_tasks_with_one_cancelled_and_one_requeued(slurm, study, cli, write):
    out, expected = study.with_name("out.zarr"), run(study)

    def status():
        return json.loads(cli("status", out, "--json").out)

    # Shard 0 gets USR1 as soon as Python handles it, as if its time were nearly up; but only once.
    warn = """if [ "$SLURM_ARRAY_TASK_ID $1 ${SLURM_RESTART_COUNT:-0}" = "0 0 0" ]; then
        (until grep -q jaxlib /proc/$$/maps; do sleep 0.05; done; kill -USR1 $$) &
    fi"""
    submit = ("submit", study, "-o", out, "--tasks", 20, "--setup", warn)
    assert "Sent 20 tasks, as job" in cli(*submit).out
    tasks = status()["tasks"]
    assert len({task["job"].split("_")[0] for task in tasks}) == 3
    subprocess.run(["scancel", tasks[17]["job"]], check=True)
    until(lambda: status()["tasks"][17]["state"] == "ended")
    assert cli(*submit[:5], 7).code == 2

    # Tasks in the queue keep to the frozen copies.
    originals = {
        path: path.read_text() for path in (study, study.with_name("zones.csv"), Path("model.toml"))
    }
    for path in originals:
        path.write_text("edited")
    log = Path(tasks[0]["log"])
    until(lambda: log.exists() and "Queueing this task again" in log.read_text())
    until(lambda: status()["done"] > 0)
    for path, text in originals.items():
        path.write_text(text)

    again = cli(*submit, "--time", "30", "--wait")
    assert (again.code, "Sent 1 task," in again.out) == (0, True)
    assert "Queueing this task again" in log.read_text()
    assert "good" in log.read_text()
    xr.testing.assert_equal(open_results(out).load(), expected)
    assert "Sent 0 tasks" in cli(*submit).out
    assert status() | {"tasks": []} == {
        "runs": 420,
        "done": 420,
        "failed": 0,
        "missing": 0,
        "failures": {},
        "stages": [],
        "queue": {},
        "queue_error": None,
        "tasks": [],
    }


@pytest.mark.slow
def test_the_starts_of_a_fit_spread_over_an_array(slurm, cli):
    outcome = cli(
        "submit",
        oracles.EXAMPLES / "simulated_wave.toml",
        "-o",
        "fit.zarr",
        "--tasks",
        2,
        "--set",
        "fit.starts=6",
        "--wait",
    )
    assert outcome.code == 0
    result = open_results("fit.zarr")
    whole = calibrate(Scenario.load(oracles.EXAMPLES / "simulated_wave.toml", {"fit.starts": 6}))
    assert result.equals(whole)
    assert "3 rows" in cli("export", "fit.zarr", "-o", "estimates.csv").out


@pytest.mark.slow
def test_a_task_gets_the_users_environment_and_fails_at_once_without_its_gpu(
    slurm, write, monkeypatch, tmp_path
):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    # A fresh process, since this one has JAX's own variables already.
    user = {name: os.environ[name] for name in ("PATH", "HOME", "SLURM_CONF")}
    user |= {"LANG": "C.UTF-8", "MINE": "kept", "XDG_CACHE_HOME": str(tmp_path / "cache")}
    words = ["submit", write("s.toml", 'model = "sir"\ndays = 5'), "-o", "out.zarr", "--tasks", "1"]
    words += ["--gpus", "1", "--setup", f"env -0 > {tmp_path}/seen", "--wait"]
    done = subprocess.run([sys.executable, "-m", "epibatch.cli", *words], env=user, check=False)
    assert done.returncode == 1

    seen = dict(entry.split("=", 1) for entry in Path("seen").read_text().split("\0")[:-1])
    assert seen.items() >= user.items()
    from_slurm = r"SLURM.*|.*_VISIBLE_DEVICES|GPU_DEVICE_ORDINAL|ZE_.*|ENVIRONMENT|HOSTNAME|TMPDIR"
    added = [name for name in seen.keys() - user.keys() if not re.fullmatch(from_slurm, name)]
    assert set(added) <= {"PWD", "SHLVL", "_"}
    (log,) = Path("out.zarr.jobs/logs").iterdir()
    assert (
        "JAX finds none that it can use. JAX's CUDA packages are not installed" in log.read_text()
    )


@pytest.mark.slow
@pytest.mark.newest
def test_the_users_variables_neither_undo_the_script_nor_hide_its_tasks(
    slurm, cli, write, monkeypatch
):
    hostile = {"SBATCH_JOB_NAME": "other", "SBATCH_OUTPUT": "/dev/null", "SBATCH_WAIT": "1"}
    hostile |= {"SBATCH_PARTITION": "absent", "SQUEUE_PARTITION": "absent", "SQUEUE_STATES": "F"}
    words = ["submit", write("s.toml", 'model = "sir"\ndays = 5'), "-o", "out.zarr", "--tasks", 1]
    words += [
        "--partition",
        "local",
        "--setup",
        "until [ -e go ]; do sleep 0.1; done; echo no module; exit 3",
    ]
    with monkeypatch.context() as patch:
        for name, value in hostile.items():
            patch.setenv(name, value)
        assert "Sent 1 task" in cli(*words).out
        assert "1 were in the queue already" in cli(*words).out
        Path("go").touch()
        until(lambda: "it failed: no module. Log: " in cli("status", "out.zarr").out)


def test_a_dry_run_writes_nothing_and_its_script_keeps_paths_as_text(
    study, cli, monkeypatch, tmp_path
):
    monkeypatch.setattr(shutil, "which", lambda name: None)
    out, flags = (
        study.with_name("out.zarr"),
        ("--gpus", "a100:2", "--partition", "gpu", "--throttle", 5, "--set", "replicates=30"),
    )
    outcome = cli(
        "submit",
        study,
        "-o",
        out,
        "--tasks",
        1500,
        "--dry-run",
        "--setup",
        "module load cuda",
        *flags,
    )
    assert sorted(path.name for path in study.parent.iterdir()) == ["s.toml", "zones.csv"]
    lines = [
        "#SBATCH --gres=gpu:a100:2",
        "#SBATCH --time=20",
        "#SBATCH --mem=900M",
        "module load cuda",
    ]
    assert set(lines) <= set(outcome.out.splitlines())
    assert "--array=0-1000%5" in outcome.err
    assert "--array=0-498%5" in outcome.err
    assert outcome.err.count("--dependency=afterany") == 1

    echoing = outcome.out.replace("module load cuda", "").replace("\nexec ", "\nprintf '%s\\0' ")
    echoed = subprocess.run(
        ["bash", "-c", echoing, "job", "1001"],
        env={"SLURM_ARRAY_TASK_ID": "7"},
        capture_output=True,
        text=True,
    )
    assert echoed.stdout.split("\0")[6:-1] == [
        "-o",
        str(out),
        "--device",
        "gpu",
        "--shard",
        "1008/1500",
        "--requeue",
    ]


@pytest.mark.parametrize(
    "flags", [("--partition", "a\n#SBATCH --exclusive"), ("--time", "soon"), ("--memory", "4 GB")]
)
def test_a_value_cannot_add_to_the_script(study, cli, flags):
    outcome = cli("submit", study, "-o", "out.zarr", "--tasks", 2, "--dry-run", *flags)
    assert (outcome.code, "write it like" in outcome.err) == (2, True)


def test_slurms_forms_of_times_and_indices():
    forms = {"30": 1800, "2:30": 150, "2:00:05": 7205, "1-12": 129_600, "1-0:01": 86_460}
    assert {text: seconds(text) for text in forms} == forms
    assert Array(0, [0, 1, 2, 5, 7, 8]).text(3) == "0-2,5,7-8%3"


def test_status_counts_the_runs_of_a_store_that_was_never_submitted(cli):
    run(Scenario(model="sir", days=3, replicates=5), "out.zarr", runs=[1, 2])
    assert "5: 2 done, 0 failed, 3 missing" in cli("status", "out.zarr").out
    assert cli("status", "absent.zarr").code == 2


@pytest.mark.slow
def test_objects_run_as_their_files_do(slurm, cli):
    as_objects, as_files = twins()
    for source, out in ((as_objects.save("study"), "objects.zarr"), ("s.toml", "files.zarr")):
        assert cli("submit", source, "-o", out, "--tasks", 1, "--wait").code == 0
        xr.testing.assert_equal(open_results(out).load(), run(as_files))


@pytest.mark.slow
def test_a_backtest_a_plan_and_a_sweep_of_a_posterior_are_spread_over_arrays(slurm, cli):
    days = np.arange(0, 41)
    save(days, cases=np.random.default_rng(0).poisson(np.diff(infections(0.25, 40), prepend=0)))
    observe, free = (
        {"cases": {"output": "total_infection", "kind": "new"}},
        {"beta": {"min": 0.1, "max": 1}},
    )
    fitted = wave(observe, free, loss="poisson")
    posterior = calibrate(fitted.replace({"fit.intervals": "nuts", "fit.draws": 400}))
    swept = Scenario(model="sir", days=60, sweep={"fit": posterior, "draws": 130})
    goal = {"cost": "-beta", "limits": {"I": 0.3}, "controls": {"beta": {"min": 0, "max": 1}}}
    planned = Scenario(model="sir", days=200, optimise=goal)
    works = [
        (
            fitted,
            ("--backtest", "2030-01-27", "--horizon", 7),
            "value",
            backtest(fitted, "2030-01-27", horizon=7),
        ),
        (planned, (), "cost", optimise(planned)),
        (swept, (), "I", run(swept)),
    ]
    for number, (scenario, flags, name, wanted) in enumerate(works):
        words = "submit", scenario.save(f"study{number}"), "-o", f"{number}.zarr", *flags
        assert cli(*words, "--tasks", 2, "--wait").code == 0
        np.testing.assert_array_equal(open_results(f"{number}.zarr")[name], wanted[name])
