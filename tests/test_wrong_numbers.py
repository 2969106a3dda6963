"""Small inputs that invite a wrong number. Each gives the right one, or a message."""

import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from epibatch.analysis import analyse, plot
from epibatch.engine import (
    EpibatchWarning,
    InputError,
    Model,
    Scenario,
    open_results,
    run,
    simulate,
)
from epibatch.engine.io.geojson import centre
from epibatch.fit import calibrate, forecast
from inside import sites_of, strata_of
from oracles import error, integrate


def warnings_of(result):
    return " ".join(json.loads(result.attrs["warnings"]))


def beta_of(fit):
    return fit["estimate"].sel(parameter="beta").item()


def sir_with(rate, **flow):
    flows = [{"from": "S", "to": "I", "rate": rate} | flow, {"from": "I", "to": "R", "rate": 0.1}]
    return Model(compartments=["S", "I", "R"], parameters={"beta": 0.3}, flows=flows)


@pytest.mark.slow
def test_contacts_by_day_and_none_by_night(case):
    assert run(case("time_dependent_rate"))["final_R"].item() == pytest.approx(928.99, abs=0.05)


@pytest.mark.parametrize(
    ("text", "factor"),
    [
        ("1 + sin(2*pi*t)", lambda t: 1 + np.sin(2 * np.pi * t)),
        ("0.6 - 0.4 * tanh(5 * (t - 21))", lambda t: 0.6 - 0.4 * np.tanh(5 * (t - 21))),
    ],
)
def test_every_day_meets_the_tolerance_under_a_rate_that_moves_fast(text, factor):
    model = sir_with(f"beta * ({text})", contact="I")
    found = run(Scenario(model=model, days=60, population=1000, initial={"I": 10}))["I"][0]

    def field(t, y):
        return np.array([-1, 1]) * 0.3 * factor(t) * y[0] * y[1] / 1000 - [0, 0.1 * y[1]]

    assert error(found, integrate(field, [990, 10], 60, max_step=0.05)[1]) < 1e-4


def test_a_textbook_rate_is_refused_with_its_rewriting(case):
    advice = 'Write rate = "beta" and contact = "I"'
    on_graph = Scenario(model=sir_with("beta * I / N"), engine="network", days=3)
    for scenario in (
        *(case("textbook_rate_ignores_mixing", f"{x}.toml") for x in ("zones", "ages")),
        on_graph,
    ):
        with pytest.raises(InputError, match=advice):
            run(scenario)
    with pytest.raises(InputError, match=re.escape('"beta * N" and contact = "I + 0.5 * R"')):
        run(on_graph.replace({"model": sir_with("beta * (I + 0.5 * R)"), "engine": "lattice"}))
    mended = Scenario.load("zones.toml", {"model": sir_with("beta", contact="I")})
    assert run(mended)["final_R"].sel(zone="b").item() == pytest.approx(94_048, abs=1)


@pytest.mark.parametrize(
    ("keys", "idle"),
    [
        ({"lattice": {"size": 9}}, "[lattice]"),
        ({"seed": 3}, "seed"),
        ({"replicates": 2}, "replicates"),
        ({"engine": "discrete", "tolerance": 1e-6}, "tolerance"),
        ({"output": {"max_waves": 3}}, "output.max_waves"),
        ({"schedules": {"beta": {"days": [40], "values": [0]}}}, "schedules.beta"),
        ({"parameters": {"beta": 1}, "schedules": {"beta": "0.2"}}, "parameters.beta"),
        ({"engine": "network", "network": {"steps_per_day": 40}}, "network.steps_per_day"),
        ({"engine": "network", "network": {"vaccination": "degree"}}, "network.vaccination"),
        ({"model": sir_with(0.3, contact="I"), "sweep": {"values": {"beta": [1, 2]}}}, "beta"),
        ({"lattice": {"size": 9}, "sweep": {"values": {"engine": ["ode", "lattice"]}}}, None),
    ],
)
def test_a_key_without_effect_is_named(keys, idle, recwarn):
    found = warnings_of(run(Scenario(**{"model": "sir", "days": 9} | keys), runs=[]))
    assert found.startswith(f"{idle} has no effect") if idle else not found
    assert found == " ".join(str(x.message) for x in recwarn if x.category is EpibatchWarning)


@pytest.mark.parametrize("keys", [{}, {"solver": "tsit5"}, {"engine": "stochastic"}], ids=str)
def test_an_undefined_ratio_spoils_only_its_own_day(case, keys):
    found = run(case("ratio_observable", output={"series": ["cfr", "I"], "peak": ["cfr"]}, **keys))
    assert found["status"].item() == 1
    assert np.isnan(found["cfr"][0, 0]) and np.isfinite(found["I"]).all()
    assert found["peak_cfr"].item() == found["cfr"].max().item()
    assert "engine" in keys or found["cfr"][0, 1:].values == pytest.approx(0.002 / 0.102)
    assert plot(found).axes


@pytest.mark.slow
@pytest.mark.newest
def test_an_undefined_ratio_spoils_no_fit(case):
    fit = calibrate(case("ratio_observable", "fit.toml"))
    assert [fit["rmse_I"], fit["r2_I"]] == pytest.approx([160.7, 0.9660], rel=5e-4)
    assert fit["curve_Rt"].min() > 0.1
    assert np.isnan(fit["lower_curve_cfr"]).values.nonzero()[0].tolist() == [0]


@pytest.mark.slow
def test_an_undefined_ratio_spoils_no_gradient(case, x64):
    scenario = case("ratio_observable")
    without = scenario.replace({"model": "model_without.toml"})
    slopes = [
        jax.grad(lambda b, s=s: simulate(s, {"beta": b})["I"][9])(0.3) for s in (scenario, without)
    ]
    assert slopes[0] == pytest.approx(slopes[1])


@pytest.mark.slow
def test_draws_are_sound_when_a_starting_value_is_undetermined(case):
    fit = calibrate(case("certain_zero", "fit.toml"))
    low, middle, high = (
        forecast(fit, horizon=7)["value"]
        .sel(target="cum admissions", horizon=7, quantile=[0.05, 0.5, 0.95])
        .squeeze()
        - fit["basis_value"].item()
    )
    assert low < 50 < middle < 400 < high < 3000
    curve, lower, upper = (fit[f"{x}expected_admissions"][-1] for x in ("", "lower_", "upper_"))
    assert curve / 10 < lower < curve < upper < 10 * curve
    assert len(np.unique(fit["draws"], axis=0)) == fit.sizes["draw"]


def test_a_subcritical_outbreak_stays_under_its_branching_bound(case):
    found = run(case("stochastic_step_bias"))
    assert found["final_R"].mean() < 5000
    assert not warnings_of(found)
    stepped = run(case("stochastic_step_bias", stochastic__steps_per_day=10), runs=[])
    assert "the mean stay in I is up to 2.5% too long" in warnings_of(stepped)


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_a_pulse_between_steps_is_neither_missed_nor_stretched(case, method):
    within = {"days": [30.2, 30.7], "values": [0.71335, 0]}
    for changes in (
        {},
        {"schedules__v": within},
        {"schedules__v": "20.1232 * exp(-((t - 30.37) / 0.01)^2)"},
    ):
        scenario = case("short_pulse_stochastic", stochastic__method=method, **changes)
        assert run(scenario)["final_V"].item() == pytest.approx(30_000, abs=4 * 145)


@pytest.mark.parametrize(
    "keys", [{"stochastic__method": "steps"}, {"engine": "lattice"}, {"engine": "discrete"}]
)
def test_fixed_steps_warn_of_what_falls_between_them(case, keys):
    between = case("short_pulse_stochastic", schedules__v={"days": [3.2], "values": [0.1]}, **keys)
    assert "a change waits for the next whole day" in warnings_of(run(between, runs=[]))
    fast = case("short_pulse_stochastic", schedules__v="0.1 + 0.1 * sin(63 * t)", **keys)
    assert "changes with t too fast" in warnings_of(run(fast, runs=[]))


@pytest.mark.parametrize("model", ["model.toml", "contact_model.toml"])
def test_r0_of_hosts_and_vectors(case, model):
    scenario = case("vector_r0", model=model)
    r0 = np.sqrt(0.3**2 * 0.4**2 * 4 / (0.14 * 0.1))
    assert run(scenario)["R0"].item() == pytest.approx(r0)
    # Each kind of case is counted among those of the other kind who are still susceptible.
    left = run(scenario.replace({"output": {}})).isel(run=0)
    expected = r0 * np.sqrt(left["Sh"] / 10_000 * left["Sv"] / 40_000)
    np.testing.assert_allclose(analyse(scenario, kind="rt")["Rt"], expected, rtol=1e-3)


def test_r0_through_a_reservoir():
    flows = Model.load("sir").spec.document()["flows"]
    flows += [{"to": "W", "rate": "2 * I"}, {"from": "W", "rate": 2}]
    flows += [{"from": "S", "to": "I", "rate": "0.05 * W / N"}]
    model = Model(
        compartments=["S", "I", "R", "W"], parameters={"beta": 0, "gamma": 0.1}, flows=flows
    )
    # Shedding counts as a generation of its own, so this is the root of 0.05 / 0.1.
    assert analyse(model)["R0"].item() == pytest.approx(0.5**0.5)


@pytest.mark.slow
@pytest.mark.newest
def test_rt_is_that_of_the_strains_that_people_have(case, cli):
    found = analyse(case("two_strain_rt"), kind="rt")
    peak = found["infected"].argmax("time").item()
    assert found["Rt"][[0, peak, 300]].values == pytest.approx([1.5, 1, 0.63], abs=0.005)
    np.testing.assert_allclose(found["strain_Rt"].sel(strain="I2"), 2 * found["Rt"])
    assert analyse("s.toml")["strain_R0"].values == pytest.approx([1.5, 3])
    assert "Rt of I2" in cli("analyse", "s.toml", "--kind", "rt", "-o", "rt.png").out


def test_rt_leaves_out_a_zone_that_no_case_can_reach():
    zones, beta = {"population": {"a": 1e6, "b": 1e6}}, {"a": 0.1, "b": 0.4}
    scenario = Scenario(
        model="sir", days=2, zones=zones, parameters={"beta": beta}, initial={"I": {"a": 1}}
    )
    assert analyse(scenario, kind="rt")["Rt"][0] == pytest.approx(0.1 / 0.05, rel=1e-5)


def test_an_absent_week_is_not_compared_with_a_fortnight(case):
    with pytest.raises(InputError, match=r"no row for 2030-03-17.*gaps"):
        calibrate(case("missing_week_row", "fit.toml"))
    fit = calibrate(case("missing_week_row", "fit.toml", fit__observe__cases__gaps="missing"))
    assert beta_of(fit) == pytest.approx(0.33, abs=0.002)


@pytest.mark.parametrize("data", ["cases.csv", "no_weekend_rows.csv"])
def test_a_monday_may_hold_the_weekend(case, cli, data):
    keys = {"fit__data": data, "fit__loss": "squares"}
    fit = calibrate(
        case("blank_weekends", "fit.toml", fit__observe__cases__gaps="accumulate", **keys)
    )
    assert beta_of(fit) == pytest.approx(0.33, abs=0.002)
    assert "gaps" not in warnings_of(fit)
    unsaid = cli("check", "fit.toml", "--set", f"fit.data={data}")
    assert (unsaid.code, 'gaps = "accumulate"' in unsaid.err, "exclude" in unsaid.err) == (
        0,
        True,
        False,
    )


def test_a_week_may_be_dated_by_its_first_day(case, cli):
    fit = calibrate(case("week_start_dates", "fit.toml", fit__observe__cases__dated="start"))
    assert str(fit["date"].values[0])[:10] == "2030-01-06"
    assert beta_of(fit) == pytest.approx(0.33, abs=0.002)
    assert 'dated = "start"' in cli("check", "fit.toml").err
    assert not cli("check", "fit.toml", "--set", "fit.observe.cases.dated=end").err


def test_a_what_if_takes_what_it_does_not_set_from_the_fit(case):
    calibrate(case("whatif_drops_fixed_values", "fit.toml"), "fit.zarr")
    assert run("whatif.toml")["peak_I"].item() == pytest.approx(23_530, rel=1e-3)
    own = Scenario.load("whatif.toml", {"gamma": Model.load("seir").parameters["gamma"]})
    assert run(own)["peak_I"].item() == pytest.approx(43_645, rel=1e-3)


@pytest.mark.parametrize(
    "header", ["workplace,residence", "w_geocode,h_geocode", "Куди,Звідки", "dest_id,code", "a,b"]
)
def test_trips_are_read_by_their_headings(case, write, header):
    scenario = case("od_transposed")
    write("trips.csv", f"{header},n\nCentre,Suburb,20000")
    found = run(scenario)
    guessed = header == "a,b"
    assert found["final_I"].sel(zone="Suburb").item() == pytest.approx(
        131.5 if guessed else 137.8, abs=0.06
    )
    assert ("'a' is taken for the origin" in warnings_of(found)) == guessed


def test_transposed_contacts_are_noticed(case):
    assert "transpose" in warnings_of(run(case("transposed_contacts"), runs=[]))
    right = run(case("transposed_contacts", ages__contacts=[[10, 4], [1, 5]]))
    assert right["final_R"].sel(age="old").item() / 8e5 == pytest.approx(0.178, abs=5e-4)
    assert not warnings_of(right)


def test_a_row_that_is_the_sum_of_the_others_is_noticed(case):
    found = warnings_of(run(case("national_row_is_a_zone"), runs=[]))
    assert "'Freedonia' has as many people as all the others" in found


def test_formulas_that_were_never_calculated_are_refused(case):
    with pytest.raises(InputError, match=r"never calculated.*save it"):
        calibrate(case("formats", "formulas.toml"))


@pytest.mark.parametrize(
    ("name", "weights"),
    [
        ("gephi.gexf", [3, 1]),
        ("all_default.graphml", [0.01, 0.01]),
        ("one_default.graphml", [2, 0.01]),
    ],
)
def test_an_omitted_weight_is_the_formats_default(case, name, weights):
    case("formats", None)
    scenario = Scenario(model="sir", engine="network", network={"file": name})
    assert sites_of(scenario).shared_graph.weights.tolist() == weights


@pytest.mark.parametrize(
    ("name", "centres"),
    [
        ("antimeridian", [[180, -16.5], [177.5, -17.5], [-177.5, -17.5]]),
        ("collection", [[0.5, 0.5], [3.5, 3.5]]),
        ("null_geometry", [[np.nan, np.nan], [3.5, 3.5], [5.5, 3.5]]),
    ],
)
def test_every_geometry_of_rfc_7946_has_its_place(case, name, centres):
    case("formats", None)
    scenario = Scenario(model="sir", days=3, zones={"table": f"{name}.geojson"})
    np.testing.assert_allclose(strata_of(scenario).zones.centres, centres)
    assert np.ptp(plot(run(scenario), "map.png", kind="maps").axes[0].get_xlim()) < 10
    assert centre("", {"type": "MultiPoint", "coordinates": [[179, 0], [-177, 2]]}).tolist() == [
        -179,
        1,
    ]


def test_a_grids_values_are_those_that_one_would_type(case):
    assert run(case("grid_coordinates"), "out.zarr")["beta"].values.tolist() == [
        0.1,
        0.2,
        0.3,
        0.4,
        0.5,
    ]
    assert open_results("out.zarr", unstack=True).sel(beta=0.3)["peak_I"] > 0
    span = {"from": 1e-9, "to": 1e3, "count": 13, "log": True}
    found = run(case("grid_coordinates", sweep__values__beta=span), runs=[])["beta"]
    assert found.values.tolist() == [float(f"1e{power}") for power in range(-9, 4)]


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "kvaerno5"])
def test_bounds_far_too_wide_still_give_the_fit(case, solver):
    fit = calibrate(case("fit_wide_bound_crash", "fit.toml", solver=solver))
    assert fit["estimate"].values == pytest.approx([3e-7, 0.12], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["st100", "c201"])
def test_a_large_model_is_fused_and_says_that_it_is_compiling(case, cli, monkeypatch, name):
    case("compile_time", None)
    monkeypatch.setattr("epibatch.cli.terminal.QUIET_SECONDS", 0)
    assert "Compiling" in cli("run", f"{name}.toml", "-o", "out.zarr").err
    assert '"backend": "fused"' in open_results("out.zarr").attrs["writers"]


@pytest.mark.slow
@pytest.mark.newest
def test_dates_far_from_today(case, cli):
    far = case("historic_date_crash", start="2030-01-01", days=100_000)
    assert str(run(far)["date"].values[-1])[:4] == "2303"
    for verb, name in (("run", "s"), ("fit", "fit")):
        assert cli(verb, f"{name}.toml", "-o", f"{name}.zarr").code == 0
        assert (
            cli("plot", f"{name}.zarr").code
            == cli("export", f"{name}.zarr", "-o", f"{name}.csv").code
            == 0
        )
    assert "1666-06-19" in Path("s.csv").read_text()
    assert "Forecast from 1666" in cli("forecast", "fit.zarr", "-o", "a.csv", "-o", "a.png").out
    assert xr.open_zarr("s.zarr", consolidated=False, decode_times=False).sizes["time"] == 101
