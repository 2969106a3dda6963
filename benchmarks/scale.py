"""How time, memory and the number of files grow from one million runs to ten."""

import tempfile
from pathlib import Path

from .support.tables import print_table
from .whole_command import EXAMPLES, measured


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        # The first command only fills the compile cache.
        for runs in (10**3, 10**6, 10**7):
            out, count = Path(folder, f"{runs}.zarr"), f"sweep.values.beta.count={runs // 250}"
            wait, peak = measured(folder, "run", EXAMPLES / "sweep.toml", "-o", out, "--set", count)
            files = sum(path.is_file() for path in out.rglob("*"))
            rows.append((f"{runs:,}", f"{wait:.1f} s", f"{peak:,.0f} MB", str(files)))
    header = ("runs", "time", "peak memory", "files")
    print_table("The example `sweep` at scale, as a whole command", header, rows[1:])
