"""`epibatch doctor`: whether this installation gives the right numbers, and how fast."""

import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ...engine.common import gpu_faults
from ...engine.common.formatting import counted, number_text, size_text
from ...engine.common.printing import say, say_table
from ...engine.store.attributes import LIBRARIES
from ..process import OTHER
from ..terminal import stage_progress
from .trials import TRIALS

SECONDS = 900
JOB = ("SLURM_JOB_ID", "SLURM_CPUS_PER_TASK", "SLURM_MEM_PER_NODE", "CUDA_VISIBLE_DEVICES")
REINSTALL = "Install the tested versions, with pip's --constraint constraints.txt."
CURES = {
    "RESOURCE_EXHAUSTED": "The device has no free memory: see with nvidia-smi who else uses it.",
    "ptxas": "JAX cannot compile for the GPU: load no cuda module, and install its extra again.",
}


def examine(device: str, as_json: bool) -> int:
    with stage_progress() as show:
        show("running the trials")
        found = _trials_on(device)
        about = found.get("device", {})
        on_gpu = about.get("platform") not in ("cpu", None)
        if on_gpu:
            show("running them on the CPU")
        reference = _trials_on("cpu") if on_gpu else {}
    cache, trials = _cache(), [_judged(name, found, reference) for name in TRIALS if name in found]
    faults = [one["fault"] for one in (found, reference, cache, *trials) if one.get("fault")]
    idle = device == "auto" and not on_gpu and gpu_faults.has_driver()
    report = {
        "ok": not faults,
        "versions": {"python": platform.python_version(), **{n: version(n) for n in LIBRARIES}},
        "cuda_packages": gpu_faults.plugins(),
        "device": about,
        "cache": cache,
        "slurm": _slurm(),
        "trials": trials,
        "fused": found.get("fused"),
        "faults": faults,
        "notes": [f"JAX uses no GPU here. {' '.join(gpu_faults.causes())}"] if idle else [],
    }
    print(json.dumps(report, indent=1)) if as_json else _say(report)
    return OTHER if faults else 0


def _trials_on(device: str) -> dict[str, Any]:
    """What the trials' process told, by name; and a `fault` if it did not reach its end."""
    words = [sys.executable, "-P", "-m", "epibatch.cli.commands.trials", device]
    try:
        done = subprocess.run(words, capture_output=True, timeout=SECONDS, check=False)
        printed, complaint = done.stdout, done.stderr.decode(errors="replace").strip()
        ending = f"ended with code {done.returncode} ({complaint[-300:]})" * bool(done.returncode)
    except subprocess.TimeoutExpired as late:
        printed, ending = late.stdout or b"", f"had not ended after {SECONDS} s"
    lines = [json.loads(line) for line in printed.splitlines() if line.startswith(b"{")]
    found: dict[str, Any] = {line.get("name", "device"): line for line in lines}
    if refusal := found.get("device", {}).get("refusal"):
        return {"fault": refusal[0].upper() + refusal[1:]}
    if ending:
        stage = next(name for name in ("device", *TRIALS, "exit") if name not in found)
        found["fault"] = f"The trials on {device} stopped at `{stage}`: they {ending}. "
        found["fault"] += _cure(ending, found)
    return found


def _judged(name: str, found: dict[str, Any], reference: dict[str, Any]) -> dict[str, Any]:
    own, trial = found[name], TRIALS[name]
    own = own | {"expected": trial.expected, "cpu": reference.get(name)}
    fault = own.get("error") or reference.get(name, {}).get("error")
    others = {"the closed form": trial.expected, "the CPU": reference.get(name, {}).get("value")}
    for source, value in others.items():
        if not fault and value is not None and not abs(own["value"] / value - 1) <= trial.slack:
            fault = f"it gives {own['value']:.8g}, but {source} {value:.8g}"
    return own | {"ok": not fault, "fault": fault and f"{name}: {fault}. {_cure(fault, found)}"}


def _cure(symptom: str, found: dict[str, Any]) -> str:
    known = [cure for sign, cure in CURES.items() if sign in symptom]
    if known or found.get("device", {}).get("platform") == "cpu":
        return [*known, REINSTALL][0]
    return f"Use --device cpu until this passes. {' '.join(gpu_faults.causes())} {REINSTALL}"


def _cache() -> dict[str, Any]:
    folder = Path(os.environ["JAX_COMPILATION_CACHE_DIR"])
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        size = sum(path.stat().st_size for path in folder.iterdir())
    except OSError as error:
        fault = (
            f"The cache {folder} cannot be written ({error.strerror}), so every command compiles "
            "anew. Set JAX_COMPILATION_CACHE_DIR to a folder that can."
        )
        return {"folder": str(folder), "bytes": 0, "fault": fault}
    return {"folder": str(folder), "bytes": size, "fault": None}


def _slurm() -> dict[str, Any]:
    """The controller is not asked, since a compute node need not reach it."""
    job = {name: os.environ[name] for name in JOB if name in os.environ}
    return {"sbatch": shutil.which("sbatch"), "job": job if JOB[0] in job else None}


def _say(report: dict[str, Any]) -> None:
    about, cache, slurm = report["device"], report["cache"], report["slurm"]
    versions = [f"{name} {number}" for name, number in report["versions"].items()]
    job = " ".join(f"{name}={value}" for name, value in (slurm["job"] or {}).items())
    devices = about and f"{', '.join(about['devices'])}; {counted(about['cores'], 'core')}"
    say_table(
        [
            ("versions", ", ".join(versions + report["cuda_packages"])),
            ("devices", devices or "none that was asked for"),
            ("cache", f"{cache['folder']}, {size_text(cache['bytes'])}"),
            ("SLURM", f"{slurm['sbatch'] or 'no sbatch'}; {job or 'not inside a job'}"),
        ]
    )

    def speed(trial: dict[str, Any] | None) -> str:
        return number_text(trial["runs_per_second"]) if trial and "value" in trial else ""

    rows = [
        (one["name"], "right" if one["ok"] else "WRONG", speed(one), speed(one["cpu"]))
        for one in report["trials"]
    ]
    if rows:
        say()
        say_table([("trial", "result", "runs/s", "on the CPU" * any(x[3] for x in rows)), *rows])
    if fused := report["fused"]:
        say()
        say(
            f"Fused kernels are not used: {fused['fault']}."
            if fused["fault"]
            else "Fused kernels agree with XLA."
        )
        speeds = [
            (name, *map(number_text, both.values())) for name, both in fused["speeds"].items()
        ]
        say_table([("trial", "runs/s, fused", "by XLA"), *speeds] if speeds else [])
    say()
    for line in report["faults"] + report["notes"]:
        say(line)
    say(
        f"Verdict: {counted(len(report['faults']), 'fault')}."
        if report["faults"]
        else "Verdict: all is well."
    )
