"""The PTX that would go to a GPU is executed here, and gives the CPU's bits."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from decay import curve, decay, table
from emulated_gpu import emulated_gpu
from epibatch.engine import Scenario, run
from epibatch.engine.common import hardware
from epibatch.engine.problem.compartmental import Problem
from epibatch.engine.simulators.gpu_trial import TRIALS, TRIGGER
from epibatch.engine.simulators.stochastic import StochasticEngine
from epibatch.engine.sweep.sweep import Sweep
from epibatch.fit import calibrate
from epibatch.fit.calibration import check_fit
from epibatch.kernels.fused.frame import MOST_FRAME_BYTES, frame_bound


def ages(count):
    population = {f"a{age}": 2e4 + age for age in range(count)}
    return {"population": population, "contacts": 0.5 / count + 0.5 * np.eye(count)}


def zones(count):
    number = np.arange(count)
    columns = {"zone": [f"z{x}" for x in number], "population": 1000 + 90 * number}
    places = {"x": number % 5, "y": number // 5}
    return {"table": pd.DataFrame(columns | places), "mobility": {"generator": "gravity"}}


def sweep(runs=140, **keys):
    """Each of a GPU's two batches then takes two blocks of threads."""
    usual = {"model": "sir", "days": 40, "population": 1e5, "initial": {"I": 50}}
    usual["sweep"] = {"values": {"beta": np.linspace(0.1, 0.5, runs)}}
    usual["output"] = {"series": ["I"], "final": ["R"], "peak": ["I"]}
    return Scenario(**usual | keys)


BASIC = ("ode", "trigger", "ages", "discrete", "stochastic")
CASES = TRIALS | {
    "ages": TRIALS["ages"] | {"days": 12},
    "float32": {"precision": "float32"},
    "float32 trigger": {"precision": "float32", "triggers": {"rule": TRIGGER}},
    "stiff": {"model": "seir", "parameters": {"alpha": 2000}},
    "lockdown": {"schedules": {"beta": {"days": [20.5, 30], "factors": [0.4, 0.8]}}},
    "pulse": {"pulses": [{"day": 9.5, "from": "S", "to": "R", "share": 0.3}]},
    "stages": {"model": "seihurdp", "stages": {"I": 12}},
    "16 ages": {"model": "seihurdp", "ages": ages(16), "runs": 6},
    "25 zones": {"model": "seihurdp", "zones": zones(25), "runs": 6},
    "zones and ages": {"zones": zones(8), "ages": ages(4), "triggers": {"r": TRIGGER}, "runs": 6},
    "overflow": {"engine": "discrete", "sweep": {"values": {"beta": [0.2, 1e30, 1e300]}}},
    "steps": {"engine": "stochastic", "stochastic": {"steps_per_day": 4}},
    "exact": {"engine": "stochastic", "population": 2000, "stochastic": {"method": "exact"}},
    "stochastic trigger": {"engine": "stochastic", "triggers": {"rule": TRIGGER}},
    "stochastic zones": {"engine": "stochastic", "days": 9, "zones": zones(25), "runs": 6},
}


def compare_with_the_cpu(scenario, tamper=str):
    with emulated_gpu(tamper) as gpu:
        found = run(scenario)
    assert gpu.kernels and json.loads(found.attrs["writers"])[0]["backend"] == "fused"
    xr.testing.assert_equal(found, run(scenario))
    return gpu.kernels


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.newest] * (name in BASIC)) for name in CASES]
)
def test_each_fused_engine_gives_the_cpus_bits_and_keeps_no_array_in_its_frame(name):
    for ptx in compare_with_the_cpu(sweep(**CASES[name])):
        assert ".local" not in ptx


def replacing(pattern, replacement):
    return lambda ptx: re.sub(pattern, replacement, ptx, count=1)


@pytest.mark.parametrize(
    ("tamper", "complaint"),
    [
        (lambda ptx: ptx.replace("fma.rn.f64", "add.rn.f64"), "Differing"),
        (replacing(r"(st\.global\.\w+\s+\[%rd\d+)[^]]*", r"\1+80000000"), "out of bounds"),
        (replacing(r"(st\.global\.[bf]64\s+\[%rd\d+)[^]]*", r"\1+4"), "misaligned"),
        (replacing(r"st\.global\.[bf]64.*", ""), "Differing"),
        (lambda ptx: ptx.replace("%ctaid.x", "0"), "another thread's byte"),
        (replacing(r"setp\.(ge|lt)\.u32(.*), %r\d+;", r"setp.\1.u32\2, 3;"), "Differing"),
    ],
    ids=["arithmetic", "bounds", "alignment", "unwritten", "race", "idle threads"],
)
def test_a_planted_fault_is_noticed(tamper, complaint):
    with pytest.raises(AssertionError, match=complaint):
        compare_with_the_cpu(sweep(engine="discrete"), tamper)


@pytest.mark.parametrize(
    "keys", [{}, pytest.param({"ages": ages(5)}, marks=pytest.mark.slow)], ids=["one cell", "ages"]
)
def test_a_fits_curves_and_derivatives_have_the_cpus_bits(keys, write):
    write("cases.csv", table(a=curve(0.1, 800)))
    free = {"beta": {"min": 0.1, "max": 0.5, "every": 10}, "initial.I": {"min": 1, "max": 900}}
    fit = {"data": "cases.csv", "observe": {"I": "a"}, "free": free}
    problem = check_fit(Scenario(model="seir", population=1e5, fit=fit, **keys))

    def predicted():
        with hardware.computing("float64"):
            posterior = problem.posterior.with_substeps(4)
            return posterior.predict(problem.search.candidates[:20], with_slopes=True)

    with emulated_gpu() as gpu:
        found = predicted()
    assert gpu.kernels and np.isfinite(found.slopes).all()
    np.testing.assert_equal(tuple(found), tuple(predicted()))


@pytest.mark.slow
def test_a_whole_fit_runs_through_the_ptx(write):
    write("cases.csv", table(a=curve(0.12, 800)))
    with emulated_gpu() as gpu:
        found = calibrate(decay(draws=20))
    assert gpu.kernels and json.loads(found.attrs["writers"])[0]["backend"] == "fused"
    np.testing.assert_allclose(found["estimate"], [0.12, 800], rtol=1e-4)


@pytest.mark.slow
def test_a_particle_filters_stretches_have_the_cpus_bits():
    problem = Problem(sweep(engine="stochastic", sweep={}), ["beta"])
    varied, key = {"beta": np.linspace(0.1, 0.5, 70)}, (np.uint32(1), np.uint32(2))

    def two_stretches():
        with hardware.computing("float64"):
            engine = StochasticEngine(problem)
            first = engine.onward(varied, engine.empty_state(70), (0, 5), key, np.arange(70))
            return tuple(engine.onward(varied, first.state, (5, 20), key, np.arange(70)))

    with emulated_gpu() as gpu:
        found = two_stretches()
    assert gpu.kernels
    np.testing.assert_equal(found, two_stretches())


def test_the_bound_on_a_frame_counts_arrays_and_what_lives_through_a_loop():
    def loop(carried):
        reads = [f"add.rn.f64 %rd0, %rd0, %rd{n};" for n in range(1, carried)]
        temporaries = [f"mov.b64 %fd{n}, 0;\nst.b64 [%rd0], %fd{n};" for n in range(9000)]
        writes = [f"mov.b64 %rd{n}, 0;" for n in range(carried)]
        return "\n".join([*writes, "$L__BB0_1:", *reads, *temporaries, "bra $L__BB0_1;"])

    assert frame_bound(loop(100)) < MOST_FRAME_BYTES < frame_bound(loop(1000))
    assert frame_bound(f".local .align 8 .b8 depot[5000];\n{loop(1)}") == 5000


@pytest.mark.slow
def test_a_kernel_whose_frame_would_be_large_goes_to_xla():
    stages = {"E": 100, "I": 100}
    with emulated_gpu():
        ((_, backend),) = Sweep(sweep(model="seir", stages=stages, sweep={})).methods
    assert backend == "xla, because it has more numbers than one thread of a GPU should hold"
