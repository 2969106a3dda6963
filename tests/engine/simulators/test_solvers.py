"""diffrax's solvers by name and as objects, and the tuned steppers against them."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from decay import curve, decay, table
from epibatch.engine import InputError, Model, Scenario, open_results, run, simulate
from epibatch.engine.common.hardware import computing
from epibatch.engine.compiling.batching import integration
from epibatch.engine.compiling.layout import BatchShape, layout_for
from epibatch.engine.problem.compartmental import Problem
from epibatch.engine.schema.solvers import SOLVERS
from epibatch.engine.simulators.resolutions import Tsit5Ladder
from epibatch.fit import calibrate, forecast
from epibatch.kernels.compartmental import tsit5
from epibatch.kernels.compartmental.steppers import (
    Adaptive,
    PairedRK4,
    PairedRosenbrock,
    PairedTsit5,
)
from scipy.integrate import solve_ivp

DAYS, START = 60, [1 - 1e-4, 1e-4, 0, 0]
QUICK = ("tsit5", "heun", "kvaerno5")
NAMES = [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in SOLVERS[1:]]


def lockdown(solver):
    keys = {"parameters": {"alpha": 0.1, "beta": 0.5}, "initial": {"E": START[1]}}
    keys["schedules"] = {"beta": {"days": [20], "factors": [0.4]}}
    return Scenario(model="seirs2", days=DAYS, solver=solver, **keys)


def exact(day, beta=0.5):
    """SciPy, restarted at the change."""
    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-22, "dense_output": True}
    before = solve_ivp(oracles.seirs2(beta, 0.1), (0, day), START, **options)
    after = solve_ivp(oracles.seirs2(0.4 * beta, 0.1), (day, 200), before.y[:, -1], **options)
    return np.transpose([(before if t < day else after).sol(t) for t in range(DAYS + 1)])


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_each_solver_meets_the_tolerance_with_and_without_a_change(name):
    # A change on a day, between days, on the last day, and never: the last is a smooth model.
    days = [20, 17.3, DAYS, 100]
    result = run(lockdown(name).replace({"sweep.values": {"schedules.beta.days.0": days}}))
    found = np.stack([result[compartment] for compartment in "SEIR"], 1)
    assert oracles.error(found, list(map(exact, days))) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS[1:])
def test_each_solver_has_the_gradient_of_scipy(name, x64):
    # The first-order solver would need millions of steps.
    tolerance = 1e-2 if name == "impliciteuler" else 1e-4
    scenario = lockdown(name).replace({"tolerance": tolerance, "output": {"final": ["I"]}})
    values = {"beta": 0.5, "schedules.beta.days.0": 20.0}
    slopes = jax.grad(lambda values: simulate(scenario, values)["final_I"])(values)
    expected = {
        "beta": oracles.slope(lambda beta: exact(20, beta)[2, -1], 0.5),
        "schedules.beta.days.0": oracles.slope(lambda day: exact(day)[2, -1], 20),
    }
    assert slopes == pytest.approx(expected, rel=10 * tolerance)


def test_the_names_are_those_of_all_diffraxs_adaptive_ode_solvers():
    kinds = {name: getattr(diffrax, name) for name in dir(diffrax) if "Abstract" not in name}
    adaptive = {
        name.lower()
        for name, kind in kinds.items()
        if isinstance(kind, type) and issubclass(kind, diffrax.AbstractAdaptiveSolver)
    }
    # Two are for stochastic equations, and the third wraps another solver.
    assert adaptive - {"align", "spark", "halfsolver"} == set(SOLVERS[1:])


@pytest.mark.slow
@pytest.mark.newest
def test_a_run_with_a_schedule_is_one_solve_with_its_changes_as_jumps(monkeypatch):
    calls, real = [], diffrax.diffeqsolve

    def noting(terms, solver, t0, t1, *others, stepsize_controller, **options):
        jax.debug.callback(
            lambda *numbers: calls.append([np.ravel(x)[0] for x in numbers]),
            t0,
            t1,
            stepsize_controller.jump_ts,
        )
        return real(
            terms, solver, t0, t1, *others, stepsize_controller=stepsize_controller, **options
        )

    monkeypatch.setattr(diffrax, "diffeqsolve", noting)
    run(lockdown("bosh3").replace({"days": 33}))
    assert calls == [[0, 33, 20]]


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        ("rk45", "unknown solver 'rk45'. Choose from: auto, heun, .*dopri8, .*kencarp5"),
        (diffrax.Euler(), "Euler does not estimate its error"),
        (diffrax.Dopri8, r"not its class: diffrax.Dopri8\(\)"),
        (diffrax.SPaRK(), "stochastic differential equations"),
        ("diffrax:HalfSolver:0", "only Python gives"),
    ],
    ids=range(5),
)
def test_what_is_no_adaptive_solver_is_refused(solver, message):
    with pytest.raises(InputError, match=message):
        lockdown(solver)


@pytest.mark.slow
@pytest.mark.newest
def test_an_object_runs_and_its_store_knows_it():
    assert lockdown(diffrax.Dopri8()).spec == lockdown("dopri8").spec
    result = run(lockdown(diffrax.HalfSolver(diffrax.Midpoint())), "out.zarr")
    assert oracles.error([result[name][0] for name in "SEIR"], exact(20)) < 1e-4
    run(lockdown(diffrax.HalfSolver(diffrax.Midpoint())), "out.zarr")
    with pytest.raises(InputError, match="another scenario"):
        run(lockdown(diffrax.HalfSolver(diffrax.Heun())), "out.zarr")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "optimiser"),
    [(diffrax.HalfSolver(diffrax.Bosh3()), "lbfgs"), ("kvaerno5", "gauss_newton")],
    ids=["an object in reverse mode", "an implicit one in forward mode"],
)
def test_a_fit_takes_them_too(write, solver, optimiser):
    write("cases.csv", table(a=curve(0.12, 800)))
    keys = {"solver": solver, "schedules.c": {"days": [9.5], "factors": [1]}}
    calibrate(decay().replace(keys), "fit.zarr", optimiser=optimiser)
    np.testing.assert_allclose(open_results("fit.zarr")["estimate"], [0.12, 800], rtol=1e-4)
    median = forecast("fit.zarr", horizon=1)["value"].sel(quantile=0.5).item()
    assert median == pytest.approx(curve(0.12, 800, 31), rel=1e-3)


@pytest.mark.slow
def test_an_overflow_under_an_implicit_solver_spoils_only_its_own_gradient(x64):
    flows = [{"to": "A", "rate": "k * A^2"}]
    model = Model(compartments=["A"], parameters={"k": 0.1}, flows=flows)
    scenario = Scenario(model=model, days=5, solver="kvaerno3", output={"final": ["A"]})
    slope = jax.grad(lambda k: simulate(scenario, {"k": k})["final_A"] ** 2)
    # A = 1 / (1 − k t), which has a pole.
    np.testing.assert_allclose(jax.vmap(slope)(np.array([0.1, 1.0])), [80, np.nan], rtol=1e-3)


AGES = {"population": {"young": 0.4, "old": 0.6}, "contacts": [[1.2, 0.3], [0.2, 0.9]]}
TRIGGER = {"q": {"watch": "I", "on": 0.02, "off": 0.005, "factors": {"beta": 0.2}}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stepper", "keys"),
    [
        (PairedRK4(), {}),
        (PairedRK4(light=True), {}),
        (PairedRK4(), {"schedules": {}, "triggers": TRIGGER}),
        (PairedRosenbrock(timed=False), {}),
        (PairedTsit5(), {"ages": AGES}),
    ],
    ids=["rk4", "rk4 with a light coarse solve", "rk4 with a trigger", "rodas4", "tsit5"],
)
def test_each_tuned_stepper_agrees_with_diffrax(stepper, keys):
    problem, varied = Problem(lockdown("auto").replace(keys), ["beta"]), {"beta": [0.3, 0.5, 0.9]}
    with computing("float64"):
        # Tsit5 counts its strides in 120 days.
        substeps = 480 if isinstance(stepper, PairedTsit5) else 32
        tuned = integration(problem, stepper, layout_for(problem), varied, substeps)(3)
        reference = integration(
            problem, Adaptive(solver="dopri8", tolerance=1e-8), BatchShape(1, 4), varied
        )(3)
    assert (tuned.status == 1).all()
    for name in "SEIR":
        found, expected = (np.moveaxis(one.values[name], 1, -1) for one in (tuned, reference))
        assert oracles.error(found, expected) < 1e-6


def test_tsit5_has_diffraxs_coefficients(x64):
    for ours, theirs in zip(tsit5.WEIGHTS, diffrax.Tsit5.tableau.a_lower, strict=True):
        np.testing.assert_array_equal(ours, theirs)
    slopes = jnp.eye(7)
    curve = diffrax.Tsit5.interpolation_cls(t0=0.0, t1=1.0, y0=slopes[0], y1=slopes[0], k=slopes)
    step = tsit5.Step((slopes[0],), 1.0, tuple((row,) for row in slopes), ())
    for share in (0.1, 0.5, 0.9, 1.0):
        np.testing.assert_allclose(step.at(share)[0], curve.evaluate(share), atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("days", [(12, 24), (7.3, 59.99999999999999), (0, 61.5)], ids=str)
def test_long_strides_give_every_day_and_peak_across_changes_and_a_pulse(days):
    scenario = Scenario(
        model="seir",
        days=100,
        ages=AGES,
        initial={"I": 1e-3},
        schedules={"beta": {"days": days, "factors": [0.3, 1.2]}},
        pulses=[{"day": 41, "from": "I", "to": "R", "share": 0.6}],
        sweep={"values": {"beta": [0.15, 0.3, 0.9, 3]}},
    )
    assert Tsit5Ladder.suits(Problem(scenario))
    outputs = ["I", "infection"]
    exact = run(scenario.replace({"solver": "dopri8", "tolerance": 1e-9, "output.series": outputs}))
    series, peaks = (run(scenario.replace({f"output.{x}": outputs})) for x in ("series", "peak"))
    for name in outputs:
        highest = exact[name].max("time")
        assert (abs(series[name] - exact[name]) / highest).max() < 1e-4
        np.testing.assert_allclose(peaks[f"peak_{name}"], highest, rtol=1e-4)
