"""The fused adjoint, against diffrax's gradients, differences, and its own PTX."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from decay import curve, decay, table
from emulated_gpu import emulated_gpu
from epibatch.engine import Model, Scenario, simulate
from epibatch.engine.common import hardware
from epibatch.engine.compiling.layout import layout_for
from epibatch.engine.gradients.reverse_mode import FusedAdjoint, OneRun, build_reverse_mode
from epibatch.engine.gradients.solver import SolverSpec
from epibatch.engine.problem.compartmental import Problem
from epibatch.engine.simulators.ode import adaptive_steppers
from epibatch.fit import calibrate, log_density
from epibatch.fit.calibration import check_fit
from epibatch.fit.methods.sampling import nuts
from epibatch.kernels.compartmental import tape
from epibatch.kernels.compartmental.steppers import PairedRK4
from random_models import RandomModel

AGES = {"population": {name: 1 + i for i, name in enumerate("abc")}, "contacts": np.eye(3) + 0.2}
NUMBER = np.arange(11)
ZONES = {"zone": [f"z{x}" for x in NUMBER], "population": 9 + NUMBER, "x": NUMBER % 4, "y": NUMBER}
ZONES = {"table": pd.DataFrame(ZONES), "mobility": {"generator": "gravity"}}
KNOTS = {"days": list(range(3, 60, 5)), "factors": [1, 1.3, 0.7] * 4, "shape": "exponential"}
# By name: a scenario's keys, and further values to differentiate by.
FEATURES = {
    "knots": ({"schedules": {"k1": KNOTS}}, {"schedules.k1.factors.4": 1.2}),
    "a change's day": (
        {"schedules": {"k1": {"days": [7.3, 30], "factors": [2, 0.5]}}},
        {"schedules.k1.days.0": 7.3, "schedules.k1.factors.1": 0.6},
    ),
    "pulse": (
        {"pulses": [{"day": 9.5, "from": "X0", "to": "X2", "share": 0.3}]},
        {"pulses.0.share": 0.3, "pulses.0.day": 9.5},
    ),
    "count": ({}, {"doses": 1e-3}),
    "stages": ({"stages": {"X2": 3}}, {}),
    "zones": ({"zones": ZONES}, {"k1.z3": 0.3, "k1.z10": 0.2}),
    "mobility": ({"zones": ZONES, "schedules": {"k1": KNOTS}}, {"mobility_scale": 0.7}),
    "zones and ages": ({"zones": ZONES, "ages": AGES}, {"k1.b": 0.3}),
}


def random_case(feature, seed):
    case = RandomModel(seed)
    keys, values = FEATURES[feature]
    model = case.model.spec.document()
    if feature == "stages":
        # Stages cannot be left by a contact.
        for flow in model["flows"]:
            if flow.get("from") == "X2":
                flow.pop("contact", None)
    if feature == "count":
        model["parameters"]["doses"] = 0
        model["flows"].append({"from": "X0", "to": "X2", "count": f"doses * {case.population}"})
    case.model = Model(**model)
    scenario = case.scenario(output={"series": ["X1", "X2"]}, **keys)
    values = values | {"k0": 0.4, "initial.X1": case.start[1]}
    return Problem(scenario, values), np.array(list(values.values()))


def weighted(outputs):
    """Each day and cell has a weight of its own."""
    return sum(
        jnp.sum(x * np.cos(np.arange(x.size) / 17).reshape(x.shape)) for x in outputs.values()
    )


def by_the_adjoint(problem, values, substeps):
    """A function of the logarithms of the values, so that all its slopes are of a like size."""
    like = OneRun(values, {}, np.int32(substeps))
    solver = SolverSpec.of(problem, PairedRK4())
    adjoint = build_reverse_mode(solver, layout_for(problem), problem.fixed, like)
    assert isinstance(adjoint, FusedAdjoint), adjoint.obstacle
    return lambda x: weighted(adjoint(problem.fixed, like._replace(values=values * jnp.exp(x)))[0])


def assert_close(found, expected, share):
    np.testing.assert_allclose(found, expected, rtol=0, atol=share * np.abs(expected).max())


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("feature", "seed"),
    [
        pytest.param(name, seed, marks=[pytest.mark.newest] * (name == "knots"))
        for seed, name in enumerate(FEATURES, 200)
    ],
)
def test_random_models_agree_with_differences_and_with_diffrax(feature, seed):
    problem, values = random_case(feature, seed)
    function = by_the_adjoint(problem, values, 32)
    here = np.zeros(len(values))
    gradient = jax.jit(jax.grad(function))(here)

    # Central differences miss by the step's square, and by the rounding over the step.
    steps = 1e-5 * np.eye(len(values))
    above, below = jax.jit(jax.vmap(function))(np.r_[steps, -steps]).reshape(2, -1)
    assert_close(gradient, (above - below) / 2e-5, 1e-7)

    tight = Problem(problem.scenario.replace({"tolerance": 1e-9}), problem.varied)
    diffrax = SolverSpec.of(tight, adaptive_steppers(tight)[0])
    expected = jax.jit(
        jax.grad(lambda x: weighted(diffrax.solve(tight.fixed, values * jnp.exp(x)).values))
    )(here)
    # What a count owes is settled after each stride, which is of second order.
    assert_close(gradient, expected, 1e-3 if feature == "count" else 1e-5)


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.usefixtures("x64")
def test_checkpoints_give_the_same_gradient_however_few_they_are(monkeypatch, afresh):
    problem, values = random_case("pulse", 3)

    def gradient():
        # With 4 slots, the 122 strides take both checkpoints and repeated refills.
        return jax.jit(jax.grad(by_the_adjoint(problem, values, 4)))(np.zeros(len(values)))

    whole = gradient()
    afresh()
    monkeypatch.setattr(tape, "MOST_SLOTS", 4)
    # A refill is the same stride in other code, where other products may fuse with their sums.
    np.testing.assert_allclose(gradient(), whole, rtol=1e-11)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("cells", [1, 400, 20_000])
def test_the_tape_keeps_its_bound_for_any_number_of_strides(cells):
    state = (jax.ShapeDtypeStruct((cells,), float),) * 3
    slots = jax.eval_shape(tape.Tape.at_the_start, state, 10**8).slots
    assert sum(8 * x.size for x in slots.states) <= 8 << 20


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.usefixtures("x64")
def test_a_runs_gradient_has_the_same_bits_in_any_batch():
    problem, values = random_case("knots", 200)
    gradient = jax.grad(by_the_adjoint(problem, values, 2))
    points = np.random.default_rng(0).normal(0, 0.1, (2, 3, len(values)))
    together = jax.jit(jax.vmap(jax.vmap(gradient)))(points)
    np.testing.assert_array_equal(together[1, 2], jax.jit(gradient)(points[1, 2]))


@pytest.mark.usefixtures("x64")
def test_gradients_of_simulate_and_of_log_density_call_the_kernels_and_no_loop_of_xlas(write):
    write("cases.csv", table(a=curve(0.1, 800).round()))
    scenario = Scenario(model="sir", days=50, output={"peak": ["I"]})
    density = log_density(decay(loss="poisson"))
    for function in (
        lambda x: simulate(scenario, {"beta": x})["peak_I"],
        lambda x: density({"k": x, "initial.A": 700.0}),
    ):
        text = jax.jit(jax.grad(function)).lower(0.3).compile().as_text()
        # To choose the steps, to run, and to go back.
        assert text.count('custom_call_target="epibatch_') == 3
        assert " while(" not in text


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["knots", "mobility"])
def test_on_a_gpu_a_run_and_its_gradient_are_a_launch_each(feature):
    problem, values = random_case(feature, 201)
    points = np.random.default_rng(0).normal(0, 0.1, (70, len(values)))

    def gradients():
        with hardware.computing("float64"):
            return jax.jit(jax.vmap(jax.grad(by_the_adjoint(problem, values, 2))))(points)

    with emulated_gpu() as gpu:
        found = np.asarray(gradients())
    assert len(set(gpu.kernels)) == 2
    # A CPU sums over the cells in the lanes of a vector, and so in another order.
    assert_close(found, gradients(), 1e-12 if feature == "mobility" else 0)


@pytest.mark.slow
def test_the_samplers_whole_density_is_one_kernel_that_agrees_with_xlas(write):
    write("cases.csv", table(a=np.random.default_rng(0).poisson(curve(0.1, 800))))
    late = {"column": "a", "output": "A", "weekday": True, "delay": {"mean": "c", "sd": 1.5}}
    free = {"k": {"min": 0.01, "max": 1, "every": 10}, "c": {"min": 0.5, "max": 3}}
    scenario = decay(free, {"n": late}, loss="negative_binomial", intervals="nuts")

    def slopes(backend):
        posterior = check_fit(scenario.replace({"backend": backend})).posterior
        shared = nuts._shared_of(posterior, False)
        points = np.random.default_rng(1).normal(0, 0.3, (5, shared.space.dimensions))
        with hardware.computing("float64"):
            density = nuts._density_of(posterior, shared)
            assert bool(density.layout.obstacle) == (backend == "xla")
            both = jax.value_and_grad(lambda x: density(shared, posterior.observations.observed, x))
            return np.column_stack(jax.jit(jax.vmap(both))(points))

    fused = slopes("auto")
    np.testing.assert_allclose(fused, slopes("xla"), rtol=1e-7, atol=1e-7)
    with emulated_gpu() as gpu:
        np.testing.assert_allclose(slopes("auto"), fused, rtol=1e-10, atol=1e-10)
    assert len(set(gpu.kernels)) == 1


@pytest.mark.slow
@pytest.mark.newest
def test_check_and_the_store_name_a_fits_back_end_and_its_cause(write, cli):
    write("cases.csv", table(a=curve(0.1, 800)))
    scenario = decay(optimiser="lbfgs", starts=2, draws=20)
    path = scenario.save("study")
    assert "fused (the fit)" in cli("check", path).out
    assert json.loads(calibrate(scenario).attrs["writers"])[0]["backend"] == "fused"
    said = cli("check", path, "--set", "solver=tsit5").out
    assert "xla, because diffrax integrates it (the fit)" in said
