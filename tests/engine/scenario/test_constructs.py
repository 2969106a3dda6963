"""Expressions, counts, pulses, files of schedules and ages, against closed forms and SciPy."""

import jax
import numpy as np
import pytest
from epibatch.analysis import analyse
from epibatch.engine import InputError, Model, Scenario, run, simulate
from epibatch.fit import calibrate
from oracles import error, integrate, slope
from scipy.integrate import solve_ivp
from scipy.linalg import expm

INFECTION = {"from": "S", "to": "I", "rate": "beta", "contact": "I"}
RECOVERY = {"from": "I", "to": "R", "rate": "gamma"}
DOSES = {"name": "jabs", "from": "S", "to": "V", "count": "doses"}
CONTACTS = np.array([[10.0, 4], [1, 5]])
PEOPLE = np.array([2e5, 8e5])
AGES = {"population": {"young": 2e5, "old": 8e5}, "contacts": CONTACTS}


def sirv(*more, **parameters):
    parameters = {"beta": 0.15, "gamma": 0.1, "doses": 5000} | parameters
    flows = [INFECTION, RECOVERY, *more]
    return Model(compartments=["S", "I", "R", "V"], parameters=parameters, flows=flows)


def one(**keys):
    found = run(Scenario(**keys)).isel(run=0)
    assert found["status"] == 1
    return found


def by_age(beta, days=100, contacts=lambda t: CONTACTS):
    def field(t, y):
        new = beta(t) * y[0] * (contacts(t) @ (y[1] / PEOPLE))
        return [-new, new - 0.05 * y[1]]

    return integrate(field, [PEOPLE * 0.999, PEOPLE * 0.001], days, max_step=0.5)[1]


@pytest.mark.slow
@pytest.mark.newest
def test_parameters_are_expressions_that_follow_a_sweep_and_a_schedule(case):
    def plain(**keys):
        return run(Scenario(model="sir", days=100, **keys))["I"].values

    found = run(case("fractions_and_derived"))["I"]
    np.testing.assert_allclose(found, plain(parameters={"gamma": 1 / 14}))
    swept = run(case("fractions_and_derived", "derived.toml", {"sweep.values.R0": [2, 3]}))
    np.testing.assert_allclose(swept["I"], plain(sweep={"values": {"beta": [0.1, 0.15]}}), 1e-12)
    halved = {"days": [30], "factors": [0.5]}
    found = run(case("fractions_and_derived", "derived.toml", {"schedules.R0": halved}))["I"]
    np.testing.assert_allclose(found, plain(parameters={"beta": 0.125}, schedules={"beta": halved}))
    r0 = analyse("derived.toml")
    assert r0["R0"] == pytest.approx(2.5)
    assert r0["elasticity"].sel(parameter=["R0", "gamma"]).values == pytest.approx([1, 0])


def test_a_column_of_the_zones_comes_before_a_parameter_of_its_name(write):
    write("zones.csv", "zone,population,gamma\na,100,0.2\nb,100,0.4")
    parameters = {"beta": "gamma", "gamma": "beta / 4"}
    found = one(model="sir", days=9, zones={"table": "zones.csv"}, parameters=parameters)
    given = {"beta": {"a": 0.2, "b": 0.4}, "gamma": {"a": 0.05, "b": 0.1}}
    wanted = one(model="sir", days=9, zones={"table": "zones.csv"}, parameters=given)
    np.testing.assert_allclose(found["I"], wanted["I"])


def test_two_years_of_daily_values_come_from_a_file(case):
    found = run(case("rate_from_file"))
    state, wanted = found[["S", "I"]].isel(run=0, time=0).to_dataarray().values, []
    for beta in np.loadtxt("beta.csv", delimiter=",", skiprows=1)[:, 1]:
        wanted.append(state[1])
        state = integrate(
            lambda t, y, b=beta: [-b * y[0] * y[1], (b * y[0] - 0.05) * y[1]], state, 1
        )[:, 1]
    assert error(found["I"][0], wanted) < 1e-4
    assert '"fused"' in found.attrs["writers"]


@pytest.mark.parametrize("solver", ["auto", pytest.param("tsit5", marks=pytest.mark.slow)])
@pytest.mark.parametrize("shape", ["steps", "linear", "exponential"])
def test_a_dated_file_means_what_the_same_list_means(write, shape, solver):
    write("b.csv", "value,when\n0.1,2030-01-24\n2,2030-01-04\n0.5,2030-01-11")
    keys = {"model": "sir", "days": 40, "start": "2030-01-01", "solver": solver}
    listed = {"days": [3, 10, 23], "factors": [2, 0.5, 0.1], "shape": shape}
    found = one(**keys, schedules={"beta": {"file": "b.csv", "multiplies": True, "shape": shape}})
    assert error(found["I"], one(**keys, schedules={"beta": listed})["I"]) < 1e-4
    assert "ends on day 23" in found.attrs["warnings"]


@pytest.mark.slow
def test_a_rate_that_ends_on_the_last_person_is_solved(case):
    assert run(case("doses_per_day"))["final_V"].item() == pytest.approx(995_396.006, rel=1e-4)


def vaccinated(days):
    """Until the susceptible run out, and then without doses."""

    def field(t, y, doses):
        new = 0.02 * y[0] * (CONTACTS @ (y[1] / PEOPLE))
        given = doses * y[0] / y[0].sum() if doses else 0 * new
        return np.ravel([-new - given, new - 0.1 * y[1], given])

    def empty(t, y):
        return y[:2].sum() - 1e-3

    empty.terminal, options = True, {"rtol": 1e-11, "atol": 1e-9, "dense_output": True}
    start = np.ravel([PEOPLE * 0.99, PEOPLE * 0.01, [0, 0]])
    first = solve_ivp(
        lambda t, y: field(t, y.reshape(3, 2), 2e4), (0, days), start, events=empty, **options
    )
    end = first.t[-1]
    second = solve_ivp(
        lambda t, y: field(t, y.reshape(3, 2), 0), (end, days), first.y[:, -1], **options
    )
    return np.array([(first if t < end else second).sol(t) for t in range(days + 1)]).T.reshape(
        3, 2, -1
    )


CAMPAIGN = {
    "model": sirv(DOSES, beta=0.02, doses=2e4),
    "days": 60,
    "ages": AGES,
    "initial": {"I": 1e4},
}


@pytest.mark.parametrize("solver", ["auto", pytest.param("dopri5", marks=pytest.mark.slow)])
def test_a_count_is_shared_over_the_ages_and_stops_when_nobody_is_left(solver):
    found = one(
        **CAMPAIGN, solver=solver, output={"series": ["S", "I", "R", "V", "jabs", "total_jabs"]}
    )
    assert error([found[name].T for name in "SIV"], vaccinated(60)) < 1e-4
    assert found["S"].min() == 0
    np.testing.assert_allclose(sum(found[name] for name in "SIRV"), [PEOPLE] * 61, rtol=1e-12)
    np.testing.assert_allclose(found["total_jabs"], found["V"])
    np.testing.assert_allclose(found["jabs"].sum("age")[[0, 30, 60]], [2e4, 2e4, 0], rtol=1e-6)


@pytest.mark.parametrize("engine", ["ode", "discrete", "stochastic"])
def test_doses_follow_the_order_of_priority(engine):
    ages = {"population": {"a": 3000, "b": 5000, "c": 1000, "d": 1000}, "contacts": np.ones((4, 4))}
    keys = {"model": sirv(DOSES, doses=500), "days": 24, "engine": engine, "initial": {"I": 0}}
    found = one(**keys, ages=ages | {"priority": ["b", "a"]}, stages={})
    given = 500 * np.arange(25)
    last = (given - 8000).clip(0, 2000) / 2
    wanted = [(given - 5000).clip(0, 3000), given.clip(0, 5000), last, last]
    np.testing.assert_allclose(found["V"].T, wanted, atol=5 if engine == "stochastic" else 1e-6)
    np.testing.assert_allclose(found["V"].sum("age"), given.clip(0, 10_000), atol=1e-6)


def test_a_count_by_age_is_each_ages_own_and_is_shared_over_the_zones():
    keys = {"model": sirv(DOSES), "days": 10, "ages": AGES, "initial": {"I": 0}}
    zones = {"population": {"north": 1e6, "south": 3e6}}
    found = one(**keys, zones=zones, parameters={"doses": {"young": 400, "old": 80}})
    np.testing.assert_allclose(found["V"][-1], [[1000, 200], [3000, 600]])


@pytest.mark.slow
@pytest.mark.newest
def test_an_empty_compartment_passes_on_its_arrivals():
    waning = {"from": "V", "to": "S", "rate": 0.01}
    keys = {"model": sirv(DOSES, waning, doses=100), "days": 30, "population": 1000}
    found = one(**keys, initial={"I": 0}, output={"series": ["V", "jabs"], "r0": True})
    assert error(found["V"], np.minimum(1e4 * -np.expm1(-0.01 * np.arange(31)), 1000)) < 1e-4
    assert found["jabs"][-1] == pytest.approx(10, rel=1e-4)
    assert found["R0"] == pytest.approx(0, abs=1e-6)
    # At rest 4 doses a day keep 400 people immune.
    assert one(**keys, parameters={"doses": 4}, output={"r0": True})["R0"] == pytest.approx(0.9)


PULSES = [
    {"day": 0, "from": "S", "to": "I", "count": 1000},
    {"day": 10.5, "from": "S", "to": "V", "share": 0.3, "age": "old"},
    {"day": 20, "to": "I", "count": 5000, "age": "young"},
]
PULSED = {"model": sirv(beta=0.02), "days": 40, "ages": AGES, "initial": {"I": 0}, "pulses": PULSES}


def pulsed():
    def field(t, y):
        y = y.reshape(4, 2)
        new = 0.02 * y[0] * (CONTACTS @ (y[1] / y.sum(0)))
        return np.ravel([-new, new - 0.1 * y[1], 0.1 * y[1], 0 * new])

    state, found = np.array([PEOPLE * 0.999, PEOPLE * 0.001, [0, 0], [0, 0]]), []
    for half in range(81):
        if half == 21:
            state[[0, 3], 1] = 0.7 * state[0, 1], 0.3 * state[0, 1]
        state[1, 0] += 5000 * (half == 40)
        found.append(state.copy())
        state = solve_ivp(field, (0, 0.5), state.ravel(), rtol=1e-11).y[:, -1].reshape(4, 2)
    return np.moveaxis(found[::2], 0, -1)


@pytest.mark.parametrize("solver", ["auto", pytest.param("tsit5", marks=pytest.mark.slow)])
def test_pulses_move_people_at_an_instant(solver):
    found = one(**PULSED, solver=solver)
    assert error([found[name].T for name in "SIRV"], pulsed()) < 1e-4


@pytest.mark.slow
@pytest.mark.newest
def test_the_day_and_size_of_a_pulse_are_swept_and_never_overdraw():
    pulses = [{"day": 1, "from": "S", "to": "V", "count": 1}]
    sweep = {"values": {"pulses": {"0": {"day": [2, 4.5], "count": [30, 500]}}}}
    keys = {"model": sirv(), "days": 6, "population": 100, "initial": {"I": 0}}
    for engine in ("ode", "discrete", "stochastic"):
        found = run(Scenario(**keys, engine=engine, pulses=pulses, sweep=sweep))["V"]
        wanted = [size * (np.arange(7) >= day) for day in (2, 4.5) for size in (30, 100)]
        np.testing.assert_allclose(found, wanted)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "steps", "exact"])
@pytest.mark.parametrize("keys", [CAMPAIGN, PULSED], ids=["counts", "pulses"])
def test_whole_people_have_the_same_means(keys, method):
    stochastic = {"steps_per_day": 50} if method == "steps" else {"method": method}
    found = run(Scenario(**keys, engine="stochastic", replicates=48, stochastic=stochastic))
    exact = vaccinated(60) if keys is CAMPAIGN else pulsed()[[0, 1, 3]]
    assert error([found[name].mean("run").T for name in "SIV"], exact) < 0.02
    people = found[list("SIRV")].to_dataarray()
    assert (people >= 0).all() and (people % 1 == 0).all()
    arrivals = 5000 * (found["time"] >= 20) * (keys is PULSED)
    assert (people.sum(["variable", "age"]) == 1e6 + arrivals).all()


@pytest.mark.slow
@pytest.mark.newest
def test_a_count_below_one_a_day_has_its_mean():
    keys = {"model": sirv(DOSES, doses=0.3), "days": 5, "population": 50, "initial": {"I": 0}}
    found = run(Scenario(**keys, engine="stochastic", replicates=4000))["V"].mean("run")
    np.testing.assert_allclose(found, 0.3 * np.arange(6), atol=0.03)


def test_a_schedule_for_one_age(case):
    changes = {"beta": 0.03, "days": 100, "initial.I": 1000}
    found = run(case("ages_gaps", "closure.toml", changes))["I"][0].T
    assert error(found, by_age(lambda t: 0.03 * np.array([1 - 0.5 * (t >= 30), 1]))) < 1e-4


@pytest.mark.slow
@pytest.mark.newest
def test_schools_close_by_the_scale_of_their_setting(write):
    school = np.array([[8.0, 0], [0, 0]])
    write("home.csv", "2,4\n1,5")
    ages = AGES | {"contacts": {"home": "home.csv", "school": school}}
    keys = {"model": "sir", "days": 100, "ages": ages, "initial": {"I": 1000}}
    keys["parameters"] = {"beta": 0.03}
    found = one(**keys, schedules={"contact_scale_school": {"days": [10], "values": [0.25]}})
    wanted = by_age(lambda t: 0.03, contacts=lambda t: CONTACTS - 0.75 * school * (t >= 10))
    assert error(found["I"].T, wanted) < 1e-4
    swept = run(
        Scenario(**keys, sweep={"values": {"contact_scale_school": [0, 1]}}, output={"r0": True})
    )
    radii = [np.linalg.eigvals(x).max() for x in (CONTACTS - school, CONTACTS)]
    np.testing.assert_allclose(swept["R0"], 0.6 * np.array(radii))


def test_a_trigger_watches_a_ratio_of_the_totals(case):
    found = run(case("ages_gaps", "trigger.toml", {"beta": 0.03, "initial.I": 1000, "days": 100}))
    share = by_age(lambda t: 0.03).sum(0) / 1e6
    day = np.interp(np.log(0.05), np.log(share[:25]), np.arange(25))
    assert found["on_day_q"][0, 0] == pytest.approx(day, abs=0.01)


@pytest.mark.slow
@pytest.mark.newest
def test_a_fit_by_age_runs(case):
    assert calibrate(case("ages_gaps", "fit_by_age.toml"))["observed_I"].sizes["age"] == 2


DEMOGRAPHY = [{"to": "S", "rate": "mu * N"}, *({"from": x, "rate": "mu"} for x in "SIRV")]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "slack"), [("ode", 1e-4), ("discrete", 3e-3), ("stochastic", 3e-3)]
)
def test_people_age_and_births_enter_the_first_group(engine, slack):
    keys = {"model": sirv(*DEMOGRAPHY, mu=0.002), "days": 200, "initial": {"I": 0}}
    found = one(**keys, engine=engine, ages=AGES | {"years": {"young": 0.5}})
    rate = 1 / (0.5 * 365.25)
    matrix = np.array([[-rate, 0.002], [rate, -0.002]])
    assert (
        error(found["S"].T, np.transpose([expm(matrix * t) @ PEOPLE for t in range(201)]))
        < 2 * slack
    )


@pytest.mark.slow
def test_r0_with_ageing_is_that_of_the_steady_ages():
    rate, mu = 1 / 365.25, 0.002
    keys = {"days": 1, "ages": AGES | {"years": {"young": 1}}, "output": {"r0": True}}
    for model, deaths, people in (
        (sirv(*DEMOGRAPHY, mu=mu), mu, np.array([mu, rate])),
        (sirv(), 0, PEOPLE),
    ):
        new = 0.15 * CONTACTS * people[:, None] / people
        lost = np.array([[0.1 + deaths + rate, 0], [-rate, 0.1 + deaths]])
        wanted = np.linalg.eigvals(new @ np.linalg.inv(lost)).max()
        assert one(model=model, **keys)["R0"] == pytest.approx(wanted)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_each_construct_has_its_gradient(write):
    write("b.csv", "day,beta\n0,1\n7,1.4\n60,0.6")
    scenario = Scenario(
        model=sirv(DOSES, beta="r * gamma / 10", r=2, doses=3e4),
        days=45,
        tolerance=1e-7,
        ages=AGES | {"contacts": {"home": CONTACTS, "school": np.eye(2)}, "years": {"young": 1}},
        initial={"I": 1e4},
        pulses=PULSES[1:],
        schedules={"beta.old": {"file": "b.csv", "shape": "linear", "multiplies": True}},
        output={"final": ["R"], "sum_over": "age"},
    )
    values = {"r": 2.0, "doses": 3e4, "contact_scale_school": 1.0, "pulses.0.share": 0.3}
    values |= {"pulses.0.day": 10.5, "pulses.1.day": 20.3, "pulses.1.count": 5000.0}
    final = jax.jit(lambda values: simulate(scenario, values)["final_R"])
    for key, found in jax.grad(final)(values).items():
        wanted = slope(lambda x, key=key: final(values | {key: x}), values[key], 1e-4)
        assert float(found) == pytest.approx(float(wanted), rel=2e-3), key


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"parameters": {"beta": "2 * r", "r": "beta"}},
            "defined by itself: (beta|r) → (r|beta) → ",
        ),
        ({"parameters": {"beta": "t"}}, r"give it in \[schedules\]"),
        ({"parameters": {"beta": "2 * gama"}}, "Did you mean 'gamma'"),
        ({"parameters": {"gamma": "1 / (beta - beta)"}}, "parameters.gamma comes to inf"),
        ({"parameters": {"doses": -1}}, "the count is -1"),
        ({"engine": "lattice"}, "lattice engine cannot honour `count`"),
        ({"engine": "network", "pulses": PULSES[:1]}, r"cannot honour \[\[pulses\]\]"),
        ({"pulses": [PULSES[0] | {"day": -1}]}, "before day 0"),
        ({"pulses": PULSES[1:2]}, "pulses.0.age: unknown age 'old'"),
        ({"pulses": [{"day": 1, "from": "S", "share": 2}]}, "must be from 0 to 1"),
        ({"ages": AGES | {"years": {"young": 1, "old": 9}}}, "nobody ages out of the last"),
        ({"ages": AGES | {"priority": ["olde"]}}, "Did you mean 'old'"),
        ({"ages": AGES, "schedules": {"beta.yung": "0.1"}}, "Did you mean 'young'"),
        (
            {"schedules": {"beta": {"file": "half.csv"}}},
            "row 3, column 'day': '0.5' is not a whole",
        ),
        ({"schedules": {"beta": {"file": "below.csv"}}}, "the rate is -1.*t = 3"),
        ({"model": sirv(DOSES | {"from": "I"}), "output": {"r0": True}}, "R0 is not defined with"),
    ],
)
def test_what_cannot_be_is_named(keys, message, write):
    write("half.csv", "day,beta\n0,1\n0.5,2")
    write("below.csv", "day,beta\n0,1\n3,-1")
    with pytest.raises(InputError, match=message):
        run(Scenario(**{"model": sirv(DOSES), "days": 5} | keys))
