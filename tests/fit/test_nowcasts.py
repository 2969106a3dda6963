"""Counts that are still being completed, and the way into and out of a hub."""

import json

import numpy as np
import oracles
import pandas as pd
import pytest
import reports
from epibatch.analysis import plot
from epibatch.engine import EpibatchWarning, InputError, Scenario
from epibatch.engine.store.attributes import StoreMetadata
from epibatch.fit import backtest, calibrate, forecast, log_likelihood, summary
from epibatch.fit.calibration import check_fit
from scipy import stats

from reproduction.hubs import chain_ladder_errors, nowcast_scores

DAY_ZERO = pd.Timestamp("2030-01-01")
DAILY = np.diff(reports.infections(0.22, 60), prepend=0)
CASES = {"output": "total_infection", "kind": "new", "loss": "poisson"}
BETA = {"beta": {"min": 0.1, "max": 1}}
GROWING = {"mean": 4, "sd": 4}


def known_by(age):
    return 1 - np.exp(-(age + 1) / 4)


def incomplete(share=known_by, last=50):
    """One version of generated counts."""
    days = np.arange(last + 1)
    counts = np.random.default_rng(0).poisson(DAILY[days] * share(last - days))
    reports.save(days, cases=counts)
    return days[1:], counts[1:]


def revised(age):
    return np.select([age == 0, age == 1, age == 2], [0.5, 1.3, 1.1], 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truncation", "share"), [(GROWING, known_by), ({"shares": [0.5, 0.8, -0.2, -0.1]}, revised)]
)
def test_a_given_truncation_scales_the_last_rows_and_is_nowcast(truncation, share):
    days, counts = incomplete(share)
    scenario = reports.wave({"cases": CASES | {"truncation": truncation}}, BETA)
    exact = stats.poisson.logpmf(counts, DAILY[days] * share(50 - days)).sum()
    tight = scenario.replace({"tolerance": 1e-9})
    assert log_likelihood(tight, {"beta": 0.22}) == pytest.approx(exact, rel=1e-6)

    result = calibrate(scenario, "fit.zarr")
    assert f"the last report is {share(np.array(0)):.0%} of" in summary(result)
    found = forecast("fit.zarr", horizon=3)
    assert found["horizon"].values.tolist() == list(range(-27, 4))
    for age in (0, 1, 20):
        # What is to come is Poisson; what is to go is a share of those so far.
        known, so_far = share(np.array(age)), counts[-1 - age]
        change = DAILY[50 - age] * (1 - known) if known < 1 else so_far * (1 / known - 1)
        own = found["value"].sel(target="inc cases", horizon=-age).squeeze()
        spread = np.sqrt(abs(change))
        # The fitted growth rate leaves the last day's mean open by about two errors of the total.
        margin = 1 + spread / 2 + 3 * abs(change) * 2 / np.sqrt(counts.sum())
        assert own.sel(quantile=0.5).item() == pytest.approx(so_far + change, abs=margin)
        assert np.ptp(own.sel(quantile=[0.05, 0.95]).values) >= 3 * spread - 2
    totals = found["value"].sel(target="cum cases", quantile=0.5).values.ravel()
    assert totals[-4] == pytest.approx(DAILY[:51].sum(), abs=4 * np.sqrt(DAILY[:51].sum()))
    assert np.all(np.diff(totals) > 0)
    assert plot(result).axes and plot(found).axes


@pytest.mark.slow
@pytest.mark.parametrize(
    "fit",
    [
        {},
        {"pool": 7},
        {"optimiser": "lbfgs"},
        {"intervals": "nuts"},
        {"intervals": "abc"},
    ],
    ids=str,
)
def test_a_truncation_is_fitted_by_any_method(fit):
    incomplete()
    cases = CASES | {"truncation": {"mean": "late", "sd": "late"}}
    free = BETA | {"late": {"min": 0.5, "max": 20}}
    result = calibrate(reports.wave({"cases": cases}, free, {"late": 1}, **fit))
    deviation = (result["upper"] - result["lower"]).values / 3.29
    assert np.all(np.abs(result["estimate"].values - [0.22, 4]) < 3.5 * deviation)
    assert deviation[1] < 0.5


@pytest.mark.slow
def test_a_particle_filter_takes_a_truncation():
    incomplete(last=25)

    def likelihood(**series):
        scenario = reports.wave({"cases": CASES | series}, BETA, particles=2000)
        return log_likelihood(scenario.replace({"engine": "stochastic"}), {"beta": 0.22})

    # The last rows lack some 400 of 1,100 cases, which no path explains.
    assert likelihood(truncation=GROWING) > likelihood() + 30


def onsets():
    def field(t, y):
        S, E, I, _ = y
        new = 0.3 * S * I / 5e6
        return [-new, new - 0.25 * E, 0.25 * E - 0.2 * I, 0.25 * E]

    return 0.2 * np.diff(oracles.integrate(field, [5e6 - 2000, 1000, 1000, 0], 90)[3])


def growing_epidemic(**series):
    """22 daily versions, in which each case arrives after an exponential delay of four days."""
    rng = np.random.default_rng(3)
    final = rng.negative_binomial(50, 50 / (50 + onsets()))
    delays = [np.floor(rng.exponential(4, count)) for count in final]
    rows = [
        (
            DAY_ZERO + pd.Timedelta(days=today),
            DAY_ZERO + pd.Timedelta(days=day),
            (delays[day - 1] <= today - day).sum(),
        )
        for today in range(49, 71)
        for day in range(1, today + 1)
    ]
    fit = {"data": pd.DataFrame(rows, columns=["as_of", "date", "cases"]), "as_of": "as_of"}
    fit |= {"loss": "negative_binomial", "starts": 2}
    fit["observe"] = {"cases": {"output": "0.2 * total_onset", "kind": "new", **series}}
    fit["free"] = {
        "beta": {"min": 0.01, "max": 2, "every": 7, "drift": 0.15},
        "initial.E": {"min": 1, "max": 1e5, "log": True},
    }
    keys = {"population": 5e6, "start": "2030-01-01", "parameters": {"alpha": 0.25, "gamma": 0.2}}
    return Scenario(model="seir", fit=fit, **keys), final


@pytest.mark.slow
@pytest.mark.parametrize("truncation", ["from_versions", GROWING], ids=str)
def test_a_growing_epidemic_is_seen_to_grow(truncation):
    scenario, final = growing_epidemic(truncation=truncation)
    result = calibrate(scenario)
    assert 1 < result["lower_curve_Rt"][70] < 1.46 < result["upper_curve_Rt"][70]
    found = forecast(scenario)["value"].sel(target="inc cases", quantile=[0.05, 0.95]).squeeze()
    for horizon, right in ((0, final[69]), (14, onsets()[83])):
        low, high = found.sel(horizon=horizon).values
        assert low < right < high


@pytest.mark.slow
def test_versions_that_keep_growing_are_warned_of():
    with pytest.warns(EpibatchWarning, match=r"last row of cases will grow by about 3\d\d%"):
        calibrate(growing_epidemic()[0])


@pytest.mark.slow
def test_a_week_with_incomplete_days_is_forecast_as_it_will_stand(case):
    scenario = case("recent_days_incomplete", fit__observe__cases__truncation="from_versions")
    low, high = forecast(scenario)["value"].sel(horizon=1, quantile=[0.05, 0.95]).values.ravel()
    assert 3740 < low < 8937 < high


def triangle_scenario(write, rows, **series):
    write("triangle.csv", "date,n_0w,n_1w,n_>1w\n" + "\n".join(rows))
    return reports.wave({"cases": CASES | series}, BETA, data="triangle.csv", triangle="n_{}w")


@pytest.mark.slow
@pytest.mark.newest
def test_a_triangle_teaches_what_its_last_rows_lack(write):
    weeks = np.add.reduceat(DAILY[1:57], range(0, 56, 7))
    cells = np.round(np.outer([0, *weeks], [0.6, 0.5, -0.1])).astype(int).astype(str)
    cells[-1, 1:] = cells[-2, 2] = ""
    dates = pd.date_range(DAY_ZERO, periods=9, freq="7D").date
    rows = [",".join([str(date), *own]) for date, own in zip(dates, cells, strict=True)]
    result = calibrate(triangle_scenario(write, rows, truncation="from_versions"))
    # The counts are rounded, and the ladder adds one case to each side.
    assert result["completeness_cases"].values[-3:] == pytest.approx([1, 1.1, 0.6], abs=0.01)
    assert result["estimate"][0] == pytest.approx(0.22, rel=1e-3)
    with pytest.raises(InputError, match="no column is named like 'm_0w'"):
        calibrate(triangle_scenario(write, rows).replace({"fit.triangle": "m_{}w"}))


def test_a_triangles_headings_match_in_any_case(write):
    dates = pd.date_range(DAY_ZERO, periods=5, freq="7D").date
    rows = [f"{day},10,5,{week}" for week, day in enumerate(dates)]
    scenario = triangle_scenario(write, rows)
    in_capitals = scenario.replace({"fit.triangle": "N_{}w"})
    assert check_fit(in_capitals).posterior.observations.observed.tolist() == [16, 17, 18, 19]


@pytest.mark.parametrize(
    ("series", "message"),
    [
        ({"truncation": "from_versions"}, "needs `as_of` or `triangle`"),
        ({"truncation": GROWING, "kind": "level"}, 'for kind = "new"'),
        ({"truncation": {"shares": [0.5, 0.2]}}, "add up to 0.7"),
        ({"truncation": {"shares": [0, 1]}}, "must be known on each day"),
    ],
)
def test_a_truncation_that_cannot_act_is_refused(series, message):
    with pytest.raises(InputError, match=message):
        reports.wave({"cases": CASES | series}, BETA)


def plain_wis(quantiles, truth):
    levels = quantiles.index.to_numpy(float)
    return 2 * np.mean((truth - quantiles) * (levels - (truth < quantiles)))


@pytest.mark.slow
def test_nowcasts_of_two_seasons_beat_the_counts_so_far_and_a_chain_ladder(reference_data):
    found = nowcast_scores()
    errors = chain_ladder_errors(found["origin"].to_index())
    ours = found["wis"].sel(model="seir")
    assert ours.count() == errors.size == 400
    assert ours.mean() < 0.5 * found["wis"].sel(model="flat").mean()
    assert ours.mean() < np.mean(errors)
    assert 0.85 <= found["coverage_90"].sel(model="seir").mean() <= 0.95


ORIGINS = "2030-03-16", "2030-04-06"


@pytest.mark.slow
def test_a_hub_that_dates_its_forecasts_later_is_aligned_or_refused(case):
    scenario = case("hub_horizon_zero")
    with pytest.raises(InputError, match=r"may not be the last day of its data.*`lag`"):
        backtest(scenario, *ORIGINS, horizon=28)
    stated = backtest(scenario.replace({"forecast.hub.lag": 7}), *ORIGINS, horizon=28)
    aligned = backtest(scenario.replace({"forecast.against": "aligned.csv"}), *ORIGINS, horizon=28)
    np.testing.assert_array_equal(stated["wis"], aligned["wis"])
    assert stated["wis"].sel(model="given").count() == 16
    assert stated["relative_wis"].sel(model="given").item() == pytest.approx(0.21, abs=0.005)


@pytest.mark.slow
def test_a_hubs_files_are_read_as_published(case):
    scenario = case("hub_files_as_published")
    assert backtest(scenario, *ORIGINS, horizon=28)["wis"].sel(model="given").count() == 16
    found = backtest(scenario.replace({"forecast.against": "model-output"}), *ORIGINS, horizon=28)
    assert StoreMetadata(found).rivals == ["a-one", "b-two"]


def test_another_target_or_place_is_not_scored_as_ours(case):
    scenario = case("hub_other_location")
    with pytest.raises(InputError, match=r"no row's target .* It has wk inc deaths"):
        backtest(scenario, *ORIGINS, horizon=28)
    hub = {"lag": 0, "targets": {"cases": "wk inc deaths"}}
    with pytest.raises(InputError, match=r"no row's location is one of: 06\. It has 48"):
        backtest(scenario.replace({"forecast.hub": hub}), *ORIGINS, horizon=28)


@pytest.mark.slow
def test_a_place_with_a_score_of_zero_does_not_decide_the_relative_wis(case):
    found = backtest(case("relative_wis_zero"), "2030-02-16", "2030-02-23")
    assert (found["wis"].sel(model="seir", location="isle") == 0).all()
    assert 0.005 < found["relative_wis"].sel(model="seir").item() < 0.1


@pytest.mark.slow
def test_an_error_in_one_place_fails_only_the_origins_that_see_it_there(case):
    scenario = case("relative_wis_zero")
    table = pd.read_csv("cases.csv")
    table.loc[(table["zone"] == "b") & (table["date"] == "2030-02-20"), "cases"] = -5
    table.to_csv("cases.csv", index=False)
    with pytest.warns(EpibatchWarning, match=r"No forecast from 2030-02-23 in b: .*is negative"):
        found = backtest(scenario, "2030-02-16", "2030-02-23")
    made = found["value"].sel(model="seir", horizon=1, quantile=0.5).squeeze().notnull()
    assert made.values.tolist() == [[True] * 4, [True, False, True, True]]


@pytest.mark.slow
def test_one_command_makes_a_valid_submission(reference_data, cli, tmp_path):
    words = "forecast", oracles.EXAMPLES / "hub_submission.toml", "--horizon", "28"
    outcome = cli(*words, "-o", "model-output", "--set", "forecast.samples=100")
    assert outcome.code == 0, outcome.err
    file = tmp_path / "model-output/team-epibatch/2025-04-05-team-epibatch.csv"
    rows = pd.read_csv(file, dtype=str)
    tasks = json.loads((reference_data / "flusight_hub/hub-config/tasks.json").read_text())
    task = tasks["rounds"][0]["model_tasks"][1]
    assert set(rows) == {*task["task_ids"], "output_type", "output_type_id", "value"}
    for name, choices in task["task_ids"].items():
        assert set(rows[name]) <= set(map(str, choices["optional"]))
    days = pd.to_datetime(rows["target_end_date"]) - pd.to_datetime(rows["reference_date"])
    assert (days.dt.days == 7 * rows["horizon"].astype(int)).all()
    quantiles = rows.query("output_type == 'quantile'").groupby(["location", "horizon"])
    assert quantiles.ngroups == 3 * 5
    for _, own in quantiles:
        levels = own["output_type_id"].astype(float).tolist()
        assert levels == task["output_type"]["quantile"]["output_type_id"]["required"]
        assert own["value"].astype(float).is_monotonic_increasing
    samples = rows.query("output_type == 'sample'")
    assert samples.groupby("output_type_id")["location"].nunique().tolist() == [1] * 300
    assert (samples["value"].astype(float) % 1 == 0).all()

    refused = cli(*words, "-o", "other.csv", "--set", "forecast.hub.lag=4")
    assert "no round on 2025-04-02; the nearest is on 2025-04-05" in refused.err
    assert not (tmp_path / "other.csv").exists()


@pytest.mark.slow
def test_the_hubs_ensemble_gets_the_score_of_a_few_plain_lines(reference_data):
    hub = reference_data / "flusight_hub"
    changes = {"forecast.against": "flusight_hub/model-output"}
    changes["forecast.truth"] = "flusight_hub/target-data/target-hospital-admissions.csv"
    scenario = Scenario.load(oracles.EXAMPLES / "hub_submission.toml", changes)
    found = backtest(scenario, "2025-02-01", "2025-03-01", horizon=28)

    truth = pd.read_csv(reference_data / changes["forecast.truth"], dtype={"location": str})
    truth = truth.set_index(["location", "date"])["value"]
    rows = pd.concat(pd.read_csv(x, dtype={"location": str}) for x in hub.glob("model-output/*/*"))
    rows = rows.query("target == 'wk inc flu hosp' and output_type == 'quantile'")
    scores = [
        plain_wis(own.set_index("output_type_id")["value"], truth[location, date])
        for (location, date, _), own in rows.groupby(["location", "target_end_date", "horizon"])
    ]
    theirs = found["wis"].sel(model="FluSight-ensemble")
    assert theirs.count() == len(scores)
    assert theirs.mean().item() == pytest.approx(np.mean(scores), rel=1e-12)
