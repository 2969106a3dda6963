"""How reading grows with a case table, and what it costs to refuse input past each limit."""

import gzip
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from epibatch.engine.common.days import ONE_DAY
from epibatch.engine.common.files import MAX_BYTES, MAX_FILES
from epibatch.engine.io.case_tables.cases import Cases
from epibatch.engine.io.table import Table
from epibatch.engine.schema.files import CasesSpec

from .support.harness import Rival, rates
from .support.tables import print_table
from .whole_command import measured

DAYS = 1000
SIR = 'model = "sir"\n'
PAST_LIMITS = {
    "a file of 501 MB": SIR + 'days = 5\nzones.table = "large.csv"',
    "a gzip file that unpacks to 510 MB": SIR + 'days = 5\nzones.table = "large.gz"',
    "a folder of 50,001 files": SIR + 'days = 5\nzones.table = "many"',
    "a scenario of 2.1 MB": "#" * 2_100_000,
    "an expression of 20,001 characters": 'model = "long.toml"\ndays = 5',
    "an expression 4,000 brackets deep": 'model = "deep.toml"\ndays = 5',
    "501 compartments": 'model = "wide.toml"\ndays = 5',
    "100,001 days": SIR + "days = 100001",
    "a lattice of side 10,001": SIR + 'days = 5\nengine = "lattice"\nlattice.size = 10001',
    "10,000,001 nodes": SIR + 'days = 5\nengine = "network"\nnetwork.nodes = 10000001',
    "1,000,000,001 runs": SIR + "days = 5\nreplicates = 1000000001",
}


def main() -> None:
    _tables()
    _line_lists()
    _limits()


def _case_table(rows: int) -> bytes:
    zones = rows // DAYS
    totals = np.random.default_rng(0).poisson(40, (DAYS, zones)).cumsum(0)
    columns = {
        "date": np.repeat(np.datetime64("2020-03-01") + np.arange(DAYS) * ONE_DAY, zones).astype(
            str
        ),
        "zone": np.tile([f"Громада {index}" for index in range(zones)], DAYS),
        "confirmed": totals.ravel(),
    }
    return pd.DataFrame(columns).to_csv(index=False).encode()


def _tables() -> None:
    def reader(content: bytes) -> object:
        spec = CasesSpec.model_validate({"zone": "zone"})
        return lambda: Cases(Table(content), spec).counts("confirmed", running=True)

    sizes = (125_000, 500_000, 2_000_000)
    speeds = rates([Rival("", reader(_case_table(size)), size) for size in sizes], rounds=3)
    rows = [
        (f"{size:,}", f"{size / speed:.1f} s", f"{1e6 / speed:.1f} µs")
        for size, speed in zip(sizes, speeds, strict=True)
    ]
    print_table("Reading and checking a generated case table", ("rows", "time", "per row"), rows)


def _line_lists() -> None:
    rng, rows = np.random.default_rng(0), []
    fit = 'data = "list.csv"\ncount_rows = true\nfree.beta = { min = 0.1, max = 1 }\n'
    fit += 'observe.cases = { output = "total_infection", kind = "new" }'
    with tempfile.TemporaryDirectory() as name:
        (path := Path(name, "scenario.toml")).write_text(f"{SIR}population = 1e8\n[fit]\n{fit}")
        for size in (1000, 1_250_000, 2_500_000, 5_000_000):
            days = (np.datetime64("2020-03-01") + np.arange(DAYS) * ONE_DAY).astype(str)
            columns = {"id": np.arange(size), "onset": rng.choice(days, size)}
            columns |= {"age": rng.integers(0, 100, size), "sex": rng.choice(["f", "m"], size)}
            pd.DataFrame(columns).to_csv(Path(name, "list.csv"), index=False)
            wait, peak = measured(name, "check", path)
            rows.append((f"{size:,}", f"{wait:.1f} s", f"{peak:,.0f} MB"))
    print_table(
        "Checking a generated line list, as a whole command", ("rows", "time", "peak memory"), rows
    )


def _limits() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with (folder / "large.csv").open("wb") as file:
            file.truncate(MAX_BYTES + 10**6)
        (folder / "large.gz").write_bytes(gzip.compress(bytes(MAX_BYTES // 50)) * 51)
        (folder / "many").mkdir()
        for number in range(MAX_FILES + 1):
            (folder / "many" / f"{number}.csv").touch()
        for model, count, depth in (("long", 2, 10_000), ("deep", 2, 4000), ("wide", 501, 0)):
            flow = f'from = "C0"\nto = "C1"\nrate = "{"(" * depth}1{")" * depth}"'
            names = [f"C{index}" for index in range(count)]
            (folder / f"{model}.toml").write_text(f"compartments = {names}\n[[flows]]\n{flow}")
        for title, text in PAST_LIMITS.items():
            (path := folder / "scenario.toml").write_text(text)
            words = "run", path, "-o", folder / "out.zarr"
            wait, peak = np.median([measured(name, *words, code=2) for _ in range(3)], 0)
            rows.append((title, f"{wait:.1f} s", f"{peak:,.0f} MB"))
    print_table("Refusing input, as a whole command", ("", "time", "peak memory"), rows)
