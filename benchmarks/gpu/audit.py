"""`make gpu-audit`: what each engine and a fit would launch on an A100. Compiled, and never run.

The work goes through `run` and `calibrate` as it would on a GPU of 16 GB. Each program is compiled
for the described device at the moment when its need of memory is asked for.
"""

import json
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd
from epibatch.engine import Scenario, run
from epibatch.engine.common import hardware
from epibatch.engine.common.formatting import size_text
from epibatch.engine.compiling import batching, gpu_trust
from epibatch.engine.compiling.batching import Kernel
from epibatch.engine.compiling.layout import BatchShape, MemoryBudget
from epibatch.engine.schema.solvers import SOLVERS
from epibatch.fit.calibration import check_fit
from epibatch.fit.methods import descent
from epibatch.kernels.fused.launch import GpuKernel

from ..support.tables import print_table
from . import registers
from .program import compiled_for_a100, costs

EXAMPLES = Path(__file__).parents[2] / "examples"


AGES = {"population": {f"a{age}": 1 for age in range(16)}, "contacts": np.eye(16) + 0.1}
PLACES = [(f"z{zone}", 1000, zone % 5, zone // 5) for zone in range(25)]
ZONES = {
    "table": pd.DataFrame(PLACES, columns=["zone", "population", "x", "y"]),
    "mobility": {"generator": "gravity"},
}


class Row(NamedTuple):
    work: str
    # The runs or starts of the first batch, and the lanes that they are padded to.
    runs: int
    lanes: int
    launches: int
    waits: int
    open_loops: int
    bytes: int
    # Of a thread of its fused kernel, if it has one.
    frame_bytes: int | None


class _CompiledError(Exception):
    """Ends the work once its programs are known."""


def audited(name: str, work: Callable[[], object], programs: int = 1) -> Row:
    """The first batch that fits, with its `programs` added up."""
    compiled, rows, fitting, asked = {}, [], MemoryBudget.fitting, [0]
    launch, launched = GpuKernel.__call__, []

    def launching(kernel: GpuKernel, *arguments: Any) -> Any:
        launched.append(kernel.ptx)
        return launch(kernel, *arguments)

    def need(program: Any, arguments: tuple[Any, ...]) -> int:
        compiled["last"] = compiled_for_a100(program, arguments)
        return hardware.bytes_of(compiled["last"])

    def noting(room: MemoryBudget, attempt: Any, count: int) -> Any:
        asked[0] = count
        return fitting(room, attempt, count)

    def check(
        room: MemoryBudget, shape: BatchShape, program: Any, arguments: tuple[Any, ...]
    ) -> None:
        size = need(program, arguments)
        with patch.object(hardware, "bytes_needed", return_value=size):
            checked(room, shape, program, arguments)
        counts = costs(compiled["last"].as_text())
        rows.append((min(asked[0], shape.runs), shape.runs, *counts, size))
        if len(rows) == programs:
            raise _CompiledError

    def one_by_one(work: Any, items: Any, *options: Any) -> list[Any]:
        with hardware.computing("float64"):
            return list(map(work, items))

    def unrun(kernel: Kernel, shape: BatchShape, shared: Any, columns: Any) -> Any:
        found = kernel.program(shape).jitted.eval_shape(shared, columns, np.int32(shape.tiles))
        return lambda _: jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), found)

    checked = MemoryBudget.check
    with (
        hardware.planning_for(hardware.Gpus()),
        patch.object(hardware, "in_threads", one_by_one),
        patch.object(gpu_trust, "distrust", str),
        patch.object(Kernel, "on_tiles", unrun),
        patch.object(GpuKernel, "__call__", launching),
        # Works that share a kernel must each show their launch.
        patch.object(batching, "_tiled", lru_cache(batching._tiled.__wrapped__)),
        patch.multiple(MemoryBudget, check=check, fitting=noting),
        suppress(_CompiledError),
    ):
        work()
    frame = max((registers.assembled(ptx).frame_bytes for ptx in {*launched}), default=None)
    return Row(name, *rows[-1][:2], *np.sum(rows, 0)[2:].tolist(), frame)


def sweep(example: str, runs: int, key: str = "beta", **changes: Any) -> Callable[[], object]:
    values = {key: np.linspace(0.25, 0.5, runs)}
    changes = {"replicates": 1, "sweep": {"values": values}} | changes
    return partial(run, Scenario.load(EXAMPLES / f"{example}.toml", changes))


def lviv_step(optimiser: str) -> Callable[[], object]:
    """The example `lviv_wave`, on a generated table of the same shape."""
    with tempfile.TemporaryDirectory() as folder:
        dates = pd.date_range("2021-02-15", "2021-06-15", 62, normalize=True, name="date")
        columns = dict.fromkeys(("active", "confirmed", "deaths"), 100 * np.arange(62))
        pd.DataFrame(columns, dates).to_csv(path := Path(folder, "generated.csv"))
        scenario = Scenario.load(EXAMPLES / "lviv_wave.toml", {"fit.data": path})
        search = check_fit(scenario, optimiser).search

    def work() -> None:
        # A simulator keeps the batches that it has laid out, and these must be a GPU's.
        posterior = search.posterior.with_substeps(1)
        starts = search.candidates[: posterior.fit.starts]
        with hardware.computing("float64"):
            descent.minimise(posterior, starts, optimiser=search.optimiser)

    return work


def audit(solvers: tuple[str, ...]) -> list[Row]:
    peaks = {"output": {"peak": ["I"]}}
    steps = {"schedules": {"beta": {"days": [30, 60, 90], "factors": [0.5, 0.8, 1]}}}
    mixed = partial(sweep, "every_engine", 1000)
    spins = partial(sweep, "ising", 64, "T", network={"graph": "square", "nodes": 4096})
    works = {
        "ODE, one run": sweep("sweep", 1),
        "ODE, 1,000 runs": sweep("sweep", 1000),
        "ODE, 100,000 runs": sweep("sweep", 100_000),
        "ODE, a schedule": sweep("sweep", 1000, **steps),
        "ODE, a trigger": sweep("quarantine", 1000),
        "ODE, `tsit5`": sweep("sweep", 1000, solver="tsit5"),
        "ODE, 16 ages": sweep("sweep", 1000, ages=AGES),
        "ODE, 25 zones": sweep("sweep", 1000, zones=ZONES),
        'ODE, `backend = "xla"`': sweep("sweep", 1000, backend="xla"),
        "R0": sweep("sweep", 1000, output={"r0": True}),
        "discrete": mixed(engine="discrete"),
        "stochastic": mixed(engine="stochastic"),
        "stochastic, exact": mixed(engine="stochastic", stochastic={"method": "exact"}),
        "lattice": mixed(engine="lattice"),
        "network, exact": sweep("kuryliak", 1000, "lambda"),
        "network, stepped": mixed(engine="network", **{"network.dynamics": "stepped"}),
        "spins": spins(),
        "spins, mean field": spins(spin={"method": "mean_field"}),
    }
    works |= {
        f"124 zones, `{name}`": sweep("city_seeded", 8192, solver=name, **peaks) for name in solvers
    }
    rows = [audited(name, work) for name, work in works.items()]
    rows.append(audited("Lviv fit, a step of `gauss_newton`", lviv_step("gauss_newton"), 2))
    return [*rows, audited("Lviv fit, a step of `lbfgs`", lviv_step("lbfgs"))]


if __name__ == "__main__":
    found = audit(SOLVERS if "--all-solvers" in sys.argv else ("auto", "dopri8", "kvaerno5"))
    if "--json" in sys.argv:
        print(json.dumps([row._asdict() for row in found]))
    else:
        header = ("work", "runs", "lanes", "launches", "waits", "open loops", "memory", "frame")
        cells = [
            (
                row.work,
                *(f"{count:,}" for count in row[1:-2]),
                size_text(row.bytes),
                "" if row.frame_bytes is None else f"{row.frame_bytes:,} B",
            )
            for row in found
        ]
        print_table("One batch, compiled for an A100 and not run", header, cells)
