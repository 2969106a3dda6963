"""Zones, commuting and ages, against SciPy on the report's equations."""

import jax
import numpy as np
import oracles
import pytest
from epibatch.engine import InputError, Scenario, open_results, run, simulate
from epibatch.engine.problem.compartmental import Problem
from epibatch.kernels.compartmental.mixing import Sparse
from scipy.signal import find_peaks

DAYS = 75


class City:
    """Random zones with asymmetric commuting, written as rows of trips in a shuffled order."""

    def __init__(self, write, count=5, links=4, seed=0):
        rng = np.random.default_rng(seed)
        self.names = [f"{index:03}" for index in range(count)]
        self.people = rng.integers(1000, 50_000, count).astype(float)
        trips = np.zeros((count, count))
        for origin in range(count):
            others = rng.choice(np.delete(np.arange(count), origin), links, replace=False)
            trips[origin, others] = np.round(self.people[origin] * rng.random(links) * 0.4 / links)
        self.shares = trips / self.people[:, None] + np.diag(1 - trips.sum(1) / self.people)
        rows = [f"{self.names[i]},{self.names[j]},{trips[i, j]}" for i, j in np.argwhere(trips)]
        write("trips.csv", "\n".join(["origin,destination,n", *rng.permutation(rows)]))
        self.betas = rng.uniform(0.4, 0.9, count)
        rows = [
            ",".join(map(str, row)) for row in zip(self.names, self.people, self.betas, strict=True)
        ]
        write("zones.csv", "\n".join(["zone,population,local_beta", *rows]))

    def scenario(self, **keys):
        zones = {"table": "zones.csv", "mobility": "trips.csv"}
        usual = {"parameters": {"beta": 0.6}, "initial": {"E": {"001": 20}}, "zones": zones}
        return Scenario(**{"model": "seihurdp", "days": DAYS} | usual | keys)

    def exact(self, scale=1.0, beta=0.6, seeds=None, ages=(1.0,), contacts=((1.0,),)):
        """By compartment, zone, age and day."""
        people = np.outer(self.people, ages)
        seeds = np.outer(20 * (np.arange(len(people)) == 1) if seeds is None else seeds, ages)

        def field(t, y):
            S, E, I, _ = y
            s = scale(t) if callable(scale) else scale
            T = np.diag(np.ones(len(people)) * (1 - s)) + np.reshape(s, (-1, 1)) * self.shares
            prevalence = (T.T @ (0.5 * 0.85 * I)) / (T.T @ y.sum(0))
            force = np.reshape(beta, (-1, 1)) * (T @ (prevalence @ np.transpose(contacts)))
            return [-force * S, force * S - 0.125 * E, 0.125 * E - 0.059 * I, 0.059 * I]

        start = [people - seeds, seeds, 0 * seeds, 0 * seeds]
        return oracles.integrate(field, start, DAYS, rtol=1e-11, atol=1e-14)


def found(result, run=0):
    values = np.stack([result[name][run].transpose(..., "time") for name in "SEIR"])
    return values if "age" in result.dims else values[:, :, None]


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize("tolerance", [1e-4, 1e-8])
def test_asymmetric_mobility_agrees_with_scipy(write, tolerance):
    city, betas = City(write), [0.1, 0.3, 0.6, 1.0, 2.0, 5.0]
    result = run(city.scenario(tolerance=tolerance, sweep={"values": {"beta": betas}}))
    assert result["zone"].values.tolist() == city.names
    for index, beta in enumerate(betas):
        assert oracles.error(found(result, index), city.exact(beta=beta)) < tolerance


@pytest.mark.slow
@pytest.mark.newest
def test_sparse_mobility_agrees_with_scipy(write):
    city = City(write, count=200, links=3)
    assert isinstance(Problem(city.scenario()).strata.commuting.trips, Sparse)
    exact = city.exact()
    reached = exact[2].max((1, 2)) > 1e-9 * exact[2].max()
    assert oracles.error(found(run(city.scenario()))[:, reached], exact[:, reached]) < 1e-4


@pytest.mark.slow
def test_the_scale_and_values_by_zone_can_be_swept(write):
    city = City(write)
    values = {"mobility_scale": [0, 1.5], "beta.003": [0.2], "initial.E.004": [7]}
    result = run(city.scenario(parameters={"beta": "local_beta"}, sweep={"values": values}))
    beta, seeds = np.where(np.arange(5) == 3, 0.2, city.betas), [0, 20, 0, 0, 7]
    for index, scale in enumerate(values["mobility_scale"]):
        assert oracles.error(found(result, index), city.exact(scale, beta, seeds)) < 1e-4
    # Without commuting the zones are independent: one that is not seeded stays free.
    assert (result["I"][0, :, [0, 2, 3]] == 0).all()


@pytest.mark.slow
@pytest.mark.newest
def test_the_scale_can_change_over_time_and_by_zone(write):
    city = City(write)
    schedule = {"days": [10, 30], "factors": [1, 0], "shape": "linear"}
    parameters = {"beta": 0.6, "mobility_scale": {"001": 0.2, "*": 0.8}}
    result = run(city.scenario(parameters=parameters, schedules={"mobility_scale": schedule}))
    own = np.where(np.arange(5) == 1, 0.2, 0.8)
    assert (
        oracles.error(found(result), city.exact(lambda t: own * np.interp(t, [10, 30], [1, 0])))
        < 1e-4
    )


@pytest.mark.slow
def test_the_gradient_of_the_scale_equals_finite_differences(write, x64):
    city = City(write)
    scenario = city.scenario(tolerance=1e-8, output={"final": ["I"]})
    gradient = jax.grad(lambda s: simulate(scenario, {"mobility_scale": s})["final_I"][3])(0.7)
    assert gradient == pytest.approx(
        oracles.slope(lambda s: city.exact(s)[2, 3, 0, -1], 0.7), rel=1e-5
    )


@pytest.mark.slow
@pytest.mark.newest
def test_equal_shares_give_every_zone_the_one_zone_curve(write):
    city = City(write)
    result = run(city.scenario(initial={"E": 0.001 * city.people.sum()}))
    alone = oracles.integrate(oracles.seihurdp(0.6), [0.999, 0.001, 0, 0], DAYS)[2]
    assert oracles.error((result["I"][0] / result["residents"]).T, np.tile(alone, (5, 1))) < 1e-4


def test_three_weakly_linked_zones_give_two_peaks():
    scenario = Scenario.load(oracles.EXAMPLES / "three_zones.toml", {"output.sum_over": "zone"})
    total = run(scenario)["I"]
    assert total.dims == ("run", "time")
    assert len(find_peaks(total[0], prominence=0.2 * total.max().item())[0]) == 2


@pytest.mark.slow
def test_ages_agree_with_scipy_alone_and_with_zones(write):
    city, contacts = City(write), [[1.2, 0.3], [0.1, 0.7]]
    # The file lists the groups in another order, and is matched by name.
    write("contacts.csv", "age,old,young\nold,0.7,0.1\nyoung,0.3,1.2")
    ages = {"population": {"young": 1, "old": 3}, "contacts": "contacts.csv"}
    result = run(city.scenario(ages=ages), "out.zarr")
    assert open_results("out.zarr")["I"].dims == ("run", "time", "zone", "age")
    assert oracles.error(found(result), city.exact(ages=(0.25, 0.75), contacts=contacts)) < 1e-4

    city.shares = np.eye(5)
    alone = run(city.scenario(zones=None, ages=ages, population=city.people[1], initial={"E": 20}))
    assert (
        oracles.error(found(alone), city.exact(ages=(0.25, 0.75), contacts=contacts)[:, 1]) < 1e-4
    )


@pytest.mark.slow
@pytest.mark.newest
def test_a_model_with_births_keeps_the_one_zone_curve(write):
    city, keys = City(write), {"model": "msir", "parameters": {"mu": 0.01}}
    result = run(city.scenario(initial={}, **keys))
    alone = run(Scenario(days=DAYS, tolerance=1e-8, **keys))["I"][0]
    assert oracles.error((result["I"][0] / result["residents"]).T, np.tile(alone, (5, 1))) < 1e-4


@pytest.mark.slow
@pytest.mark.newest
def test_zones_without_residents_or_visitors_give_no_nan(write, x64):
    write("trips.csv", "from,to,n\nsuburb,offices,1000\ntown,offices,50")
    zones = {
        "population": {"suburb": 1000, "offices": 0, "desert": 0, "town": 500},
        "mobility": "trips.csv",
    }
    scenario = Scenario(model="sir", days=80, zones=zones, initial={"I": {"suburb": 5}})
    result = run(scenario)
    assert np.isfinite(result["I"]).all()
    assert result["R"][0, -1].values.round().astype(bool).tolist() == [True, False, False, True]
    gradient = jax.grad(lambda s: simulate(scenario, {"mobility_scale": s})["R"][-1, 3])(1.0)
    assert 0 < gradient < np.inf


@pytest.mark.slow
@pytest.mark.newest
def test_an_edited_input_file_is_not_mixed_into_a_store(write):
    city = City(write)
    run(city.scenario(), "out.zarr")
    City(write, seed=1)
    with pytest.raises(InputError, match="other input files"):
        run(city.scenario(), "out.zarr")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"initial": {"E": {"01": 5}}}, "initial.E: unknown zone '01'. Did you mean"),
        (
            {"initial": {"E": {"002": 1e6}}},
            "zone '002': initial: the starting values add up to 1000000",
        ),
        ({"parameters": {"gamma": {"004": -1}}}, "zone '004': flow I → R: the rate is -1"),
        (
            {"parameters": {"mobility_scale": 50}},
            "zone '000': there would be .* commuters for each",
        ),
        (
            {"parameters": {"beta": "local_bet"}},
            "'local_bet'.* Did you mean the column 'local_beta'",
        ),
        ({"sweep": {"values": {"initial.E": [1, 2]}}}, "given by place"),
        ({"output": {"sum_over": "age"}}, "unknown dimension 'age'"),
        ({"zones": None}, "initial.E: .* there are no zones"),
    ],
)
def test_a_mistake_names_the_zone(write, keys, message):
    with pytest.raises(InputError, match=message):
        run(City(write).scenario(**keys))


@pytest.mark.slow
def test_a_lone_run_over_many_zones_has_the_bits_of_its_run_in_a_sweep():
    city = Scenario.load(oracles.EXAMPLES / "city_seeded.toml")
    swept = run(city.replace({"sweep.values.beta": [0.4, city.parameters["beta"]]}))
    np.testing.assert_array_equal(run(city)["I"][0], swept["I"][1])
