"""Named scenarios, the burden that they avert, and the report."""

import os
import shutil

import numpy as np
import oracles
import pandas as pd
import pytest
import reports
from epibatch.analysis import analyse, plot, report
from epibatch.analysis.sweeps.averted import summary_table
from epibatch.engine import InputError, Scenario, open_results, run
from epibatch.fit import calibrate, optimise
from scipy.integrate import solve_ivp

CUT = {"schedules": {"beta": {"days": [30], "factors": [0.6]}}}
DOSES = {"pulses": [{"day": 20, "from": "S", "to": "R", "share": 0.1}]}
NAMED = {"baseline": {}, "same": {}, "cut": CUT, "doses": DOSES, "both": {"with": ["cut", "doses"]}}


def infected(beta, gamma=reports.GAMMA, cut=1, share=0, days=100):
    """By SciPy, from one change to the next: the running total, and the ill, by day."""
    state = np.array([reports.PEOPLE - reports.FIRST, reports.FIRST, 0])
    course = [state]
    for day in range(days):
        rate = (beta(day) if callable(beta) else beta) * (cut if day >= 30 else 1)

        def field(t, y, rate=rate):
            new = rate * y[0] * y[1] / reports.PEOPLE
            return [-new, new - gamma * y[1], new]

        state = solve_ivp(field, (0, 1), state, rtol=1e-10, atol=1e-8).y[:, -1]
        state[0] *= 1 - share * (day + 1 == 20)
        course.append(state)
    return np.transpose(course)[[2, 1]]


def wave(**keys):
    base = {"model": "sir", "days": 100, "population": reports.PEOPLE, "scenarios": NAMED}
    base |= {"initial": {"I": reports.FIRST}, "parameters": {"beta": 0.25, "gamma": reports.GAMMA}}
    base["output"] = {
        "series": ["I", "total_infection"],
        "final": ["total_infection"],
        "peak": ["I"],
    }
    return Scenario(**base | keys)


def fitted(free=None, **fit):
    counts = np.diff(reports.infections(0.25, 19), prepend=0)
    reports.save(range(20), cases=np.random.default_rng(0).poisson(0.2 * counts))
    cases = {"output": "share * total_infection", "kind": "new", "loss": "poisson"}
    free = free or {"beta": {"min": 0.1, "max": 1}}
    return reports.wave({"cases": cases}, free, {"share": 0.2}, **fit)


def from_fit(scenarios=NAMED, draws=6, **keys):
    output = {"final": ["total_infection", "cases"], "peak": ["I"], "series": ["I"]}
    keys = {"days": 100, "output": output, "scenarios": scenarios} | keys
    return Scenario(sweep={"fit": "fit.zarr", "draws": draws}, **keys)


def test_the_burden_averted_is_scipys_draw_by_draw(cli):
    fit = calibrate(fitted(), "fit.zarr")
    result = run(from_fit(), "out.zarr")
    assert result["scenario"].values.tolist() == [name for name in NAMED for _ in range(6)]
    assert result["draw"].values.tolist() == [*range(6)] * 5
    found = analyse("out.zarr")
    assert found["averted_peak_I"].dims == ("scenario", "draw")
    assert not found["averted_final_total_infection"].sel(scenario="same").any()
    options = {"cut": {"cut": 0.6}, "doses": {"share": 0.1}, "both": {"cut": 0.6, "share": 0.1}}
    for draw, beta in enumerate(fit["draws"].values[:6, 0]):
        total, ill = infected(beta)
        for name, option in options.items():
            own = found.sel(scenario=name, draw=draw)
            new_total, new_ill = infected(beta, **option)
            difference = own["averted_final_total_infection"].item()
            assert difference == pytest.approx(total[-1] - new_total[-1], abs=2e-4 * total[-1])
            assert own["averted_final_cases"].item() == pytest.approx(0.2 * difference)
            peak = own["averted_peak_I"].item()
            assert peak == pytest.approx(ill.max() - new_ill.max(), abs=2e-4 * ill.max())

    assert cli("export", "out.zarr", "--show", "averted", "-o", "averted.csv").code == 0
    row = pd.read_csv("averted.csv").set_index(["burden", "scenario"]).loc["peak_I", "cut"]
    own = found["averted_peak_I"].sel(scenario="cut")
    assert row["averted_lower"] == pytest.approx(np.quantile(own, 0.05))
    assert row["percent"] == pytest.approx(np.median(100 * own / found["baseline_peak_I"]))
    assert row["chance_better"] == 1
    assert "6 paired runs" in cli("analyse", "out.zarr", "-o", "averted.png").out
    legend = [text.get_text().strip() for text in plot("out.zarr").axes[0].get_legend().texts]
    assert legend == [*NAMED, "reported", "last report"]
    assert open_results("out.zarr", unstack=True)["I"].dims == ("scenario", "draw", "time")


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize(
    "keys",
    [
        {"engine": "stochastic"},
        {"engine": "lattice", "lattice": {"size": 30}},
        # By shares, as on the others. With β for each link all would be infected before the cut.
        {"engine": "network", "network": {"nodes": 900, "degree": 8, "contact": "share"}},
    ],
    ids=lambda keys: keys["engine"],
)
def test_scenarios_share_their_random_numbers(keys):
    named = {name: NAMED[name] for name in ("baseline", "same", "cut")}
    people = {"population": 900 if keys["engine"] == "stochastic" else None, "initial": {"I": 5}}
    result = run(wave(scenarios=named, replicates=20, **keys | people))
    found = analyse(result)["averted_final_total_infection"]
    assert found.dims == ("scenario", "replicate")
    assert not found.sel(scenario="same").any()
    assert found.sel(scenario="cut").mean() > 0
    baseline, _, cut = result["I"].values.reshape(3, 20, -1)
    assert len(np.unique(baseline[:, 29])) > 5
    np.testing.assert_array_equal(baseline[:, :30], cut[:, :30])


@pytest.mark.parametrize(
    ("layer", "beta"),
    [
        ({"days": [30], "factors": [0.6]}, lambda day, past: past * (0.6 if day >= 30 else 1)),
        ({"days": [30], "values": [0.1]}, lambda day, past: 0.1 if day >= 30 else past),
        (
            {"days": [30, 31], "values": [0.1, 0.1], "shape": "linear"},
            lambda day, past: 0.1 if day >= 30 else past,
        ),
        ("beta * where(t < 40, 1, 0.5)", lambda day, past: past * (0.5 if day >= 40 else 1)),
    ],
    ids=["factors", "values", "linear", "expression"],
)
def test_a_schedule_comes_on_top_of_the_files(layer, beta):
    def past(day):
        return 0.25 if day < 10 else 0.3 if day < 50 else 0.2

    schedules = {"beta": {"days": [10, 50], "values": [0.3, 0.2]}}
    named = {"baseline": {}, "option": {"schedules": {"beta": layer}}}
    result = run(wave(schedules=schedules, scenarios=named))
    exact = [infected(past)[1], infected(lambda day: beta(day, past(day)))[1]]
    assert oracles.error(result["I"], exact) < 1e-4


@pytest.mark.slow
def test_a_value_replaces_a_fitted_one_and_its_knots():
    calibrate(fitted({"beta": {"min": 0.1, "max": 1, "every": 10}}), "fit.zarr")
    named = {"baseline": {}, "given": {"parameters": {"beta": 0.2}}, "cut": CUT}
    baseline, given, cut = run(from_fit(named, draws=2))["I"].values.reshape(3, 2, -1)
    assert oracles.error(given, [infected(0.2)[1]] * 2) < 1e-4
    assert oracles.error(cut[:, :31], baseline[:, :31]) < 2e-4


@pytest.mark.slow
@pytest.mark.newest
def test_by_an_axis_since_a_date_and_for_each_day_under_a_trigger():
    brake = {"watch": "I", "on": 2e4, "off": 1e3, "factors": {"beta": 0.3}}
    named = {"baseline": {}, "south": {"beta.south": 0.1}, "brake": {"triggers": {"brake": brake}}}
    zones = {"population": {"north": 5e5, "south": 5e5}}
    sweep = {"values": {"gamma": [0.125, 0.15]}}
    result = run(wave(zones=zones, scenarios=named, sweep=sweep, start="2030-01-01"))
    found = analyse(result, by="zone", since="2030-02-10").sel(point="gamma = 0.125")
    total, lower = infected(0.25)[0] / 2, infected(0.1)[0] / 2
    wanted = [0, (total[-1] - total[40]) - (lower[-1] - lower[40])]
    own = found["averted_final_total_infection"].sel(scenario="south").values.ravel()
    assert own == pytest.approx(wanted, abs=2e-4 * total[-1])

    found = analyse(result, per="days_under_brake")
    days = result["days_under_brake"].values[4:]
    assert not result["days_under_brake"].values[:4].any() and days.all()
    own = found.sel(scenario="brake").squeeze()
    np.testing.assert_allclose(own["per_peak_I"], own["averted_peak_I"] / days)
    peaks = result["I"].sum("zone").max("time").values
    np.testing.assert_allclose(own["averted_peak_I"], peaks[:2] - peaks[4:])
    assert len(summary_table(found)) == 2 * 2 * 2
    assert "gamma = 0.15" in plot(result, run=1).get_suptitle()


@pytest.mark.slow
def test_draws_of_a_stochastic_fit_go_on_from_its_last_states():
    scenario = fitted(particles=200, draws=40, starts=2).replace({"engine": "stochastic"})
    fit = calibrate(scenario, "fit.zarr")
    brake = {"watch": "I", "on": 5e3, "off": 10, "factors": {"beta": 0.1}}
    named = {name: NAMED[name] for name in ("baseline", "same", "cut")}
    result = run(from_fit(named | {"brake": {"triggers": {"brake": brake}}}, draws=40, days=60))
    assert result["time"].values[0] == 19
    ill = result["I"].values.reshape(4, 40, -1)
    np.testing.assert_array_equal(ill[0, :, 0], fit["basis_state"].sel(state="I").values.ravel())
    np.testing.assert_array_equal(ill[0], ill[1])
    np.testing.assert_array_equal(ill[0, :, :12], ill[2, :, :12])
    growth = np.log(ill[0, :, 10] / ill[0, :, 0]) / 10
    assert growth.mean() == pytest.approx(result["beta"].values[:40].mean() - 0.125, abs=0.005)
    first_above = 19 + (ill[0] >= 5e3).argmax(1)
    np.testing.assert_array_equal(result["on_day_brake"].values[120:, 0], first_above)
    assert (analyse(result)["averted_peak_I"].sel(scenario="brake") > 0).all()
    assert plot(result).axes


@pytest.mark.slow
def test_a_plan_is_one_of_the_scenarios():
    measure = {"parameters": {"cut": 0}, "schedules": {"beta": "beta * (1 - cut)"}}
    control = {"min": 0, "max": 0.8, "every": 20, "from": 30}
    plan = {"cost": "cut", "limits": {"I": 4e4}, "controls": {"cut": control}, "starts": 2}
    changes = {"parameters.cut": 0, "schedules": measure["schedules"], "optimise": plan}
    found = optimise(wave(scenarios={}).replace(changes), "plan.zarr")
    result = run(wave(scenarios={"baseline": {}, "plan": measure | {"plan": "plan.zarr"}}))
    assert oracles.error(result["I"][1], found["curve_I"]) < 2e-4
    assert report("plan.zarr", "plan.html").exists()


def test_shards_and_a_saved_copy_fill_the_same_store():
    calibrate(fitted(), "fit.zarr")
    saved = from_fit().save("study")
    run(saved, "out.zarr", shard=(1, 2))
    whole = run(from_fit(), "out.zarr")
    np.testing.assert_array_equal(whole["I"], run(from_fit())["I"])


@pytest.mark.parametrize(
    ("named", "message"),
    [
        ({"a": {"with": "b"}, "b": {"with": "a"}}, "a → b → a"),
        ({"a": {"with": "c"}}, "scenarios.a: unknown scenario 'c'"),
        ({"a": {"betta": 0.1}}, "scenarios.a: .*'betta'"),
        ({"a": {"days": 50}}, "same for all scenarios"),
        ({"a": {"gamma": 0.2}}, "sets gamma, which is swept"),
        ({"a": {"schedules": {"beta": {"days": [1]}}}}, "scenarios.a: schedules.beta"),
    ],
)
def test_a_scenario_that_cannot_be_paired_is_refused(named, message):
    with pytest.raises(InputError, match=message):
        run(wave(scenarios=named, sweep={"values": {"gamma": [0.1, 0.2]}}))


HOSTILE = '<script>alert(1)</script><img src="http://localhost:9/x"> $a$'


def written_report():
    calibrate(fitted(), "fit.zarr")
    run(from_fit(NAMED | {"cut": CUT | {"title": HOSTILE}}, title=HOSTILE), "out.zarr")
    return report(["out.zarr", "fit.zarr"], "report.html")


@pytest.mark.slow
@pytest.mark.newest
def test_a_report_has_its_parts_and_keeps_text_as_text(cli):
    page = written_report().read_text()
    assert "<script" not in page and "&lt;script&gt;" in page
    assert page.count("<img") == page.count('src="data:image/png') == 3
    for part in ("“doses” averts", "Estimates", "The flows of sir", "generated.csv", "diffrax"):
        assert part in page
    assert "must end in .html" in cli("report", "out.zarr", "-o", "report.pdf").err


@pytest.mark.slow
def test_a_browser_shows_the_report_at_two_widths_without_a_request():
    if not shutil.which("chromium"):
        reason = "chromium is not installed"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    from playwright.sync_api import sync_playwright

    address = written_report().resolve().as_uri()
    offline = ["--host-resolver-rules=MAP * ~NOTFOUND"]
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=offline)
        for width in (375, 1280):
            page = browser.new_page(viewport={"width": width, "height": 800})
            events = []
            page.on("request", lambda request, events=events: events.append(request.url))
            for kind in ("console", "pageerror", "dialog"):
                page.on(kind, lambda event, events=events: events.append(str(event)))
            page.goto(address)
            assert [x for x in events if not x.startswith("data:")] == [address]
            assert page.inner_text("h1") == HOSTILE
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.evaluate("[...document.images].every(x => x.naturalWidth > 500)")
            assert page.pdf().startswith(b"%PDF")
        browser.close()


def test_saving_refuses_a_file_that_is_missing():
    with pytest.raises(InputError, match=r"absent\.csv"):
        Scenario(model="sir", zones={"table": "absent.csv"}).save("study")
    assert not os.path.exists("study")
