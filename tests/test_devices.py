"""Several devices, and GPUs as far as they can be checked without one."""

import os
import re
import subprocess
import sys

import jax
import pytest
import xarray as xr
from epibatch.engine import Scenario, batches, hardware, open_results, run
from epibatch.fit import calibrate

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
from epibatch.engine.plan import Plan
used, compute = set(), Plan.compute
def noting(plan, runs):
    used.add(jax.numpy.zeros(1).device.id)
    return compute(plan, runs)
Plan.compute = noting
run("s.toml", "four.zarr")
print(sorted(used))
"""


@pytest.mark.slow
def test_four_devices_give_the_store_of_one(write):
    path = write("s.toml", SCENARIO)
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"}
    done = subprocess.run(
        [sys.executable, "-c", ON_FOUR], env=environment, capture_output=True, text=True
    )
    assert done.stdout == "[0, 1, 2, 3]\n", done.stderr
    xr.testing.assert_equal(open_results("four.zarr").load(), run(path))


@pytest.mark.skipif(not hardware.on_cpu(), reason="this machine has a GPU")
def test_a_gpu_that_is_not_there_is_an_error(cli, write, tmp_path):
    outcome = cli("run", write("s.toml", SCENARIO), "-o", "out.zarr", "--device", "gpu")
    assert (outcome.code, "JAX finds none" in outcome.err) == (2, True)
    assert not (tmp_path / "out.zarr").exists()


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


@pytest.mark.parametrize("keys", KERNELS.values(), ids=KERNELS)
def test_every_kernel_lowers_for_cuda_without_a_host_callback(keys, write, monkeypatch):
    write("zones.csv", "\n".join(["zone,population,x,y", *(f"z{i},9,{i},0" for i in range(200))]))
    write("i.csv", "date,i\n2021-01-01,1\n2021-01-02,2\n2021-01-04,5")
    monkeypatch.setattr(hardware, "on_cpu", lambda: False)
    monkeypatch.setattr(hardware, "compiler_options", dict)
    build = batches._tiled.__wrapped__

    def lowering(*static):
        def kernel(*arguments):
            raise LoweredError(
                jax.export.export(build(*static), platforms=["cuda"])(*arguments).mlir_module()
            )

        return kernel

    monkeypatch.setattr(batches, "_tiled", lowering)
    usual = {
        "model": "sir",
        "days": 9,
        "population": 1800,
        "sweep": {"values": {"beta": [0.2, 0.3]}},
    }
    with pytest.raises(LoweredError) as lowered:
        (calibrate if "fit" in keys else run)(Scenario(**usual | keys))
    text = str(lowered.value)
    assert "stablehlo.while" in text
    assert not [name for name in re.findall(r"custom_call @([\w.]+)", text) if "callback" in name]
    assert "xla_cpu_small_call" not in text
