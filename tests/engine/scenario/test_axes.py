"""Models split by strain, dose or risk, against the same written out by hand."""

import numpy as np
import oracles
import pandas as pd
import pytest
from epibatch.analysis import analyse, plot
from epibatch.engine import EpibatchWarning, InputError, Model, Scenario, run
from epibatch.engine.store.attributes import StoreMetadata
from epibatch.fit import calibrate, optimise
from random_axes import COMPARTMENTS, RandomAxes

VARIANTS = oracles.EXAMPLES / "variants_model.toml"
STRAIN = {"levels": ["wild", "new"], "of": ["I"], "transmitted": True}
RISK = {"shares": {"low": 0.8, "high": 0.2}, "contacts": [[1, 0.2], [0.8, 3]]}
INFECTION = {"from": "S", "to": "I", "rate": "beta", "contact": "I", "name": "infection"}
RECOVERY = {"from": "I", "to": "R", "rate": "gamma"}


def sir(*flows, parameters=(), **axes):
    return Model(
        compartments=["S", "I", "R"],
        axes=axes,
        parameters={"beta": 0.3, "gamma": 0.1} | dict(parameters),
        flows=[INFECTION, RECOVERY, *flows],
    )


def two_strains(**keys):
    model = sir(parameters={"beta": {"wild": 0.2, "new": 0.3}}, strain=STRAIN)
    start = {"population": 1e6, "initial": {"I": {"wild": 1000, "new": 10}}}
    return Scenario(**{"model": model, "days": 100} | start | keys)


def exact_strains(beta=(0.2, 0.3), days=100):
    def field(t, y):
        new = np.multiply(beta, y[1:]) * y[0] / 1e6
        return [-new.sum(), *(new - 0.1 * y[1:])]

    return oracles.integrate(field, [1e6 - 1010, 1000, 10], days)


def both(case, people, ill, **keys):
    """Each member of each compartment by run and day: with axes, and by hand."""
    initial, plain = case.starts(people, ill)
    del plain[case.by_hand.compartments[0]]
    keys |= {"days": 60, "population": people}
    if keys.get("engine") in ("lattice", "network"):
        del keys["population"]
    ours = run(Scenario(model=case.model, initial=initial, **keys))
    by_hand = run(Scenario(model=case.by_hand, initial=plain, **keys))
    found = [ours[name].values.reshape(*ours[name].shape[:2], -1) for name in COMPARTMENTS]
    wanted = [by_hand[name].values for name in case.by_hand.compartments]
    return np.concatenate(found, 2).transpose(2, 0, 1), np.stack(wanted)


@pytest.mark.parametrize("engine", ["ode", "discrete"])
@pytest.mark.parametrize(
    "seed", [pytest.param(x, marks=[pytest.mark.slow] * (x > 0)) for x in range(6)]
)
def test_a_random_model_equals_its_expansion_by_plain_loops(seed, engine):
    found, wanted = both(RandomAxes(seed), 1e6, 300, engine=engine)
    assert wanted[-1].max() > 100
    assert oracles.error(found, wanted) < (2e-4 if engine == "ode" else 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"engine": "stochastic"},
        {"engine": "lattice", "lattice": {"size": 40}},
        {"engine": "network", "network": {"graph": "erdos_renyi", "nodes": 1600, "degree": 8}},
    ],
    ids=lambda keys: keys["engine"],
)
def test_so_do_its_means_on_a_random_engine(keys):
    case = RandomAxes(3, has_births=False)
    found, wanted = (x[..., ::15] for x in both(case, 1600, 20, replicates=150, **keys))
    error = np.sqrt((found.var(1) + wanted.var(1)) / 150)
    assert wanted[-1].max() > 10
    # Among some 150 means, one in 1,000 seeds would pass 4.5 standard errors.
    assert np.all(np.abs(found.mean(1) - wanted.mean(1)) <= 4.5 * error + 1e-9)


@pytest.mark.parametrize(
    "axis",
    [
        {"shares": {"a": 0.3, "b": 0.7}},
        {"shares": {"a": 0.3, "b": 0.7}, "contacts": [[0.3, 0.7], [0.3, 0.7]]},
        {"levels": ["a", "b", "c"], "of": ["S", "I"]},
    ],
)
def test_an_axis_on_which_nothing_differs_changes_no_total(axis):
    keys = {"model": "sir", "days": 80, "population": 1e6, "initial": {"I": 100}}
    keys |= {"stages": {"I": 2}, "schedules": {"beta": {"days": [30], "factors": [0.7]}}}
    keys |= {"pulses": [{"day": 10, "from": "S", "to": "R", "count": 5e4}]}
    output = {"series": ["S", "I", "R", "total_infection"], "r0": True}
    plain = run(Scenario(**keys, output=output))
    split = run(Scenario(**keys, axes={"idle": axis}, output=output | {"sum_over": "idle"}))
    for name in output["series"]:
        assert oracles.error(split[name], plain[name]) < 2e-4
    assert split["R0"].item() == pytest.approx(plain["R0"].item(), rel=1e-9)


def test_strains_are_swept_and_stored_by_level():
    result = run(two_strains(sweep={"values": {"beta.new": [0.25, 0.4]}}))
    assert result["I"].dims == ("run", "time", "strain")
    assert result["S"].dims == ("run", "time")
    assert StoreMetadata(result).writers[0]["backend"] == "fused"
    for number, beta in enumerate([0.25, 0.4]):
        assert oracles.error(result["I"][number].T, exact_strains((0.2, beta))[1:]) < 1e-4


def test_an_axis_with_contacts_mixes_as_its_matrix_says():
    moving = {"from": "S[low]", "to": "S[high]", "rate": 0.004}
    model = sir(moving, parameters={"gamma": {"low": 0.1, "high": 0.2}}, risk=RISK)
    result = run(Scenario(model=model, days=80, population=1e5, initial={"I": {"high": 50}}))

    def field(t, y):
        S, I, _ = y
        new = 0.3 * S * (np.array(RISK["contacts"]) @ (I / y.sum(0)))
        recovered = np.array([0.1, 0.2]) * I
        return [-new + 0.004 * S[0] * np.array([-1, 1]), new - recovered, recovered]

    exact = oracles.integrate(field, [[8e4, 2e4 - 50], [0, 50], [0, 0]], 80)
    assert oracles.error([result[name][0].T for name in "SIR"], exact) < 1e-4


def test_a_schedule_a_pulse_and_a_trigger_name_levels():
    keys = {
        "initial": {"I": {"wild": 1000}},
        "schedules": {"beta.wild": {"days": [10], "factors": [0.5]}},
        "pulses": [{"day": 20, "from": "S", "to": "I[new]", "count": 100}],
        "triggers": {
            "brake": {"watch": "I[new]", "on": 2000, "off": 1, "factors": {"beta.new": 0.2}}
        },
    }
    result = run(two_strains(**keys)).isel(run=0)
    wild, new = result["I"].values.T
    # So few are ill that each strain grows at β − γ, within the share of them.
    assert np.log(wild[[10, 100]] / wild[[0, 10]]) == pytest.approx([1, 0], abs=0.25)
    assert (new[19], new[20]) == (0, pytest.approx(100))
    braked = result["on_day_brake"].values[0]
    assert braked == pytest.approx(20 + np.log(20) / 0.2, abs=1.5)
    assert new[-1] < 2000 * np.exp(-0.04 * (100 - braked)) * 1.2


@pytest.mark.slow
@pytest.mark.newest
def test_r0_and_rt_are_given_by_strain():
    found = analyse(two_strains())
    assert found["strain_R0"].to_series().to_dict() == pytest.approx({"wild": 2, "new": 3})
    by_day = analyse(two_strains(), kind="rt")["strain_Rt"]
    wanted = np.outer([2, 3], exact_strains()[0] / 1e6)
    assert oracles.error(by_day.sel(strain=["wild", "new"]).T, wanted) < 1e-4


@pytest.mark.slow
def test_r0_of_a_large_model_is_told_before_the_rest():
    told = []
    zones = {"population": {f"z{number}": 1e4 for number in range(60)}}
    scenario = two_strains(zones=zones, population=None, initial={"I": {"wild": 10}})
    analyse(scenario, progress=told.append)
    assert told[0].startswith("R0 = 3. ")
    assert "finding their stability" in told


def generated_by_strain():
    new_cases = -np.diff(exact_strains(days=60)[0])
    ill = exact_strains(days=60)[1:]
    force = np.array([[0.2], [0.3]]) * (ill[:, 1:] + ill[:, :-1])
    counts = np.random.default_rng(0).poisson(0.1 * new_cases * force / force.sum(0))
    dates = pd.date_range("2030-01-02", periods=60)
    rows = [
        (x, name, n)
        for name, own in zip(STRAIN["levels"], counts, strict=True)
        for x, n in zip(dates, own, strict=True)
    ]
    return pd.DataFrame(rows, columns=["date", "lineage", "cases"])


@pytest.mark.slow
@pytest.mark.newest
def test_a_variants_advantage_is_recovered_from_generated_cases_by_strain():
    fit = {"data": generated_by_strain(), "axes": {"strain": "lineage"}, "loss": "poisson"}
    fit["observe"] = {"cases": {"output": "0.1 * total_infection", "kind": "new"}}
    fit["free"] = {"base": {"min": 0.05, "max": 1}, "advantage.new": {"min": 0.5, "max": 3}}
    parameters = {"base": 0.25, "advantage": {"wild": 1, "new": 1}, "beta": "base * advantage"}
    result = calibrate(
        two_strains(start="2030-01-01", parameters=parameters, fit=fit | {"starts": 4})
    )
    deviation = (result["upper"] - result["lower"]).values / 3.29
    assert np.all(np.abs(result["estimate"].values - [0.2, 1.5]) < 3.5 * deviation)
    assert deviation[1] < 0.01
    assert result["observed_cases"].dims == ("date", "strain")
    assert [axes.get_title("left")[:10] for axes in plot(result).axes] == [
        "cases, wil",
        "cases, new",
    ]


@pytest.mark.slow
def test_a_plan_has_a_control_for_each_level_and_limits_one():
    plan = {
        "controls": {"cut": {"min": 0, "max": 0.9, "every": 50, "by": "strain"}},
        "cost": "cut",
        "limits": {"I[new]": 5000},
    }
    parameters = {"cut": 0, "base": {"wild": 0.12, "new": 0.3}, "beta": "base * (1 - cut)"}
    found = optimise(two_strains(parameters=parameters, optimise=plan))
    assert found["curve_limit_1"].max() == pytest.approx(5000, rel=0.01)
    assert found["control_cut"].sel(strain="wild").max() < 0.01
    assert found["control_cut"].sel(strain="new").max() > 0.4
    assert plot(found).axes


def test_a_plot_shows_the_total_and_splits_by_any_axis(cli):
    zones = {"population": {"north": 6e5, "south": 4e5}}
    scenario = two_strains(zones=zones, population=None, output={"series": ["I"]})
    result = run(scenario, "out.zarr")
    ill = result["I"][0]
    ((total,),) = (axes.lines for axes in plot(result).axes)
    np.testing.assert_allclose(total.get_ydata(), ill.sum(["zone", "strain"]))
    for axis, other in (("strain", "zone"), ("zone", "strain")):
        first, split = plot(result, by=axis).axes
        assert "in total" in first.get_title("left")
        np.testing.assert_allclose([x.get_ydata() for x in split.lines], ill.sum(other).T)
    assert "unknown axis" in cli("plot", "out.zarr", "--by", "age").err
    assert cli("export", "out.zarr", "-o", "table.csv").code == 0
    assert {"zone", "strain"} <= set(pd.read_csv("table.csv"))


def test_the_equations_are_printed_with_indices_or_expanded(cli):
    printed = " ".join(cli("models", VARIANTS, "-o", "flows.svg").out.split())
    assert "S[vaccine] → E[strain, vaccine]" in printed
    assert "D' = Σ_strain Σ_vaccine hfr / stay * H[strain, vaccine]" in printed
    expanded = " ".join(cli("models", VARIANTS, "--expanded").out.split())
    assert "I[new, full] → H[new, full] rate gamma * ihr * severe[full]" in expanded
    assert expanded.count("→") == 52


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        ({"from": "R", "to": "I", "rate": 1}, r'enters strain .* to = "I\[wild\]"'),
        ({"from": "I[wild]", "to": "I[new]", "rate": "beta"}, r"as in beta\[new\]"),
        ({"from": "S[new]", "to": "R", "rate": 1}, "S has no axis strain"),
        ({"from": "I[nwe]", "to": "R", "rate": 1}, "unknown level 'nwe'"),
        ({"from": "S", "to": "I", "rate": 1, "contact": "R"}, "R in its contact has no strain"),
    ],
)
def test_an_ambiguous_flow_is_refused_with_the_bracket_that_it_needs(flow, message):
    with pytest.raises(InputError, match=message):  # noqa: PT012
        model = sir(flow, parameters={"beta": {"wild": 0.2, "new": 0.3}}, strain=STRAIN)
        run(two_strains(model=model))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"initial": {"I": 10}}, "initial.I.*strain"),
        ({"axes": {"zone": {"levels": ["a"]}}}, r"\[zones\]"),
        ({"axes": {"risk": {"shares": {"low": 0.8, "high": 0.3}}}}, "add up to 1.1"),
        ({"axes": {f"x{n}": {"levels": [f"a{n}", f"b{n}"]} for n in range(11)}}, "limit is 2,000"),
        ({"axes": {"x": {"levels": list(range(1001))}}}, "1000|1,000"),
        (
            {
                "axes": {"risk": RISK},
                "engine": "lattice",
                "lattice": {"size": 9},
                "population": None,
            },
            "risk.*contacts|contacts.*risk",
        ),
    ],
)
def test_what_cannot_be_split_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        run(two_strains(**keys))


def test_catching_only_the_strain_that_one_had_is_warned_of():
    again = {"from": "R", "to": "I", "rate": 0.01, "contact": "I"}
    model = sir(again, strain=STRAIN | {"of": ["I", "R"]})
    with pytest.warns(EpibatchWarning, match="catch only the one that they had"):
        run(two_strains(model=model, days=2))


@pytest.mark.slow
@pytest.mark.usefixtures("reference_data")
def test_the_example_equals_its_52_flows_written_by_hand():
    output = {"series": ["I", "H", "vaccination"], "final": ["D"], "sum_over": ["vaccine"]}
    ours = Scenario.load(oracles.EXAMPLES / "variants.toml", {"output": output})
    by_hand = {"model": str(oracles.ROOT / "tests/cases/strata_by_hand/covid.toml")}
    by_hand |= {"initial": {"Ea_u": 5000}, "pulses.0.from": "S_u", "pulses.0.to": "Eb_u"}
    by_hand["output"] = {"series": ["Ia", "Ib", "H", "vaccination"], "final": ["D"]}
    found, wanted = run(ours), run(ours.replace(by_hand))
    assert (found.sizes["zone"], found.sizes["age"]) == (25, 4)
    pairs = {
        "Ia": found["I"].sel(strain="wild"),
        "Ib": found["I"].sel(strain="new"),
        "H": found["H"].sum("strain"),
        "final_D": found["final_D"],
    }
    for name, own in pairs.items():
        assert abs(own - wanted[name]).max() < 1e-4 * wanted[name].max()
