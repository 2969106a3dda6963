"""Several devices, and GPUs as far as they can be checked without one."""

import json
import os
import re
import subprocess
import sys
from functools import lru_cache

import jax
import numpy as np
import oracles
import pytest
import xarray as xr
from decay import curve, decay, table
from epibatch.engine import Scenario, open_results, run
from epibatch.engine.common import hardware
from epibatch.engine.compiling import batching
from epibatch.engine.sweep.sweep import Sweep
from epibatch.fit import calibrate
from epibatch.fit.methods import descent

SCENARIO = """
model = "sir"
days = 30
population = 400
replicates = 40
sweep.values = { engine = ["ode", "lattice"], beta = { from = 0.1, to = 0.6, count = 20 } }
"""
ON_FOUR = """
import jax, sys
from epibatch.engine import run
from epibatch.engine.common import hardware
from epibatch.engine.sweep.sweep import Sweep
used, compute = set(), Sweep.compute
def noting(sweep, runs):
    used.add(jax.numpy.zeros(1).device.id)
    return compute(sweep, runs)
Sweep.compute = noting
with hardware.planning_for(KIND):
    run("s.toml", "four.zarr")
print(sorted(used))
"""


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["None", "hardware.Gpus(4)"], ids=["cpus", "gpus"])
def test_four_devices_give_the_store_of_one(write, kind):
    path = write("s.toml", SCENARIO)
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"}
    done = subprocess.run(
        [sys.executable, "-c", ON_FOUR.replace("KIND", kind)],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.stdout == "[0, 1, 2, 3]\n", done.stderr
    tolerance = 0 if kind == "None" else 1e-12
    xr.testing.assert_allclose(open_results("four.zarr").load(), run(path), tolerance, 0)


@pytest.mark.skipif(not hardware.on_cpu(), reason="this machine has a GPU")
def test_a_gpu_that_is_not_there_is_an_error(cli, write, tmp_path):
    outcome = cli("run", write("s.toml", SCENARIO), "-o", "out.zarr", "--device", "gpu")
    assert (outcome.code, "JAX finds none" in outcome.err) == (2, True)
    assert not (tmp_path / "out.zarr").exists()


@pytest.fixture
def gpu(monkeypatch):
    """The CPU stands in for a GPU. Gives the widths of the batches that were asked for."""
    widths, real = [], batching.over_tiles
    monkeypatch.setattr(batching, "_tiled", lru_cache(batching._tiled.__wrapped__))

    def noting(one_run, shared, columns, shape, *others):
        widths.append(shape[1])
        return real(one_run, shared, columns, shape, *others)

    monkeypatch.setattr(batching, "over_tiles", noting)
    with hardware.planning_for(hardware.Gpus()):
        yield widths


def decays(runs):
    sweep = {"values": {"k": np.linspace(0.01, 0.1, runs)}}
    return decay().replace({"fit": None, "days": 20, "sweep": sweep, "output.series": ["A"]})


def assert_right(result):
    np.testing.assert_allclose(result["A"], 800 * np.exp(-result["k"] * result["time"]), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.newest
def test_a_gpus_batch_is_at_most_twice_its_work(gpu):
    for runs in (1, 1000, 1030):
        assert_right(run(decays(runs)))
    # Each of the GPU's two threads takes half.
    assert gpu == [64, 512, 1024]


def test_a_batch_shrinks_to_what_the_compiled_program_may_take(gpu, monkeypatch):
    needs = []

    def greedy(program, arguments):
        _, columns, _ = arguments
        needs.append(columns["parameters.k"].shape[1])
        return needs[-1] * hardware.batch_memory() // 100

    monkeypatch.setattr(hardware, "bytes_needed", greedy)
    assert_right(run(decays(1000)))
    assert (set(needs), gpu) == ({512, 64}, [64])


def running_out(monkeypatch, module, name, too_large):
    real = getattr(module, name)

    def call(*arguments):
        if too_large(*arguments):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return real(*arguments)

    monkeypatch.setattr(module, name, call)


def test_after_a_lack_of_memory_the_batch_is_halved(gpu, monkeypatch):
    running_out(monkeypatch, batching, "over_tiles", lambda *given: given[3][1] > 20)
    assert_right(run(decays(200)))
    assert gpu == [16]
    running_out(monkeypatch, batching, "over_tiles", lambda *given: True)
    with pytest.raises(MemoryError, match="even one run does not fit"):
        run(decays(200).replace({"days": 21}))


@pytest.mark.slow
@pytest.mark.newest
def test_after_a_lack_of_memory_a_fit_takes_fewer_starts_at_once(gpu, monkeypatch, write):
    write("cases.csv", table(a=curve(0.12, 800)))
    running_out(monkeypatch, descent._Descent, "_to_the_end", lambda *given: given[-1].width > 4)
    result = calibrate(decay(starts=6))
    np.testing.assert_allclose(result["start_estimate"], [[0.12, 800]] * 6, rtol=1e-4)


def test_every_gpu_has_blocks_for_two_threads():
    with hardware.planning_for(hardware.Gpus(4)):
        assert len(hardware.workers()) == 8
        assert Sweep(decays(100_000)).block_size() == 12_500


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize(
    "keys",
    [
        {"schedules": {"beta": {"days": [3.5, 9], "factors": [0.5, 2]}}},
        {"triggers": {"q": {"watch": "I", "on": 9, "off": 8, "factors": {"beta": 0.1}}}},
        {"engine": "lattice", "lattice": {"keep_one": "I"}},
        {"model": "ising", "engine": "spin", "days": None, "population": None, "initial": {}},
    ],
    ids=["schedule", "trigger", "lattice", "spins"],
)
def test_a_gpus_loops_give_the_cpus_numbers(keys):
    usual = {"model": "sir", "days": 21, "population": 400, "initial": {"I": 5}, "replicates": 3}
    spins = {"network": {"nodes": 50}, "spin": {"sweeps": 20}} if "days" in keys else {}
    with hardware.planning_for(hardware.Gpus()):
        found = run(Scenario(**usual | keys | spins))
    xr.testing.assert_allclose(found, run(Scenario(**usual | keys | spins)), rtol=1e-10)


# The most launches in one batch, and the most loops whose length only the data decide.
BUDGET = {
    **dict.fromkeys(("ODE, one run", "ODE, 1,000 runs", "ODE, 100,000 runs"), (1, 0)),
    **dict.fromkeys(("ODE, a schedule", "ODE, a trigger", "ODE, 16 ages"), (1, 0)),
    "ODE, 25 zones": (1, 0),
    **dict.fromkeys(("discrete", "stochastic", "stochastic, exact"), (1, 0)),
    'ODE, `backend = "xla"`': (1500, 0),
    "ODE, `tsit5`": (100, 3),
    "R0": (550, 0),
    "lattice": (32_000, 2),
    "network, exact": (90, 2),
    "network, stepped": (35_000, 1),
    "spins": (17_000_000, 0),
    "spins, mean field": (150, 0),
    "124 zones, `auto`": (17_000, 0),
    "124 zones, `dopri8`": (120, 3),
    "124 zones, `kvaerno5`": (250, 4),
    "Lviv fit, a step of `gauss_newton`": (400, 0),
    "Lviv fit, a step of `lbfgs`": (400, 0),
}


@pytest.mark.slow
def test_the_audit_for_an_a100_is_within_its_budget():
    if not (oracles.ROOT / ".venv/cuda/installed").exists():
        reason = "`make gpu-audit` installs the compiler that this needs"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    words = [oracles.ROOT / "benchmarks/gpu/python", "-m", "benchmarks.gpu.audit", "--json"]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    rows = {row["work"]: row for row in json.loads(done.stdout)}
    assert rows.keys() == BUDGET.keys()
    for work, (launches, open_loops) in BUDGET.items():
        assert rows[work]["lanes"] <= max(64, 2 * rows[work]["runs"]), work
        # Two batches are under way at once.
        assert 2 * rows[work]["bytes"] < 12e9, work
        assert 0 < rows[work]["launches"] <= launches, work
        assert launches > 1 or rows[work]["frame_bytes"] <= 4096, work
        assert rows[work]["open_loops"] <= open_loops, work
        assert open_loops or not rows[work]["waits"] or launches > 1, work


class LoweredError(Exception):
    """Carries a kernel's text out of the run, in place of its results."""


TRIGGER = {"triggers": {"q": {"watch": "I", "on": 9, "off": 2, "factors": {"beta": 0.5}}}}
ZONES = {"zones": {"table": "zones.csv", "mobility": {"generator": "gravity", "links": 2}}}
SPINS = {"model": "potts", "engine": "spin", "days": None, "population": None, "sweep": {}}
KERNELS = {
    "rk4": TRIGGER,
    "tsit5": {"solver": "tsit5"},
    "kvaerno5": {"solver": "kvaerno5"},
    "sparse zones and ages": ZONES | {"ages": {"population": {"a": 1}, "contacts": [[1]]}},
    "discrete": ZONES
    | {"engine": "discrete", "migration": {"m": {"who": "S", "drawn_to": {"I": 1}}}},
    "r0": {"model": "seirs2", "output": {"r0": True}},
    "stochastic": {"engine": "stochastic"},
    "lattice": {"engine": "lattice", "lattice": {"keep_one": "I", "snapshots": [3]}},
    "exact network": {"engine": "network", "network": {"fresh": True}},
    "stepped network": TRIGGER | {"engine": "network"},
    "spins on links": SPINS | {"network": {"graph": "square", "nodes": 64}},
    "spins, all to all": SPINS | {"network": {"graph": "complete"}},
    "mean field": SPINS | {"network": {"graph": "complete"}, "spin": {"method": "mean_field"}},
    "fit": {
        "fit": {"data": "i.csv", "observe": {"I": "i"}, "free": {"gamma": {"min": 0, "max": 1}}}
    },
}


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize("keys", KERNELS.values(), ids=KERNELS)
def test_every_kernel_lowers_for_cuda_without_a_host_callback(keys, gpu, write, monkeypatch):
    write("zones.csv", "\n".join(["zone,population,x,y", *(f"z{i},9,{i},0" for i in range(200))]))
    write("i.csv", "date,i\n2021-01-01,1\n2021-01-02,2\n2021-01-04,5")

    def lowering(program, arguments):
        raise LoweredError(
            jax.export.export(program.jitted, platforms=["cuda"])(*arguments).mlir_module()
        )

    monkeypatch.setattr(hardware, "bytes_needed", lowering)
    usual = {
        "model": "sir",
        "days": 9,
        "population": 1800,
        "sweep": {"values": {"beta": np.linspace(0.2, 0.3, 8)}},
    }
    with pytest.raises(LoweredError) as lowered:
        (calibrate if "fit" in keys else run)(Scenario(**usual | keys))
    text = str(lowered.value)
    assert "stablehlo.while" in text
    assert not [name for name in re.findall(r"custom_call @([\w.]+)", text) if "callback" in name]
    assert "xla_cpu_small_call" not in text
