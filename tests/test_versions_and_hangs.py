"""What a new release of a library can break, and inputs that invite an endless loop."""

import ast
import json
import re
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import jax
import numpy as np
import optax
import oracles
import pytest
import xarray as xr
from decay import DAYS, curve, decay, table
from epibatch.cli.stopping import GRACE_SECONDS
from epibatch.engine import InputError, Model, Scenario, open_results, run, simulate
from epibatch.engine.common import hardware
from epibatch.engine.store import names
from epibatch.fit import calibrate, to_arviz
from epibatch.kernels.compartmental import time_loop
from epibatch.kernels.compartmental.system import Status
from epibatch.kernels.primitives import jax_internals
from epibatch.kernels.stochastic import leaps, next_reaction
from oracles import ROOT

AGES = {"population": dict.fromkeys("abcde", 20000.0), "contacts": 0.1 + 0.5 * np.eye(5)}
TRIGGER = {"watch": "I", "on": 200, "off": 100, "factors": {"beta": 0.2}}
WORK = {
    "ode": {},
    "trigger": {"triggers": {"rule": TRIGGER}},
    "schedule": {"schedules": {"beta": {"days": [9], "factors": [0.5]}}},
    "ages": {"ages": AGES},
    "stiff": {"parameters": {"gamma": 500}},
    "discrete": {"engine": "discrete"},
    "stochastic": {"engine": "stochastic"},
    "steps": {"engine": "stochastic", "stochastic": {"steps_per_day": 2}},
    "exact": {"engine": "stochastic", "stochastic": {"method": "exact"}},
}


def outbreak(**keys):
    return Scenario(**{"model": "sir", "days": 30, "population": 1e5, "initial": {"I": 50}} | keys)


@pytest.mark.parametrize("keys", WORK.values(), ids=WORK)
def test_each_kind_of_work_is_fused_on_this_jax(keys):
    found = run(outbreak(backend="fused", **keys))
    assert json.loads(found.attrs["writers"])[0]["backend"] == "fused"
    assert found["status"].item() == Status.GOOD


@pytest.mark.slow
@pytest.mark.newest
def test_xla_draws_the_fused_kernels_outbreaks(case):
    scenario = case("newest_jax")
    fused, xla = (run(scenario.replace({"backend": name}))["final_R"] for name in ("fused", "xla"))
    # Rounding may tip a rare draw.
    assert (fused == xla).mean() >= 0.99


def test_an_option_that_xla_no_longer_knows_costs_no_other():
    known = jax_internals.CPU_OPTIONS
    assert jax_internals.accepted(*known.items(), ("xla_cpu_gone_tomorrow", True)) == known
    assert hardware.compiler_options(plain=True).items() >= known.items()


@pytest.mark.parametrize("graph", ["square", "barabasi_albert", "complete"])
def test_updating_spins_in_place_changes_no_bit(graph, monkeypatch, afresh):
    keys = {"network": {"graph": graph, "nodes": 64}, "spin": {"sweeps": 30}, "replicates": 3}
    scenario = Scenario(model="ising", engine="spin", **keys)
    in_place = run(scenario)
    afresh()
    monkeypatch.setattr(hardware, "IN_PLACE", {})
    xr.testing.assert_equal(run(scenario), in_place)


def test_jax_has_an_upper_bound_and_one_file_reaches_past_its_stable_interface():
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (bound,) = re.findall(r"jax>=[\d.]+,<0\.(\d+)", " ".join(needs))
    assert jax.__version_info__ < (0, int(bound))
    unstable = re.compile(r"jax\.(_src|core|extend|experimental|interpreters)|import jaxlib")
    sources = [x for folder in ("kernels", "engine", "fit") for x in (ROOT / folder).rglob("*.py")]
    assert [x.name for x in sources if unstable.search(x.read_text())] == ["jax_internals.py"]


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
def test_the_installed_arviz_takes_a_posterior(write):
    import arviz

    write("cases.csv", table(a=curve(0.12, 800).round()))
    fit = calibrate(decay(loss="poisson", intervals="nuts", draws=400, starts=2))
    handed = to_arviz(fit)
    np.testing.assert_array_equal(handed.posterior["k"].values.ravel(), fit["draws"][:, 0])
    np.testing.assert_array_equal(handed.observed_data["A"], fit["observed_A"])
    assert handed.sample_stats["diverging"].shape == (4, 100)
    assert list(arviz.summary(handed).index) == ["k", "initial.A"]


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize("backend", ["fused", "xla"])
def test_a_trigger_in_float32_fires_where_it_does_in_float64(case, backend):
    scenario = case("float32_trigger_hang", backend=backend)
    rough, fine = run(scenario), run(scenario.replace({"precision": "float64"}))
    assert (rough["status"] == Status.GOOD).all()
    np.testing.assert_array_equal(rough["waves_lockdown"], fine["waves_lockdown"])
    np.testing.assert_allclose(rough["peak_I"], fine["peak_I"], rtol=2e-4)


def test_only_loops_with_a_bound_stand_in_the_kernels():
    def has_a_while(path):
        nodes = ast.walk(ast.parse(path.read_text()))
        return any(getattr(node, "attr", "") == "while_loop" for node in nodes)

    sources = [x for folder in ("kernels", "engine", "fit") for x in (ROOT / folder).rglob("*.py")]
    # The samplers' own counters, which they need for their draws, are their bounds.
    assert sorted(x.name for x in sources if has_a_while(x)) == ["binomial.py", "loops.py"]


@pytest.mark.parametrize(
    ("bounds", "keys"),
    [
        ({time_loop: ("STRIDES_PER_INTERVAL", "STRIDES_PER_EVENT")}, WORK["trigger"]),
        ({leaps: ["MOST_LEAPS_A_DAY"]}, WORK["stochastic"]),
        ({next_reaction: ["MOST_EVENTS_A_DAY"]}, WORK["exact"]),
    ],
    ids=["strides", "leaps", "events"],
)
def test_a_run_that_meets_a_loops_bound_fails(bounds, keys, monkeypatch, afresh):
    afresh()
    for module, constants in bounds.items():
        for name in constants:
            monkeypatch.setattr(module, name, 0.5 if module is time_loop else 2)
    engine = {"engine": "discrete", "days": 300} if "triggers" in keys else {}
    found = run(outbreak(**keys | engine))
    assert found["status"].item() == Status.SOLVER_FAILED
    assert found["I"].isnull().all()


ENDLESS = """
model = "sir"
engine = "stochastic"
stochastic.method = "exact"
days = 2000
population = 1e8
replicates = 100000
parameters = { beta = 0.3, gamma = 0.05 }
output.final = ["R"]
"""
SLEEPING = """
import ctypes, sys
from epibatch.cli import app
from epibatch.cli.commands import models
def stuck():
    print("stuck", flush=True)
    # As a kernel does, it frees the GIL and heeds no signal.
    spinning = ctypes.c_int(0)
    for _ in range(3):
        ctypes.CDLL(None).pthread_spin_lock(ctypes.byref(spinning))
models.list_models = stuck
sys.argv = ["epibatch", "models"]
app.main()
"""


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["INT", "TERM"])
def test_a_signal_ends_a_command_that_is_deep_in_native_code(number, write):
    """The waits only keep a failure from hanging the tests: both commands would take hours."""
    write("s.toml", ENDLESS)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    words = [sys.executable, "-m", "epibatch.cli", "run", "s.toml", "-o", "out.zarr"]
    with (
        subprocess.Popen(words, **pipes) as sweep,
        subprocess.Popen([sys.executable, "-c", SLEEPING], **pipes) as other,
    ):
        try:
            assert other.stdout.readline() == "stuck\n"
            attributes = Path("out.zarr/zarr.json")
            while not (
                attributes.exists() and "exact" in attributes.read_text().split("writers")[1]
            ):
                assert sweep.poll() is None
                time.sleep(0.1)
            time.sleep(1)
            for process in (sweep, other):
                process.send_signal(number)
            said = sweep.communicate(timeout=12 * GRACE_SECONDS)[1]
            other.communicate(timeout=12 * GRACE_SECONDS)
        finally:
            sweep.kill()
            other.kill()
    assert (sweep.returncode, other.returncode) == (1, 128 + number)
    assert "repeat the command" in said
    assert not open_results("out.zarr")["status"].any()


@pytest.mark.slow
@pytest.mark.newest
def test_the_commands_check_themselves_sweep_and_fit_lviv(cli, reference_data):
    assert "all is well" in cli("doctor").out
    said = cli("run", oracles.EXAMPLES / "sweep.toml", "-o", "sweep.zarr").out
    assert "100,000 good" in said
    assert cli("fit", oracles.EXAMPLES / "lviv.toml", "-o", "lviv.zarr").code == 0
    assert open_results("lviv.zarr")["r2_U"] >= 0.899


@pytest.mark.slow
@pytest.mark.newest
def test_optaxs_own_lbfgs_fits_lvivs_autumn(case, reference_data):
    found = calibrate(case("optax_lbfgs", "fit.toml"), optimiser=optax.lbfgs())
    assert found["r2_U"].item() == pytest.approx(0.9687, abs=5e-5)


USUAL_OPTIMISERS = {
    "adamw": optax.adamw(0.05),
    "rmsprop": optax.rmsprop(0.01),
    "adagrad": optax.adagrad(0.3),
    "lion": optax.lion(0.01),
    "rprop": optax.rprop(0.05),
    "backtracking": optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(20)),
    "with a random key": optax.chain(optax.add_noise(1e-16, 0.55, 0), optax.adam(0.05)),
}


@pytest.mark.slow
@pytest.mark.parametrize("optimiser", USUAL_OPTIMISERS.values(), ids=USUAL_OPTIMISERS)
def test_optaxs_usual_optimisers_end_within_the_estimates_own_error(write, optimiser):
    write("cases.csv", table(a=curve(0.12, 800) + np.random.default_rng(1).normal(0, 4, len(DAYS))))
    best, found = calibrate(decay()), calibrate(decay(), optimiser=optimiser)
    width = best["upper"] - best["lower"]
    assert (abs(found["estimate"] - best["estimate"]) < 0.1 * width).all()


@pytest.mark.slow
@pytest.mark.parametrize("optimiser", ["gauss_newton", "lbfgs"])
def test_a_power_of_an_empty_compartment_is_fitted(case, optimiser):
    found = calibrate(case("power_of_empty_compartment"), optimiser=optimiser)
    assert found["estimate"].item() == pytest.approx(0.4, abs=1e-4)


@pytest.mark.parametrize(
    ("rate", "of_b"),
    [
        ("k * sqrt(B)", np.sqrt),
        ("k * B^p", lambda b: b**0.5),
        ("k * min(1, 2 / B)", lambda b: 2 / max(b, 2)),
    ],
)
def test_a_slope_that_is_infinite_only_where_nobody_is_spoils_no_derivative(rate, of_b, x64):
    flows = [{"from": "A", "to": "B", "rate": 0.01}, {"from": "A", "to": "C", "rate": rate}]
    model = Model(compartments=["A", "B", "C"], parameters={"k": 0.01, "p": 0.5}, flows=flows)
    scenario = Scenario(model=model, days=9, population=100, engine="discrete")

    def by_hand(k):
        a, b = 100.0, 0.0
        for _ in range(9):
            a, b = a * (1 - 0.01 - k * of_b(b)), b + 0.01 * a
        return a

    slope = jax.grad(lambda k: simulate(scenario, {"k": k})["A"][-1])(0.01)
    assert slope == pytest.approx(oracles.slope(by_hand, 0.01), rel=1e-6)


def test_swept_keys_that_differ_by_a_space_get_an_array_each(case):
    found = run(case("swept_names_collide"), "out.zarr")
    assert json.loads(found.attrs["swept"]) == ["beta.a_b_2", "beta.a_b"]
    for run_number in range(4):
        one = found.isel(run=run_number)
        for zone, name in (("a b", "beta.a_b_2"), ("a_b", "beta.a_b")):
            beta = one[name].item()
            exact = oracles.integrate(
                lambda t, y, beta=beta: [-beta * y[0] * y[1], (beta * y[0] - 0.05) * y[1]],
                [0.999, 0.001],
                30,
            )
            assert oracles.error(one["I"].sel(zone=zone) / 1000, exact[1]) < 1e-4


def test_names_that_differ_by_case_are_kept_or_refused_on_a_disk_that_merges_them(
    case, monkeypatch
):
    scenario = case("names_differ_by_case")
    found = run(scenario, "out.zarr")
    assert found["r"].values.tolist() == [1.5, 2.5] and found["R"].dims == ("run", "time")
    monkeypatch.setattr(names, "_is_one_folder", lambda a, b: a.exists())
    with pytest.raises(InputError, match="'R' and 'r' would share a folder"):
        run(scenario, "other.zarr")
    assert not Path("other.zarr").exists()
    with pytest.raises(InputError, match="has kept only one"):
        open_results("out.zarr")
