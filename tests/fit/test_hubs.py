"""Weekly targets, dated versions, batches of zones, and scores beside other forecasts."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from epibatch.analysis import plot
from epibatch.engine import InputError, Scenario, open_results
from epibatch.engine.common.days import ONE_DAY
from epibatch.fit import backtest, calibrate, forecast
from epibatch.fit.calibration import check_fit
from epibatch.fit.data.case_table import open_case_table
from epibatch.fit.forecasting import trend
from epibatch.fit.forecasting.scores import summary
from epibatch.fit.model.build import build_problem
from oracles import EXAMPLES, ROOT
from pyarrow import parquet

SCENARIO = """
model = "sir"
zones.population = { a = 1e7, b = 2e7 }
parameters = { gamma = 0.25, r = 1 }
schedules.beta = "r * gamma"
forecast = { period = "week", blend = true }

[fit]
data = "generated.csv"
as_of = "as_of"
zone = "place"
separately = true
window = 42
pool = 7
loss = "negative_binomial"
intervals = "evidence"
starts = 1
draws = 100
observe.cases = { output = "total_infection", kind = "new", negative = "subtract" }
free."initial.I" = { min = 1, max = 1e6, log = true }

[fit.free.r]
min = 0.2
max = 5
every = 7
drift = 0.1
towards = 1
persistence = 0.75
momentum = 0.4
"""
DATES = np.datetime64("2030-01-06") + np.arange(98) * ONE_DAY
# Saturdays. There is no version for the one between the first two.
VERSIONS = DATES[[55, 69, 76, 97]]
ORIGINS = str(VERSIONS[0]), str(VERSIONS[2])
RATES = {"a": 0.02, "b": -0.015}
COUNTS = {
    name: np.random.default_rng(1).poisson(800 * np.exp(rate * np.arange(98)))
    for name, rate in RATES.items()
}


def versions():
    parts = [
        pd.DataFrame({"as_of": day, "date": DATES, "place": name, "cases": counts})[day >= DATES]
        for day in VERSIONS
        for name, counts in COUNTS.items()
    ]
    return pd.concat(parts, ignore_index=True)


def scored(table, **changes):
    table.to_csv("generated.csv", index=False)
    Path("s.toml").write_text(SCENARIO)
    return backtest(Scenario.load("s.toml", changes), *ORIGINS, horizon=21)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("hub"))
        return scored(versions())


def notes(found):
    return " ".join(json.loads(found.attrs["warnings"]))


def test_weeks_are_scored_against_the_latest_version(plain):
    assert plain["origin"].values.astype("datetime64[D]").tolist() == VERSIONS[:3].tolist()
    assert "Left out 1 origin with no version of the data: 2030-03-09" in notes(plain)
    for name, counts in COUNTS.items():
        weeks = counts[56:77].reshape(3, 7).sum(1)
        assert plain["truth"].sel(location=name)[0, 0].values.tolist() == weeks.tolist()
    assert (plain["relative_wis"].sel(model=["sir", "blend"]) < 1).all()
    for kind in ("fans", "scores"):
        assert plot(plain, kind=kind).axes


def test_a_revision_after_an_origin_cannot_change_its_forecast(plain):
    table = versions()
    table.loc[table["as_of"] > VERSIONS[0], "cases"] *= 2
    revised = scored(table)
    xr.testing.assert_equal(revised["value"][:, 0], plain["value"][:, 0])
    assert (revised["value"][0, 1] > plain["value"][0, 1]).all()
    xr.testing.assert_equal(revised["truth"], 2 * plain["truth"])


def test_data_before_the_window_change_nothing(plain):
    table = versions()
    table.loc[table["date"] < DATES[10], "cases"] = 5
    xr.testing.assert_equal(scored(table)["value"][0], plain["value"][0])


def test_a_fit_that_fails_spoils_no_other(plain):
    table = versions()
    lost = (table["as_of"] == VERSIONS[0]) & (table["place"] == "b")
    found = scored(table[~lost])
    assert "No forecast from 2030-03-02 in b" in notes(found)
    assert found["value"][:, 0].sel(location="b").isnull().all()
    xr.testing.assert_equal(found["value"].sel(location="a"), plain["value"].sel(location="a"))


def test_a_negative_correction_is_treated_as_the_scenario_says(write):
    table = versions().query("place == 'a'")
    table.loc[table["date"] == DATES[94], "cases"] = -100
    table.to_csv("generated.csv", index=False)
    week = COUNTS["a"][91:].sum() - COUNTS["a"][94] - 100
    for way, last in (("subtract", week), ("missing", COUNTS["a"][84:91].sum())):
        changes = {"fit.observe.cases.negative": way}
        data = check_fit(Scenario.load(write("s.toml", SCENARIO), changes)).posterior.data
        assert data.observations.observed[-1] == last
        assert "1 negative correction" in " ".join(data.warnings)
    with pytest.raises(InputError, match="negative"):
        check_fit(Scenario.load("s.toml", {"fit.observe.cases.negative": None}))


def test_the_score_beside_a_given_table_is_an_independent_sum(plain):
    rows = plain["value"].sel(model="flat").to_dataframe().reset_index()
    rows = rows.assign(model="rival", value=1.1 * rows["value"])
    rows.to_csv("rival.csv", index=False)
    found = scored(versions(), **{"forecast.against": "rival.csv", "forecast.baseline": "rival"})
    table = xr.merge([found["value"], found["truth"]], compat="equals").to_dataframe().reset_index()
    miss = table["truth"] - table["value"]
    table["loss"] = np.maximum(table["quantile"] * miss, (table["quantile"] - 1) * miss)
    sums = table.groupby(["model", "location"])["loss"].sum()
    wanted = np.sqrt((sums["blend"] / sums["rival"]).prod())
    assert found["relative_wis"].sel(model="blend").item() == pytest.approx(wanted)
    # Bracher et al. 2021: the spread is the weighted width of the intervals.
    value = found["value"].values
    widths = (value[..., ::-1] - value)[..., :11] @ found["quantile"].values[:11] / 11.5
    np.testing.assert_allclose(found["spread"], widths, rtol=1e-9)
    assert (
        found["too_high"].where(found["truth"] > found["value"].sel(quantile=0.5)) > 0
    ).sum() == 0


def test_a_quantile_that_crosses_another_is_named_by_its_row(plain):
    rows = plain["value"].sel(model="flat").to_dataframe().reset_index()
    rows.loc[30, "value"] = -1
    rows.to_csv("rival.csv", index=False)
    with pytest.raises(InputError, match=r"row 32, column 'value'.*below the quantile"):
        scored(versions(), **{"forecast.against": "rival.csv"})


def test_shards_give_the_same_backtest(plain, cli, write):
    versions().to_csv("generated.csv", index=False)
    words = "forecast", write("s.toml", SCENARIO), "--backtest", ":".join(ORIGINS), "--horizon", 21
    assert "last one to finish" in cli(*words, "-o", "b.zarr", "--shard", "1/2").out
    assert "blend" in cli(*words, "-o", "b.zarr", "--shard", "0/2").out
    np.testing.assert_array_equal(open_results("b.zarr")["value"], plain["value"])


@pytest.fixture
def weekly(tmp_path):
    shutil.copytree(ROOT / "tests/cases/weekly_forecast_is_daily", tmp_path, dirs_exist_ok=True)
    return calibrate("fit.toml", "fit.zarr")


def test_weekly_data_get_weekly_forecasts_or_a_message(weekly):
    assert 'set forecast.period = "week"' in notes(forecast(weekly))
    found = forecast(weekly, changes={"forecast.period": "week"})["value"]
    assert found.sel(quantile=0.5).values.ravel() == pytest.approx([3872, 4762], rel=0.03)


def test_a_weeks_quantiles_are_those_of_the_summed_paths(weekly):
    days, weeks = (
        forecast(weekly, changes={"forecast.period": period, "forecast.samples": 4000})
        .sel(target="inc cases")
        .squeeze()
        for period in ("day", "week")
    )
    summed = days["sample"].values.reshape(2, 7, -1).sum(1)
    np.testing.assert_allclose(weeks["sample"], summed)
    np.testing.assert_allclose(weeks["value"], np.quantile(summed, weeks["quantile"], 1).T)


def test_parquet_has_the_types_of_the_hubverse(weekly, cli):
    keys = "--set", "forecast.period=week", "--set", "forecast.samples=3"
    assert cli("forecast", "fit.zarr", *keys, "-o", "f.parquet").code == 0
    table = parquet.read_table("f.parquet")
    text, day = pa.string(), pa.date32()
    assert table.schema.types == [day, text, pa.int32(), text, day, text, text, pa.float64()]
    assert table["output_type"].to_pylist().count("sample") == 2 * 3


def test_knots_go_on_by_the_law_that_is_their_prior(write):
    versions().to_csv("generated.csv", index=False)
    scenario = Scenario.load(write("s.toml", SCENARIO))
    unknowns = build_problem(scenario, open_case_table(scenario), days_ahead=28).posterior.space
    places, rng = unknowns.knots["r"].places, np.random.default_rng(0)
    values = np.ones((20_000, len(unknowns.keys)))
    values[:, places[5:7]] = 1.2, 1.5
    values = unknowns.walked_on(values, 42, {}, rng)
    x = np.log(values[:, places])
    noise = (x[:, 7:] - 0.75 * x[:, 6:-1] - 0.4 * (x[:, 6:-1] - x[:, 5:-2])) / 0.1
    assert abs(noise.mean()) < 0.02 and noise.std() == pytest.approx(1, abs=0.02)
    terms = (unknowns.prior.residuals(values) - unknowns.centres)[:, -noise.shape[1] :]
    np.testing.assert_allclose(terms, noise, atol=1e-9)


def test_the_trend_damps_the_last_growth():
    daily = np.repeat(1e5 * np.exp(0.2 * np.arange(12)), 7)
    paths = trend.continued(daily, True, 21, 4000, np.random.default_rng(0))
    growth = np.log(np.median(paths.reshape(-1, 3, 7).sum(2), 0) / daily[-7:].sum())
    assert growth == pytest.approx(0.2 * np.cumsum(0.7 ** np.arange(1, 4)), abs=0.04)


@pytest.mark.slow
@pytest.mark.usefixtures("reference_data")
@pytest.mark.parametrize(
    ("name", "folder", "span", "most"),
    [
        ("hub_covid", "euro_covid", ("2021-03-13", "2021-08-28"), [0.9, 1.05]),
        ("hub_flu", "flusight", ("2023-10-07", "2024-04-27"), [1.05]),
    ],
)
def test_the_blend_stands_beside_the_hubs_ensemble(name, folder, span, most):
    keys = {"truth": f"{folder}/truth.csv", "against": f"{folder}/hub_forecasts.csv.gz"}
    keys |= {"unscored": f"{folder}/anomalies.csv"} if name == "hub_covid" else {}
    changes = {f"forecast.{key}": x for key, x in (keys | {"baseline": "ensemble"}).items()}
    found = backtest(Scenario.load(EXAMPLES / f"{name}.toml", changes), *span, horizon=28)
    scores = summary(found).sel(model="blend")
    assert (scores["relative"] <= most).all()
    assert ((scores["coverage_90"] >= 0.8) & (scores["coverage_90"] <= 0.95)).all()


@pytest.mark.slow
@pytest.mark.usefixtures("reference_data")
def test_lviv_is_forecast_better_than_by_a_flat_line():
    found = backtest(EXAMPLES / "lviv_backtest.toml", "2020-11-01", "2021-06-30")
    scores = summary(found).sel(model="seihurdp")
    assert scores["relative"] <= 0.8 and 0.85 <= scores["coverage_90"] <= 0.95
