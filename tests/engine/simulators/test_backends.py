"""The fused back end against XLA and diffrax; its cache; and how it earns trust on a GPU."""

import json
import os
import subprocess
import sys
from functools import lru_cache
from unittest.mock import patch

import numpy as np
import oracles
import pytest
import xarray as xr
from decay import curve, decay, table
from emulated_gpu import emulated_gpu
from epibatch.engine import InputError, Scenario, run
from epibatch.engine.common import code_cache, hardware
from epibatch.engine.compiling import fusing, gpu_trust
from epibatch.engine.simulators import ode
from epibatch.engine.sweep.sweep import Sweep
from epibatch.fit.calibration import check_fit
from epibatch.kernels.compartmental.steppers import PairedRK4, PairedRosenbrock
from epibatch.kernels.fused import launch, machine
from epibatch.kernels.fused.frame import frame_bound
from random_models import RandomModel

AGES = {
    "population": {name: 1 + i for i, name in enumerate("abcdef")},
    "contacts": np.eye(6) * 0.4 + 0.1,
}
FEATURES = [
    {},
    {"schedules": {"k1": {"days": [7.3, 30], "factors": [2, 0.5], "shape": "exponential"}}},
    {"engine": "discrete", "parameters": {f"k{i}": 0.05 for i in range(1, 3)}},
    {"ages": AGES},
    {"triggers": {"q": {"watch": "X1", "on": 0.2, "off": 0.1, "factors": {"k0": 0.1}}}},
    {"stages": {"X1": 3}},
    {"precision": "float32"},
    {
        "ages": AGES,
        "zones": {"population": {"x": 1, "y": 2}},
        "output": {"peak": ["X1"], "sum_over": ["age"]},
    },
]


def random_scenario(seed):
    case, keys = RandomModel(seed), dict(FEATURES[seed % len(FEATURES)])
    if "stages" in keys and any(
        source == 1 and weights is not None for source, _, weights, _ in case.flows
    ):
        del keys["stages"]
    if "triggers" in keys:
        rule = keys["triggers"]["q"] | {"on": 0.2 * case.population, "off": 0.1 * case.population}
        keys["triggers"] = {"q": rule}
    if keys.get("engine"):
        keys["parameters"] = dict.fromkeys(case.model.parameters, 0.1)
    return case.scenario(sweep={"values": {"k0": np.linspace(0.05, 0.6, 21)}}, **keys)


def assert_agree(found, expected, share):
    np.testing.assert_array_equal(found["status"], expected["status"])
    for name in (name for name in expected.data_vars if not name.startswith("peak_day")):
        slack = share * float(np.abs(expected[name]).fillna(0).max())
        np.testing.assert_allclose(found[name], expected[name], rtol=0, atol=slack, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [pytest.param(x, marks=[pytest.mark.newest] * (x < 104)) for x in range(100, 124)]
)
def test_random_models_agree_with_xla_and_with_diffrax(seed):
    scenario = random_scenario(seed)
    found, is_rough = (
        run(scenario.replace({"backend": "fused"})),
        scenario.spec.precision == "float32",
    )
    assert_agree(found, run(scenario.replace({"backend": "xla"})), 2e-4 if is_rough else 1e-9)
    if scenario.spec.engine == "ode" and seed > 103:
        assert_agree(
            found,
            run(scenario.replace({"solver": "tsit5"})),
            2e-3 if scenario.spec.triggers else 2e-4,
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [pytest.param(x, marks=[pytest.mark.newest] * (x == 0)) for x in range(4)]
)
def test_a_fits_derivatives_agree_between_the_back_ends(seed, write):
    case = RandomModel(seed)
    write("cases.csv", table(a=curve(0.1, 800)))
    fit = {"data": "cases.csv", "observe": {"X1": "a"}}
    fit["free"] = {"k0": {"min": 0.1, "max": 0.5, "every": 10}, "k1": {"min": 0.05, "max": 0.5}}
    slopes = []
    for keys in ({"backend": "fused"}, {"backend": "xla"}, {"solver": "tsit5"})[: 2 + (seed > 0)]:
        problem = check_fit(case.scenario(fit=fit, **keys))
        with hardware.computing("float64"):
            posterior = problem.posterior.with_substeps(32)
            slopes.append(posterior.predict(problem.search.candidates[:3], True).slopes)
    for other, share in zip(slopes[1:], (1e-10, 1e-4), strict=False):
        np.testing.assert_allclose(slopes[0], other, rtol=0, atol=share * np.abs(other).max())


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize(
    "keys",
    [
        {"triggers": {"q": {"watch": "I", "on": 90, "off": 30, "factors": {"beta": 0.1}}}},
        {"ages": AGES, "schedules": {"gamma": "0.1 + 0.01 * sin(t / 9)"}},
        {"engine": "stochastic"},
        {"engine": "stochastic", "stochastic": {"method": "exact"}},
    ],
    ids=["trigger", "ages", "leaps", "events"],
)
def test_bits_depend_on_no_width_and_the_one_lane_of_a_gpu_has_them_too(keys, monkeypatch, afresh):
    sweep = {"values": {"beta": np.linspace(0.1, 0.6, 45)}}
    scenario = Scenario(
        model="sir", days=50, population=2100, initial={"I": 21}, sweep=sweep, **keys
    )
    usual = run(scenario)
    xr.testing.assert_equal(run(scenario, runs=[3, 44]).isel(run=[3, 44]), usual.isel(run=[3, 44]))
    for width in (1, 32):
        afresh()
        monkeypatch.setattr(fusing.Route, "_target", lambda _, width=width: (machine.host(), width))
        xr.testing.assert_equal(run(scenario), usual)


def test_check_says_which_back_end_will_run_and_why(cli, write):
    write("z.csv", "\n".join(["zone,population,x,y", *(f"z{i},9,{i},0" for i in range(2100))]))
    path = write("s.toml", 'model = "sir"\ndays = 9')
    sparse = 'zones={table = "z.csv", mobility = {generator = "gravity", links = 2}}'
    for setting, said in (
        ("beta=1", "fused (ode"),
        ("solver=tsit5", "xla, because diffrax"),
        ("backend=xla", 'xla, because backend = "xla"'),
        (sparse, "xla, because its 2,100 cells are too many"),
    ):
        assert said in cli("check", path, "--set", setting).out
    assert "cannot be had here" in cli("check", path, "--set", sparse, "--set", "backend=fused").err
    with pytest.raises(InputError, match="no fused back end"):
        Scenario(model="sir", engine="lattice", backend="fused")


def test_the_back_end_is_recorded_and_may_change_within_a_store():
    scenario = decay().replace({"fit": None, "days": 5, "sweep.values.k": [0.1, 0.2]})
    run(scenario, "out.zarr", runs=[0])
    writers = json.loads(run(scenario.replace({"backend": "xla"}), "out.zarr").attrs["writers"])
    assert [one["backend"][:5] for one in writers] == ["fused", "xla, "]


@pytest.fixture
def folder(monkeypatch, tmp_path):
    monkeypatch.setattr(code_cache, "code_folder", lambda: tmp_path / "code")
    return tmp_path / "code"


def test_a_damaged_or_foreign_file_of_code_is_compiled_again(folder, afresh):
    def peak(model):
        afresh()
        return run(Scenario(model=model, days=9, output={"peak": ["I"]}))["peak_I"].item()

    expected, (path,) = peak("sir"), folder.iterdir()
    good, _, (other,) = path.read_bytes(), peak("seir"), set(folder.iterdir()) - {path}
    for content in (b"", good[:-9], good[:99] + b"x" + good[100:], other.read_bytes()):
        path.write_bytes(content)
        assert (peak("sir"), path.read_bytes()) == (expected, good)


@pytest.mark.slow
def test_twenty_tasks_may_fill_the_cache_at_once(write, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "code"))
    path = write(
        "s.toml",
        'model = "sir"\ndays = 9\nsweep.values.beta = { from = 0, to = 0.3, count = 4000 }',
    )
    words = [sys.executable, "-m", "epibatch.cli", "run", path, "-o", "out.zarr", "--shard"]
    tasks = [subprocess.Popen([*words, f"{index}/20"]) for index in range(20)]
    assert [task.wait() for task in tasks] == [0] * 20
    assert len([x for x in (tmp_path / "code").iterdir() if "fused" in x.name]) == 1
    xr.testing.assert_equal(
        run(path, "out.zarr", progress=lambda done, total: total and pytest.fail("work was left")),
        run(path),
    )


TRIAL = """
import os
from epibatch.engine.compiling import fusing
from epibatch.engine.simulators import gpu_trial
from epibatch.kernels.fused.elementwise import RULES
from epibatch.engine.common import identity
from epibatch.kernels.fused import machine
identity.key_of = lambda *given: None
fusing.Route._target = lambda route: (machine.host(), 1)
gpu_trial.TRIALS = {"discrete": gpu_trial.TRIALS["discrete"]} if HARM else gpu_trial.TRIALS
exec(HARM)
gpu_trial.main()
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("harm", "fault"),
    [
        ("", ""),
        ("RULES['sub'] = RULES['add']", "differ from XLA's"),
        ("RULES['sub'] = lambda *given: os.abort()", "ended with code -6"),
    ],
    ids=["sound", "wrong", "crashing"],
)
def test_a_gpu_is_trusted_only_after_a_trial(harm, fault, folder, monkeypatch, capsys):
    """The CPU stands in, with the code of one lane."""
    monkeypatch.setattr(
        gpu_trust, "COMMAND", [sys.executable, "-c", TRIAL.replace("HARM", repr(harm))]
    )
    monkeypatch.setattr(gpu_trust, "is_cuda", lambda: True)
    monkeypatch.setattr(gpu_trust, "distrust", lru_cache(gpu_trust.distrust.__wrapped__))
    if not fault:
        assert not gpu_trust.distrust()
        assert gpu_trust.verdict()["speeds"]["stochastic"].keys() == {"fused", "xla"}
        return
    with hardware.planning_for(hardware.Gpus()):
        found = run(decay().replace({"fit": None, "days": 5}))
    assert found["A"][0, 5] == pytest.approx(800 * np.exp(-0.5), rel=1e-4)
    assert json.loads(found.attrs["writers"])[0]["backend"].startswith("xla")
    assert capsys.readouterr().err.count(fault) == 1
    monkeypatch.setattr(gpu_trust, "COMMAND", ["absent"])
    assert fault in gpu_trust.verdict()["fault"]


def steppers_of(monkeypatch, scenario):
    tried, real = [], ode.integration
    monkeypatch.setattr(
        ode, "integration", lambda *given: tried.append(type(given[1])) or real(*given)
    )
    return run(scenario), tried


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize("season", [0, 0.3])
def test_a_stiff_sweep_goes_straight_to_implicit_steps(monkeypatch, season):
    beta, keys = np.array([0.2, 0.5]), {"parameters": {"alpha": 2000, "gamma": 0.1}}
    keys |= {"schedules": {"beta": f"beta * (1 + {season} * sin(t / 5))"}} if season else {}
    scenario = Scenario(
        model="seir", days=90, initial={"E": 1e-4}, sweep={"values": {"beta": beta}}, **keys
    )
    found, tried = steppers_of(monkeypatch, scenario)
    assert tried[0] == PairedRK4 and set(tried[2:]) == {PairedRosenbrock}

    def field(t, y):
        new = beta * (1 + season * np.sin(t / 5)) * y[0] * y[2]
        return [-new, new - 2000 * y[1], 2000 * y[1] - 0.1 * y[2]]

    exact = oracles.integrate(field, [[1 - 1e-4] * 2, [1e-4] * 2, [0, 0]], 90, "LSODA", rtol=1e-10)
    assert oracles.error(found[list("SEI")].to_dataarray(), exact) < 1e-4


@pytest.mark.slow
def test_implicit_steps_agree_with_diffrax_and_damp_no_epidemic():
    sweep = {"values": {"beta": [0.3, 40, 900], "alpha": [30, 1e3, 1e7]}}
    scenario = Scenario(model="seir", days=30, initial={"I": 1e-6}, sweep=sweep)
    assert_agree(run(scenario), run(scenario.replace({"solver": "kvaerno5"})), 1e-4)


@pytest.fixture
def registers():
    from benchmarks.gpu import registers

    if not registers.PTXAS.exists():
        reason = "`make gpu-audit` installs the assembler that this needs"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    return registers


@pytest.mark.slow
def test_the_ptx_of_each_engine_is_assembled(registers):
    for call in registers.calls("seihurdp"):
        count, frame = registers.assembled(registers.ptx_of(call))
        assert (16 < count <= 255, frame) == (True, 0)


@pytest.mark.slow
@pytest.mark.parametrize(("engine", "stages"), [("ode", 50), ("ode", 100), ("stochastic", 50)])
def test_the_bound_on_a_frame_lies_above_what_the_assembler_takes(registers, engine, stages):
    keys = {"days": 9, "population": 10**6, "stages": {"I": stages}, "parameters": {"gamma": 1e-3}}
    with emulated_gpu(), patch.object(launch, "frame_bound", return_value=0) as asked:
        assert Sweep(Scenario(model="seir", engine=engine, **keys)).methods[0][1] == "fused"
    (ptx,) = asked.call_args.args
    assert 0 < registers.assembled(ptx).frame_bytes <= frame_bound(ptx)


@pytest.mark.parametrize("stage", ["trace", "lower", "cached"])
def test_any_fault_of_the_fused_compiler_falls_back_to_xla(stage, monkeypatch, afresh, capsys):
    def broken(*arguments):
        raise KeyError("num_consts")

    afresh()
    fusing._announce_fallback.cache_clear()
    monkeypatch.setattr(fusing, stage, broken)
    scenario = decay().replace({"fit": None, "days": 5, "sweep.values.engine": ["ode", "discrete"]})
    found = run(scenario)
    np.testing.assert_allclose(found["A"][:, 5], [800 * np.exp(-0.5), 800 * 0.9**5], rtol=1e-4)
    assert json.loads(found.attrs["writers"])[0]["backend"].startswith("xla")
    (line,) = capsys.readouterr().err.splitlines()
    assert "XLA runs in place" in line and "KeyError: 'num_consts'" in line
    with pytest.raises(InputError, match=r'backend = "fused" cannot be had.*num_consts'):
        run(scenario.replace({"backend": "fused"}))
