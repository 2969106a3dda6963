"""How runs over very many zones, each with a few links, scale."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from epibatch.engine import run

from .support.harness import Rival, rates
from .support.tables import print_table
from .whole_command import measured

SPARSE = """
model = "seihurdp"
days = 120
parameters = { beta = 0.5 }
initial = { E = { z0 = 100 } }
zones = { table = "zones.csv", mobility = { generator = "gravity", links = 20 } }
"""


def main() -> None:
    rows, rng = [], np.random.default_rng(0)
    for count in (1000, 3000, 10_000):
        with tempfile.TemporaryDirectory() as folder:
            table = {
                "zone": [f"z{index}" for index in range(count)],
                "population": rng.integers(1000, 9000, count),
            }
            pd.DataFrame(table | {"x": rng.random(count), "y": rng.random(count)}).to_csv(
                Path(folder, "zones.csv"), index=False
            )
            path = Path(folder, "scenario.toml")
            path.write_text(SPARSE)
            peak = measured(folder, "run", path, "-o", Path(folder, "out.zarr"))[1]
            run(path)
            wait = 1 / rates([Rival("", partial(run, path), 1)], rounds=3)[0]
        rows.append(
            (f"{count:,}", f"{wait:.2f} s", f"{1e3 * wait / count:.2f} ms", f"{peak:,.0f} MB")
        )
    header = ("zones", "one warm run", "per zone", "peak memory of the command")
    print_table("Generated zones with 20 links each, 120 days, all series", header, rows)
