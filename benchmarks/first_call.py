"""The CPU time of whole commands, cold and warm, beside that of an earlier release."""

import io
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from epibatch.engine import open_results
from epibatch.engine.common.files import data_folder

from .support.harness import ratio_text
from .support.tables import print_table

ROOT = Path(__file__).parent.parent
BASELINE = "779ad99"
SOURCES = ("analysis", "cli", "engine", "fit", "kernels", "slurm")
NUTS = "`fit lviv_reports`, by NUTS"
# By name: how often it is run with one cache, and its words.
COMMANDS = {
    "`fit lviv_reports`": (2, "fit", "examples/lviv_reports.toml"),
    NUTS: (1, "fit", "examples/lviv_reports.toml", "--set", "fit.intervals=nuts"),
    "`fit`, 25 regions by least squares": (1, "fit", "benchmarks/support/regions.toml"),
    "`fit lviv_wave`": (1, "fit", "examples/lviv_wave.toml"),
    "`fit lviv`": (1, "fit", "examples/lviv.toml"),
    "`run city_seeded`": (2, "run", "examples/city_seeded.toml"),
    "`run sweep`": (1, "run", "examples/sweep.toml"),
    "`run`, 100 stages": (1, "run", "tests/cases/compile_time/st100.toml"),
    "`run`, 201 compartments": (1, "run", "tests/cases/compile_time/c201.toml"),
}


def measured(times: int, words: list[str], code: Path | None) -> tuple[list[float], float]:
    """The CPU seconds of each time, from an empty cache on; and any fewest effective draws."""
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}
        environment |= {"PYTHONPATH": str(code)} if code else {}
        out = Path(folder, "out.zarr")
        command = [sys.executable, "-P", "-m", "epibatch.cli", *words, "-o", out, "--overwrite"]
        for _ in range(times):
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            subprocess.run(command, cwd=ROOT, env=environment, check=True, capture_output=True)
            seconds.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)
        result = open_results(out)
        return seconds, float(result["ess"].min()) if "ess" in result else 0


def main() -> None:
    words = ["git", "-C", ROOT, "archive", BASELINE]
    archive = subprocess.run(words, capture_output=True, check=False)
    if archive.returncode:
        print(f"\nFirst calls are left out: this checkout lacks the commit {BASELINE}.")
        return
    rows = []
    remarks = []
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar,
    ):
        tar.extractall(Path(folder, "epibatch"), filter="data")
        # Both then start from compiled Python files, as an installed package does.
        sources = [folder, *(ROOT / name for name in SOURCES)]
        subprocess.run([sys.executable, "-m", "compileall", "-q", *sources], check=True)
        for name, (times, *words) in COMMANDS.items():
            if words[0] == "fit" and not (data_folder() / "lviv_city.csv").exists():
                continue
            ours, our_draws = measured(times, words, None)
            theirs, their_draws = measured(times, words, Path(folder))
            for label, now, then in zip((name, "the same again"), ours, theirs, strict=False):
                rows.append((label, f"{now:.1f} s", f"{then:.1f} s", ratio_text(then / now)))
            if name == NUTS:
                lead = ratio_text(our_draws / ours[0] / (their_draws / theirs[0]))
                remarks.append(
                    f"NUTS gives {our_draws:,.0f} effective draws of its worst key, and gave "
                    f"{their_draws:,.0f}. For each CPU-second that is {lead} as many."
                )
    print_table("First commands", ("", "CPU time", f"at commit {BASELINE}", "lead"), rows)
    print("", *remarks, sep="\n")
