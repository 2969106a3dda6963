"""A second process traces nothing, and its key covers all that the code depends on."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import optax
import pytest
import xarray as xr
from decay import curve, decay, table
from epibatch.engine import Scenario, open_results
from epibatch.engine.common import code_cache, hardware, identity
from epibatch.engine.compiling import fusing, programs
from epibatch.engine.compiling.batching import integration
from epibatch.engine.compiling.layout import layout_for
from epibatch.engine.problem.compartmental import Problem
from epibatch.fit.calibration import check_fit
from epibatch.fit.optimisers.choice import choose
from epibatch.kernels.compartmental.steppers import PairedRK4
from epibatch.kernels.fused import machine

WITHOUT_TRACING = """
import jax
from epibatch.cli.app import main
from epibatch.engine.compiling import fusing, programs
fusing.trace = fusing.lower = programs.serialised_executable = None
main()
"""
AGES = {"population": {"a": 1, "b": 2}, "contacts": np.eye(2)}


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, {"optimiser": "lbfgs"}], ids=["gauss_newton", "lbfgs"])
def test_a_second_fit_neither_traces_nor_lowers_and_has_the_same_bits(keys, write, tmp_path):
    write("cases.csv", table(a=curve(0.1, 800) + np.arange(12) % 2))
    path = decay(draws=20, **keys).save("study")
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "compiled")}
    for number, program in enumerate((["-m", "epibatch.cli"], ["-c", WITHOUT_TRACING])):
        words = [sys.executable, *program, "fit", path, "-o", f"{number}.zarr"]
        done = subprocess.run(words, env=environment, capture_output=True, text=True)
        assert done.returncode == 0 and "XLA runs in place" not in done.stderr, done.stderr
    xr.testing.assert_identical(open_results("0.zarr"), open_results("1.zarr"))


def key_of_a_sweep(changes=(), varied="beta", stepper=None, precision="float64", **shape):
    scenario = Scenario(model="sir", days=10).replace(dict(changes))
    problem = Problem(scenario, [varied])
    keys = []

    def noting(kind, key, make):
        keys.append(key)
        return fusing.pickle.dumps("it is only looked up")

    with pytest.MonkeyPatch.context() as patch, hardware.computing(precision):
        patch.setattr(fusing, "cached", noting)
        layout = layout_for(problem)._replace(**shape)
        call = integration(problem, stepper or PairedRK4(), layout, {varied: np.ones(1)})
        fusing.Route(call.kernel._one_run, layout, call.shared, fusing.one_row(call.columns, 1))
    assert keys[0]
    return keys[0]


def test_numbers_that_are_given_at_run_time_share_a_key():
    assert key_of_a_sweep() == key_of_a_sweep({"gamma": 0.2, "title": "another"})


@pytest.mark.parametrize(
    "other",
    [
        {"changes": {"model": "sirs"}},
        {"changes": {"days": 11}},
        {"changes": {"tolerance": 1e-5}},
        {"changes": {"output.peak": ["I"]}},
        {"changes": {"schedules.gamma": "0.1 + 0.001 * t"}},
        {"changes": {"ages": AGES}},
        {"varied": "gamma"},
        {"stepper": PairedRK4(light=True)},
        {"precision": "float32"},
        {"vectors": 1},
        {"is_lone": True},
        {"least": 64},
    ],
    ids=str,
)
def test_whatever_a_scenario_compiles_in_changes_the_key(other):
    assert key_of_a_sweep(**other) != key_of_a_sweep()


def test_so_does_a_constant_in_an_expression_or_a_shape_alone():
    first, second = ({"schedules.gamma": f"0.1 + {x!r} * t"} for x in (0.001, 0.001 + 1e-18))
    assert key_of_a_sweep(first) != key_of_a_sweep(second)
    three = {"population": {"a": 1, "b": 2, "c": 3}, "contacts": np.eye(3)}
    assert key_of_a_sweep({"ages": AGES}) != key_of_a_sweep({"ages": three})


def test_so_do_the_processor_the_libraries_their_settings_and_the_source(monkeypatch, tmp_path):
    keys = [key_of_a_sweep()]
    with jax.default_matmul_precision("bfloat16"):
        keys.append(key_of_a_sweep())
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    keys.append(key_of_a_sweep())
    monkeypatch.setattr(machine, "host", partial(machine.host()._replace, name="another"))
    keys.append(key_of_a_sweep())

    for folder in identity.TRACED_FOLDERS:
        shutil.copytree(identity.ROOT / folder, tmp_path / folder)
    monkeypatch.setattr(identity, "ROOT", tmp_path)
    monkeypatch.setattr(identity, "installation", identity.installation.__wrapped__)
    assert key_of_a_sweep() == keys[-1]
    for path in ("kernels/compartmental/rk4.py", "engine/problem/flows.py", "fit/model/delays.py"):
        with open(tmp_path / path, "a") as source:
            source.write("# changed")
        keys.append(key_of_a_sweep())
    for library in ("jax", "jaxlib", "llvmlite", "diffrax", "optax", "blackjax"):
        monkeypatch.setattr(identity, "version", lambda name, changed=library: str(name == changed))
        keys.append(key_of_a_sweep())
    assert len(set(keys)) == len(keys)


def test_so_does_what_an_argument_holds_beside_its_arrays(write):
    write("cases.csv", table(a=curve(0.1, 800).round()))
    likelihood = check_fit(decay(loss="poisson")).posterior.likelihood
    other = replace(likelihood, model=check_fit(decay(loss="normal")).posterior.likelihood.model)
    keys = {identity.key_of((), x) for x in (likelihood, other, 1.0, np.float32(1))}
    assert len(keys) == 4 and None not in keys


def test_a_users_own_code_has_no_key():
    assert identity.key_of(choose("lbfgs", 1), ())
    for own in (choose(optax.adam(0.1), 1), lambda x: x, np.sin, key_of_a_sweep):
        assert identity.key_of(own, ()) is None


def test_a_program_whose_text_has_been_compiled_before_loads_with_its_code(tmp_path, monkeypatch):
    monkeypatch.setattr(code_cache, "code_folder", lambda: tmp_path)
    for static in ("first", "second", "second"):
        assert programs.Program(lambda x: jax.numpy.cos(x).sum(), static, {})(np.zeros(3)) == 3
    assert len(list(tmp_path.glob("program-*"))) == 2
