"""Whether fused kernels may be used on this GPU.

They reach it through an internal call of XLA's. So on each new device and version, a process of
its own first compares them with XLA's results. Whatever goes wrong there harms no user's run.
"""

import json
import os
import subprocess
import sys
import threading
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from ..common import hardware
from ..common.code_cache import cached
from ..common.files import sha256
from ..common.printing import warn

COMMAND = [sys.executable, "-P", "-m", "epibatch.engine.simulators.gpu_trial"]
SECONDS = 900
# Set in the trial's own process, where the kernels are taken on trust.
ON_TRIAL = "EPIBATCH_ON_TRIAL"

_lock = threading.Lock()


def verdict(afresh: bool = False) -> dict[str, Any]:
    """A `fault`, which is empty if all is well; and each trial's runs a second by back end."""
    sources = sorted((Path(__file__).parents[2] / "kernels").rglob("*.py"))
    identity = [hardware.device_name(), jax.local_devices()[0].client.platform_version]
    identity += [*map(version, ("jax", "jaxlib", "llvmlite")), *map(sha256, sources)]
    with _lock:
        return json.loads(cached("verdict", " ".join(identity), _tried, afresh))


def _tried() -> bytes:
    # This process holds most of the device's memory already.
    environment = os.environ | {ON_TRIAL: "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    try:
        done = subprocess.run(
            COMMAND, capture_output=True, timeout=SECONDS, env=environment, check=False
        )
        if not done.returncode:
            return json.dumps(json.loads(done.stdout.splitlines()[-1])).encode()
        said = "".join(done.stderr.decode(errors="replace").strip().splitlines()[-1:])
        fault = f"their trial ended with code {done.returncode}" + f" ({said:.200})" * bool(said)
    except (subprocess.TimeoutExpired, OSError, ValueError, IndexError) as error:
        fault = f"their trial gave no answer ({type(error).__name__})"
    return json.dumps({"fault": fault, "speeds": {}}).encode()


def is_cuda() -> bool:
    return "cuda" in jax.local_devices()[0].client.platform_version.lower()


@cache
def distrust() -> str:
    """Why this device must do without fused kernels, or nothing."""
    if not is_cuda():
        return "fused kernels run on a CPU or on CUDA, and this process has no CUDA device"
    if os.environ.get(ON_TRIAL) or not (fault := verdict()["fault"]):
        return ""
    warn(f"XLA runs in place of fused kernels on this GPU: {fault}. `epibatch doctor` tries again.")
    return f"fused kernels failed on this GPU: {fault}"
