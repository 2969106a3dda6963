"""Backtests on two forecast hubs' own data, beside the forecasts that they published."""

import numpy as np
import pandas as pd
import xarray as xr
from epibatch.engine.common.files import data_folder
from epibatch.fit import backtest, forecast
from epibatch.fit.forecasting.baselines import BASELINES
from epibatch.fit.forecasting.scores import summary

from .page import Page, example, number

COVID_FILES, FLU_FILES = ["euro_covid", "more/euro_covid"], ["flusight", "more/flusight"]
TRIANGLE = "sari_triangle.csv"


def _backtested(name: str, folder: str, span: tuple[str, str], keys: dict[str, str]) -> xr.Dataset:
    files = {"fit.data": "as_of.csv.gz", "zones.table": "locations.csv"}
    files |= {"forecast.truth": "truth.csv", "forecast.against": "hub_forecasts.csv.gz"} | keys
    changes = {key: f"{folder}/{file}" for key, file in files.items()}
    return backtest(example(name, changes | {"forecast.baseline": "ensemble"}), *span, horizon=28)


def _scored(page: Page, name: str, tuned_on: xr.Dataset, later: xr.Dataset) -> None:
    def span(found: xr.Dataset) -> str:
        first, last = found["origin"].values[[0, -1]].astype("datetime64[D]")
        return f"{found.sizes['origin']} origins from {first} to {last}"

    page.say(
        f"The example `{name}` forecasts {later.sizes['location']} locations, four weeks ahead. "
        f"Its settings were chosen on {span(tuned_on)}, and only then scored on {span(later)}. "
        "`baseline` and `ensemble` are the hub's, and were made in real time."
    )
    rows = []
    parts = summary(later), summary(tuned_on)
    for target in later["target"].values:
        for model in later["model"].values:
            if model not in BASELINES:
                scores = [part.sel(model=model, target=target) for part in parts]
                cells = [(f"{x['relative']:.2f}", f"{x['coverage_90']:.0%}") for x in scores]
                rows.append((f"`{target}`", f"`{model}`", *cells[0], *cells[1]))
    measures = "WIS ÷ the ensemble's", "in the 90% interval"
    header = [f"{when}: {measure}" for when in ("later", "earlier") for measure in measures]
    page.table(("target", "model", *header), rows)
    page.figure(name, "Where the blend loses to the ensemble, later on", later, kind="scores")


def covid(page: Page) -> None:
    keys = {"forecast.unscored": "anomalies.csv"}
    earlier = _backtested("hub_covid", "euro_covid", ("2021-03-13", "2021-08-28"), keys)
    later = _backtested("hub_covid", "more/euro_covid", ("2021-09-04", "2022-02-12"), keys)
    _scored(page, "hub_covid", earlier, later)
    page.say(
        "On the earlier origins, EpiNow2 as submitted scores 1.25 for cases and 1.72 for deaths. "
        "Data: Johns Hopkins CSSE. Forecasts: the European COVID-19 Forecast Hub (Sherratt et al. "
        "2023)."
    )


def influenza(page: Page) -> None:
    earlier = _backtested("hub_flu", "flusight", ("2023-10-07", "2024-04-27"), {})
    later = _backtested("hub_flu", "more/flusight", ("2024-11-16", "2026-05-23"), {})
    _scored(page, "hub_flu", earlier, later)
    page.say(
        "It has no `truncation`, which did not help on the earlier origins. On those, "
        "UMass-flusion as submitted scores 0.76; it learns from many earlier seasons. Data: US CDC "
        "(NHSN). Forecasts: the FluSight hub."
    )


def chain_ladder_errors(origins: pd.Index) -> np.ndarray:
    """By origin and age in weeks: those of the plain method, with all the weeks before it."""
    table = pd.read_csv(data_folder() / TRIANGLE).query("age_group == '00+'")
    known = table.filter(like="value_").fillna(0).to_numpy().cumsum(1)
    errors = np.zeros((len(origins), 4))
    for own, last in zip(errors, pd.DatetimeIndex(table["date"]).get_indexer(origins), strict=True):
        factors = [known[: last - x, x + 1].sum() / known[: last - x, x].sum() for x in range(11)]
        for age in range(len(own)):
            own[age] = known[last - age, age] * np.prod(factors[age:]) - known[last - age, -1]
    return np.abs(errors)


def nowcast_scores() -> xr.Dataset:
    found = backtest(example("sari_nowcast"), "2024-07-07", "2026-05-31", horizon=7)
    return found.sel(horizon=slice(-3, 0)).squeeze()


def nowcasts(page: Page) -> None:
    found = nowcast_scores()
    ours = found.sel(model="seir")
    page.say(
        "The example `sari_nowcast` learns from a reporting triangle how the last four weeks will "
        f"be completed. These are the scores of {found.sizes['origin']} weekly origins from July "
        "2024 to May 2026. The other two give one number each, whose WIS is its absolute error. "
        "Data: Robert Koch Institute (ICOSARI)."
    )
    ladder = chain_ladder_errors(found["origin"].to_index())
    rows = [
        ("epibatch", number(ours["wis"].mean()), f"{ours['coverage_90'].mean():.0%}"),
        ("a plain chain ladder", number(ladder.mean()), ""),
        ("the counts so far", number(found["wis"].sel(model="flat").mean()), ""),
    ]
    page.table(("nowcast", "WIS", "in the 90% interval"), rows)
    ahead = forecast(example("sari_nowcast"))
    page.figure("nowcast", "What is reported so far, and what is expected in the end", ahead)
