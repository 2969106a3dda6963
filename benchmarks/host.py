"""What a sweep costs beside its kernel: the design, the checks, the store and its checksums."""

import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
from epibatch.engine import Scenario, run
from epibatch.engine.store import chunks

from . import ode
from .support.tables import print_table

SIDE = 3000


def main() -> None:
    axes = {key: {"from": 0.1, "to": 0.5, "count": SIDE} for key in ("beta", "gamma")}
    trivial = Scenario(model="sir", days=1, sweep={"values": axes}, output={"peak": ["I"]})
    with tempfile.TemporaryDirectory() as folder:
        rows, out = [], Path(folder, "out.zarr")
        for name, target in (("in memory", None), ("into a store on disk", out)):
            times = []
            for _ in range(6):
                began = time.process_time()
                run(trivial, target, overwrite=True)
                times.append(time.process_time() - began)
            rows.append((name, f"{int(SIDE**2 / np.median(times[1:]) / 1e5) / 10} million"))
        print_table(f"{SIDE**2:,} runs of SIR for one day", ("", "runs per CPU-second"), rows)
        spent, checksum = [], chunks._checksum

        def timed(data: object) -> bytes:
            began, found = time.thread_time(), checksum(data)
            spent.append(time.thread_time() - began)
            return found

        run(series := ode.scenario((400, 125)), out, overwrite=True)
        with patch.object(chunks, "_checksum", timed):
            began = time.process_time()
            run(series, out, overwrite=True)
            share = sum(spent) / (time.process_time() - began)
    print(f"\nChecksums take {share:.1%} of the CPU time of a sweep that writes full series.")
