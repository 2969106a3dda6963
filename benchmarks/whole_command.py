"""What a user waits for, and the memory that it takes: commands in fresh processes."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from epibatch.engine.common.files import data_folder

from .support.tables import print_table

COMMAND = Path(sys.executable).with_name("epibatch")
EXAMPLES = Path(__file__).parent.parent / "examples"
# A child's peak memory starts at its parent's size, so a small process stands in between.
MEASURE = """
import resource, subprocess, sys
done = subprocess.run(sys.argv[2:], capture_output=True, text=True)
if done.returncode != int(sys.argv[1]):
    sys.exit(done.stderr or "the command ended with another code")
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measured(folder: str, *words: object, code: int = 0) -> tuple[float, float]:
    """The seconds and the peak megabytes of one command, with a compile cache in `folder`."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(Path(folder, "cache"))}
    began = time.perf_counter()
    command = [sys.executable, "-c", MEASURE, str(code), COMMAND, *map(str, words)]
    peak = int(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)
    return time.perf_counter() - began, peak / (1e6 if sys.platform == "darwin" else 1e3)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        out = ("-o", Path(folder, "out.zarr"), "--overwrite")
        sweep = ("run", EXAMPLES / "sweep.toml", *out)
        series = (*sweep, "--set", "output={series=['I']}")
        commands = {
            "`--help`": ("--help",),
            "`run`, 100,000 runs, nothing cached": sweep,
            "the same again": sweep,
            "the same with 1,000 runs": (*sweep, "--set", "sweep.values.beta.count=4"),
            "`run`, 10,000 runs, series of I": (*series, "--set", "sweep.values.beta.count=40"),
            "`run`, 1,000,000 runs, series of I": (
                *series,
                "--set",
                "sweep.values.beta.count=4000",
            ),
            "`fit`, simulated wave, nothing cached": (
                "fit",
                EXAMPLES / "simulated_wave.toml",
                *out,
            ),
        }
        stages = EXAMPLES.parent / "tests/cases/compile_time/st100.toml"
        commands["`run`, 100 stages"] = ("run", stages, *out)
        commands["`run city_seeded`, 124 zones"] = ("run", EXAMPLES / "city_seeded.toml", *out)
        if (data_folder() / "lviv_city.csv").exists():
            lviv = ("fit", EXAMPLES / "lviv_reports.toml", *out)
            commands["`fit lviv_reports`"] = lviv
            commands["the same fit again"] = lviv
            commands["the same fit by NUTS"] = (*lviv, "--set", "fit.intervals=nuts")
        results = {name: measured(folder, *words) for name, words in commands.items()}
    rows = [(name, f"{wait:.2f} s", f"{peak:,.0f} MB") for name, (wait, peak) in results.items()]
    print_table("Whole commands", ("", "time", "peak memory"), rows)
