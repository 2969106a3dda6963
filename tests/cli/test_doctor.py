"""`epibatch doctor`."""

import json
import subprocess

import pytest
from epibatch.cli.commands import doctor
from epibatch.cli.commands.trials import TRIALS
from epibatch.engine.common import gpu_faults, hardware
from epibatch.engine.simulators.registry import ENGINES


@pytest.mark.slow
def test_a_sound_installation_passes(cli, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    outcome = cli("doctor", "--json")
    report = json.loads(outcome.out)
    assert (outcome.code, report["ok"], report["faults"]) == (0, True, [])
    assert {one["name"] for one in report["trials"]} >= {*ENGINES, "gradient"}
    assert report["slurm"]["job"]["SLURM_JOB_ID"] == "7"
    assert report["cache"]["bytes"] > 0


@pytest.mark.skipif(not hardware.on_cpu(), reason="this machine has a GPU")
def test_a_missing_gpu_and_a_cache_that_cannot_be_written_get_their_cures(cli, monkeypatch, write):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(write("file", "") / "cache"))
    outcome = cli("doctor", "--device", "gpu")
    assert outcome.code == 1
    for part in ("JAX_PLATFORMS=cpu keeps JAX off GPUs", "cannot be written", "Verdict: 2 faults"):
        assert part in outcome.out


def test_a_cuda_module_is_named_as_a_cause(monkeypatch, write):
    monkeypatch.setenv("LD_LIBRARY_PATH", f"/absent:{write('cuda/libcudart.so.11', '').parent}")
    assert "/cuda can shadow JAX's own" in gpu_faults.causes()[-1]


def test_a_gpu_that_miscalculates_and_then_crashes_is_found_out(cli, monkeypatch):
    def trials(words, **options):
        on_gpu = words[-1] == "gpu"
        lines = [{"platform": words[-1], "devices": ["imagined"], "cores": 1}]
        for name, trial in list(TRIALS.items())[: 3 if on_gpu else None]:
            value = trial.expected * (1.001 if on_gpu and name == "diffrax" else 1)
            lines.append({"name": name, "value": value, "runs_per_second": 10 + 990 * on_gpu})
        printed = "\n".join(map(json.dumps, lines)).encode()
        return subprocess.CompletedProcess(words, -11 * on_gpu, printed, b"")

    monkeypatch.setattr(doctor.subprocess, "run", trials)
    outcome = cli("doctor", "--device", "gpu")
    rows = [line.split() for line in outcome.out.splitlines()]
    assert ["ode", "right", "1,000", "10"] in rows
    assert ["diffrax", "WRONG", "1,000", "10"] in rows
    assert "The trials on gpu stopped at `stochastic`: they ended with code -11" in outcome.out
    assert (outcome.code, outcome.out.count("Use --device cpu")) == (1, 2)


def test_it_shows_the_verdict_on_fused_kernels_and_both_speeds(cli, monkeypatch):
    fused = {"fault": "9 runs differ", "speeds": {"ode": {"fused": 7e6, "xla": 2e5}}}
    device = {"platform": "cpu", "devices": ["card"], "cores": 1}
    monkeypatch.setattr(doctor, "_trials_on", lambda name: {"device": device, "fused": fused})
    shown = cli("doctor").out
    assert "Fused kernels are not used: 9 runs differ" in shown
    assert "7,000,000      200,000" in shown
