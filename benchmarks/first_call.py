"""The CPU time of a first command, with nothing cached, beside that of an earlier commit."""

import io
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from epibatch.engine.common.files import data_folder

from .support.harness import ratio_text
from .support.tables import print_table

ROOT, BASELINE = Path(__file__).parent.parent, "a0f2c37"
COMMANDS = {
    "`fit lviv_wave`": ("fit", "examples/lviv_wave.toml"),
    "`fit lviv`": ("fit", "examples/lviv.toml"),
    "`run sweep`": ("run", "examples/sweep.toml"),
    "`run`, 100 stages": ("run", "tests/cases/compile_time/st100.toml"),
    "`run`, 201 compartments": ("run", "tests/cases/compile_time/c201.toml"),
}


def cpu_seconds(verb: str, scenario: str, code: Path | None) -> float:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}
        environment |= {"PYTHONPATH": str(code)} if code else {}
        words = [
            sys.executable,
            "-P",
            "-m",
            "epibatch.cli",
            verb,
            ROOT / scenario,
            "-o",
            f"{folder}/out.zarr",
        ]
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.run(words, env=environment, check=True, capture_output=True)
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def main() -> None:
    archive = subprocess.run(
        ["git", "-C", ROOT, "archive", BASELINE], capture_output=True, check=False
    )
    if archive.returncode:
        print(f"\nFirst calls are left out: this checkout lacks the commit {BASELINE}.")
        return
    rows = []
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar,
    ):
        tar.extractall(Path(folder, "epibatch"), filter="data")
        # Both then start from compiled Python files.
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
        for name, (verb, scenario) in COMMANDS.items():
            if verb == "run" or (data_folder() / "lviv_city.csv").exists():
                ours, theirs = (cpu_seconds(verb, scenario, code) for code in (None, Path(folder)))
                rows.append((name, f"{ours:.1f} s", f"{theirs:.1f} s", ratio_text(theirs / ours)))
    print_table("First commands", ("", "CPU time", f"at commit {BASELINE}", "lead"), rows)
